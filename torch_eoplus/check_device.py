"""Check this library's results and speed on an accelerator: python -m torch_eoplus.check_device

Each case runs in float32 with TF32 allowed, and is compared with a float64 run on the CPU.
"""

import argparse
import copy
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.corrector import ControlVariateCorrector
from torch_eoplus.errors import EOPlusWarning
from torch_eoplus.influence import Influence
from torch_eoplus.moments.means import KnownMean
from torch_eoplus.problem.losses.row_loss import Loss

SCORE_TOLERANCE, SHIFT_TOLERANCE = 5e-4, 1e-2
"""Relative errors. A solve's tolerance is 1e-4, and a network's shift takes many rough steps."""

_DECAY, _TEST_ROWS = 1e-3, 16
_Rows = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Case:
    """A computation on a model, and the relative error that its result may have."""

    name: str
    model: nn.Module
    compute: Callable[[nn.Module], Tensor]
    tolerance: float

    def run(self, device: torch.device | str, dtype: torch.dtype) -> tuple[Tensor, float]:
        """Return the result and the seconds until it is on the CPU."""
        model = copy.deepcopy(self.model).to(device, dtype)
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=EOPlusWarning):
            result = self.compute(model).cpu()
        return result, time.perf_counter() - start


def main(arguments: Sequence[str] | None = None) -> int:
    """Print a line for each case, and return how many failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", nargs="?", help="such as cuda:1; by default the accelerator")
    parser.add_argument("--rows", type=int, default=4000, help="of training data; 200 or more")
    options = parser.parse_args(arguments)
    device = options.device or torch.accelerator.current_accelerator(check_available=True)
    if device is None:
        parser.error("Torch finds no accelerator. Name a device, such as cpu.")
    if options.rows < 200:
        parser.error("Give --rows 200 or more.")
    try:
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        parser.error(f"The device {device} is not available: {str(error).splitlines()[0]}")
    print(f"torch {torch.__version__} on {device}, against {torch.get_num_threads()} CPU threads")
    print(f"{'case':28}{'error':>9}{'limit':>9}{'device, s':>11}{'CPU, s':>9}")
    return sum(not _check(case, device) for case in _cases(options.rows))


def _check(case: Case, device: torch.device | str) -> bool:
    expected = case.run("cpu", torch.float64)[0]
    on_cpu = case.run("cpu", torch.float32)[1]
    try:
        with tf32_allowed():
            case.run(device, torch.float32)  # The first run also loads the kernels.
            result, seconds = case.run(device, torch.float32)
    except Exception as fault:  # The other cases may still work.
        print(f"{case.name:28}  FAILED with {fault!r}", flush=True)
        return False
    error = relative_error(result, expected)
    is_right = error <= case.tolerance
    numbers = f"{error:9.0e}{case.tolerance:9.0e}{seconds:11.2f}{on_cpu:9.2f}"
    print(f"{case.name:28}{numbers}  {'ok' if is_right else 'FAILED'}", flush=True)
    return is_right


def _cases(count: int) -> Iterator[Case]:
    torch.manual_seed(0)
    x = torch.randn(count + count // 2, 8)
    y = x[:, :1].sin() + 0.5 * x[:, 1:2] * x[:, 2:3] + 0.5 * torch.randn(len(x), 1)
    train, held_out = (x[:count], y[:count]), (x[count:], y[count:])
    width, mse = int(2 * count**0.5), nn.MSELoss()
    hidden = nn.Linear(8, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    network = trained(nn.Sequential(*hidden, nn.Linear(width, 1)), mse, train, _DECAY)
    linear = trained(nn.Linear(8, 1), mse, train, _DECAY)
    images = torch.randn(count // 4, 3, 8, 8), torch.randint(3, (count // 4,))
    convolutions = nn.Conv2d(3, 8, 3), nn.Tanh(), nn.Conv2d(8, 8, 3), nn.Tanh()
    convolutional = nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(128, 3))

    def scores(model: nn.Module, loss: Loss = mse, rows: _Rows = train, **options: Any) -> Tensor:
        test = rows[0][:_TEST_ROWS], rows[1][:_TEST_ROWS]
        return Influence(model, loss, rows, progress=False, **options).scores(test)

    def shift(model: nn.Module, mean: float = 0.0, sample: str = "random", **fit: Any) -> Tensor:
        known = KnownMean(lambda batch: batch[1], mean)
        corrector = ControlVariateCorrector(
            model, mse, known, weight_decay=_DECAY, guard=False, progress=False, sample=sample
        )
        return nn.utils.parameters_to_vector(corrector.fit(train, **fit).shift.values())

    on_images = partial(scores, loss=nn.CrossEntropyLoss(), rows=images, solver="cg")
    yield Case("influence, MLP", network, partial(scores, solver="cg"), SCORE_TOLERANCE)
    yield Case("influence, convolutions", convolutional, on_images, SCORE_TOLERANCE)
    yield Case("fit, linear", linear, shift, SHIFT_TOLERANCE)
    yield Case("fit, biased", linear, partial(shift, mean=0.2, sample="biased"), SHIFT_TOLERANCE)
    yield Case("fit, validated MLP", network, partial(shift, validation=held_out), SHIFT_TOLERANCE)


def trained(model: nn.Module, loss: Loss, rows: _Rows, weight_decay: float) -> nn.Module:
    """Return the model after a short training."""
    optimizer = torch.optim.Adam(model.parameters(), 0.02, weight_decay=weight_decay)
    for _ in range(100):
        optimizer.zero_grad()
        loss(model(rows[0]), rows[1]).backward()
        optimizer.step()
    return model


def relative_error(result: Tensor, expected: Tensor) -> float:
    """Return the size of the difference over that of `expected`; infinite if that is zero."""
    size = float(expected.norm())
    return float((result.cpu() - expected).norm()) / size if size else math.inf


@contextmanager
def tf32_allowed() -> Iterator[None]:
    """Let matrix products round as many training scripts do. Convolutions may by default."""
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        yield
    finally:
        torch.backends.cuda.matmul.allow_tf32 = before


if __name__ == "__main__":
    raise SystemExit(main())
