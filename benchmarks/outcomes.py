"""What became of a network under some method, and tables of it over draws."""

import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from torch import nn

import torch_eoplus as eo
from benchmarks import models, report, tuning

Outcome = dict[str, Any]
"""Its test error and seconds; and for a correction that says "improves", what it promised."""

Draw = dict[str, Outcome]
"""By method. "before" is the trained model."""


def trained(
    start: nn.Module, data: models.Data, validation: models.Data, test: models.Data
) -> tuple[nn.Module, Draw]:
    """Train as a user would, and begin the draw."""
    clock = time.process_time()
    model = models.train(start, nn.MSELoss(), data, validation)
    seconds = time.process_time() - clock
    return model, {"before": {"error": models.squared_error(model, test), "seconds": seconds}}


def of_correction(
    corrector: eo.ControlVariateCorrector, data: Any, validation: Any, test: models.Data
) -> Outcome:
    """Fit, and test."""
    clock = time.process_time()
    correction = corrector.fit(data, validation=validation)
    seconds = time.process_time() - clock
    error = models.squared_error(corrector.model, test, correction)
    return {"error": error, "seconds": seconds, **promised(correction)}


def of_rival(rival: tuning.Tuned, test: models.Data) -> Outcome:
    """Test the winner of a search."""
    return {"error": models.squared_error(rival.model, test), "seconds": rival.seconds}


def promised(correction: eo.Correction) -> Outcome:
    """Return the `loss_ratio` and its interval, if the verdict invites the user to rely on them."""
    if correction.verdict != "improves" or correction.loss_ratio is None:
        return {}
    return {"promise": [correction.loss_ratio, *correction.loss_ratio_interval]}


def ratios(draws: Sequence[Draw], method: str) -> np.ndarray:
    """Return each draw's test error over the trained model's."""
    return np.array([draw[method]["error"] / draw["before"]["error"] for draw in draws])


def mean_text(values: np.ndarray, digits: int = 3) -> str:
    """Format the mean as `estimate ± standard error`."""
    return report.ratio_text(values, np.ones_like(values), digits)


def seconds_text(draws: Sequence[Draw], method: str, unit: str = "before") -> str:
    """Format a method's time in units of another's: by default, of training once."""
    times = ([draw[name]["seconds"] for draw in draws] for name in (method, unit))
    return report.ratio_text(*times)


PROMISE_HEADER = ["Fits", "`improves`", "Promised", "Delivered", "Difference", "Covered"]


def promise_cells(draws: Sequence[Draw], methods: Iterable[str]) -> list[object]:
    """Compare `loss_ratio` with the ratio on test rows, over the fits that say "improves"."""
    fits = [(draw[name], draw["before"]["error"]) for name in methods for draw in draws]
    kept = [[*fit["promise"], fit["error"] / before] for fit, before in fits if "promise" in fit]
    if len(kept) < 2:
        return [len(fits), len(kept), "", "", "", ""]
    ratio, low, high, delivered = np.array(kept).T
    covered = ((low <= delivered) & (delivered <= high)).mean()
    means = (f"{values.mean():.3f}" for values in (ratio, delivered))
    return [len(fits), len(kept), *means, mean_text(ratio - delivered), f"{covered:.0%}"]
