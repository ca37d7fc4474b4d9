"""The default method: a blend of recentred decisions, chosen by cross-validation."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.contextual.candidates import CANDIDATES, Candidates, forecast_slope
from torch_eoplus.contextual.inputs import check_count
from torch_eoplus.contextual.neighborhoods import History, Neighborhood
from torch_eoplus.contextual.rules import Rule
from torch_eoplus.contextual.solvers import Solver
from torch_eoplus.errors import InputError, SolverError
from torch_eoplus.progress import track

Verdict = Literal["sound", "biased", "useless"]

_FEWEST_ROWS, _MOST_HELD_OUT = 10, 5000
"""With fewer, a fold cannot fit a slope. More held-out rows no longer change the blend."""
_QUARTERS, _RESAMPLES = 4, 100
"""The best of a coarse grid of blends is noisy; its mean over Bayesian resamples is less so."""
_LEAST_SHARE = 0.02
"""A candidate with less is not worth a solve at every query."""
_NOTABLE_BIAS, _SURE_BIAS = 0.1, 3
"""A bias counts if it is large enough to matter, in spreads, and beyond chance, in errors."""


@dataclass(frozen=True)
class ForecastReport:
    """What the history says of the forecast, and how the default method uses it.

    Attributes:
        verdict: `"sound"`; `"biased"`, if it has to be shifted or rescaled, which is then done;
            or `"useless"`, if the outcomes do not follow it, and it is ignored.
        bias: The mean of forecast − outcome, for each column.
        slope: The change in the outcome for a unit change in the forecast, for each column.
        shares: Each candidate's share in the decision.
        saving: The mean loss saved against plain weighted EO on held-out rows. Those rows also
            chose the shares, so it is slightly optimistic.
        standard_error: That of `saving`, taking the rows as independent.
    """

    verdict: Verdict
    bias: list[float]
    slope: list[float]
    shares: dict[str, float]
    saving: float
    standard_error: float

    def __str__(self) -> str:
        bias, slope = (", ".join(f"{x:.3g}" for x in row) for row in (self.bias, self.slope))
        blend = ", ".join(f"{share:.0%} {name}" for name, share in self.shares.items() if share)
        action = {"sound": "", "biased": ", and is recalibrated", "useless": ", and is ignored"}
        return (
            f"The forecast is {self.verdict}{action[self.verdict]} (bias {bias}; slope {slope}).\n"
            f"Held-out saving against weighted EO: {self.saving:.3g} ± {self.standard_error:.2g} "
            f"a row.\nBlend: {blend}."
        )


@dataclass(frozen=True, kw_only=True)
class Recentered:
    """The default: move past outcomes onto the query's forecast, and blend local and pooled.

    It needs the forecast for the history too, and checks the forecast against it. The candidates'
    scenarios are the neighbours' outcomes (`plain`) or residuals (`local`), and all residuals: as
    they are (`pooled`), shifted or scaled to the neighbours' (`local_mean`, `local_spread`), or
    scaled by a line in the forecast (`forecast_spread`).

    Args:
        time_ordered: The rows are oldest first. Each fold then learns from earlier rows only.
        folds: Number of folds.
        seed: Draws the folds, and the resamples that steady the blend.
    """

    time_ordered: bool = False
    folds: int = 5
    seed: int = 0
    _uses_mean: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count(self, "folds", 2)
        check_count(self, "seed", 0)
        object.__setattr__(self, "time_ordered", bool(self.time_ordered))

    def _validate(self, history: History, solver: Solver, floor: float) -> ForecastReport:
        """Choose the blend whose held-out decisions, kept at or above `floor`, cost least."""
        assert history.mean is not None
        fewest = max(_FEWEST_ROWS, 2 * self.folds)
        if len(history.outcomes) < fewest:
            raise InputError(
                f"Checking the forecast takes at least {fewest} rows, and there are "
                f"{len(history.outcomes)}. Give more, or trust it with method=Analytic()."
            )
        random = np.random.default_rng(self.seed)
        folds = self._folds(history, random)
        decisions = torch.cat(
            [self._held_out(history, solver, *fold) for fold in track(folds, "Cross-validating")]
        )
        outcomes = history.outcomes[torch.cat([held_out for _, held_out in folds])]

        def losses(shares: Tensor) -> Tensor:
            return solver.loss((decisions @ shares).clamp(floor), outcomes)

        blends = outcomes.new_tensor(_blends())
        savings = losses(blends[0]) - torch.stack([losses(blend) for blend in blends])
        if not bool(savings.isfinite().all()):
            raise SolverError(
                "The loss is not finite on held-out rows. Rescale the outcomes and the forecast, "
                "or make the loss finite for every pair of a decision and an outcome."
            )
        resamples = outcomes.new_tensor(random.exponential(size=(len(outcomes), _RESAMPLES)))
        shares = blends[(savings @ resamples).argmax(0)].mean(0)
        shares = shares.where(shares >= _LEAST_SHARE, 0)
        shares = shares / shares.sum()
        saving = losses(blends[0]) - losses(shares)
        errors = history.mean - history.outcomes
        slope = forecast_slope(history.outcomes, history.mean)
        return ForecastReport(
            verdict=_verdict(errors, slope),
            bias=errors.mean(0).tolist(),
            slope=slope.tolist(),
            shares=dict(zip(CANDIDATES, shares.tolist(), strict=True)),
            saving=float(saving.mean()),
            standard_error=float(saving.std()) / math.sqrt(len(saving)),
        )

    def _folds(self, history: History, random: np.random.Generator) -> list[tuple[Tensor, Tensor]]:
        """Return pairs of rows to learn from and rows to hold out."""
        count = len(history.outcomes)
        order = np.arange(count)
        if not self.time_ordered:
            # Shuffled from a sorted order, so that the order given does not matter.
            keys = torch.cat([history.features.double(), history.outcomes], 1).cpu().numpy()
            order = random.permutation(np.lexsort(keys.T))
        rows = torch.from_numpy(order).to(history.outcomes.device)
        first = count // 3 if self.time_ordered else 0
        edges = np.linspace(first, count, self.folds + 1).round().astype(int).tolist()
        folds, wanted = [], _MOST_HELD_OUT
        for start, stop in reversed(list(itertools.pairwise(edges))):
            known = rows[:start] if self.time_ordered else torch.cat([rows[:start], rows[stop:]])
            size = min(wanted, stop - start)
            spaced = start + torch.arange(size, device=rows.device) * (stop - start) // size
            folds.append((known, rows[spaced]))
            wanted -= size
            if not wanted:
                break
        return folds

    def _held_out(self, history: History, solver: Solver, known: Tensor, rows: Tensor) -> Tensor:
        """Return what each candidate decides for `rows`: (rows, decision size, candidates)."""
        assert history.mean is not None
        features, outcomes = history.features[known], history.outcomes[known]
        weights = history.weights._for_folds(self.folds)
        part = History.fit(features, outcomes, history.mean[known], weights)
        candidates, mean = Candidates(part, solver), history.mean[rows]
        blocks = [
            torch.stack([candidates.decide(name, near, mean[block]) for name in CANDIDATES], 2)
            for block, near in part.neighborhoods(history.features[rows])
        ]
        return torch.cat(blocks)


def blended(history: History, solver: Solver, shares: Mapping[str, float]) -> Rule:
    """Return the rule that averages the candidates' decisions with these shares."""
    candidates = Candidates(history, solver)

    def decide(near: Neighborhood, mean: Tensor) -> Tensor:
        used = [name for name, share in shares.items() if share]
        return torch.stack([shares[n] * candidates.decide(n, near, mean) for n in used]).sum(0)

    return decide


def _blends() -> list[list[float]]:
    """Return every split into quarters among the candidates, starting with all to the first."""
    choices = itertools.combinations_with_replacement(CANDIDATES, _QUARTERS)
    return [[choice.count(name) / _QUARTERS for name in CANDIDATES] for choice in choices]


def _verdict(errors: Tensor, slope: Tensor) -> Verdict:
    if not bool(slope.any()):
        return "useless"
    tolerated = errors.std(0) * max(_NOTABLE_BIAS, _SURE_BIAS / math.sqrt(len(errors)))
    sound = (slope == 1) & (errors.mean(0).abs() <= tolerated)
    return "sound" if bool(sound.all()) else "biased"
