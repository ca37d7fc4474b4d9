"""Finding a loss's kinks, and the bandwidth over which to smooth them."""

from dataclasses import dataclass, replace
from typing import Literal
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.losses.row_loss import RowLoss
from torch_eoplus.problem.losses.smoothing import (
    STENCIL,
    Path,
    has_jump,
    robust_scale,
    roughness,
    smoothed_derivative,
)

Kinks = Literal["none", "at_target", "elsewhere"]

_KINKS: WeakKeyDictionary[RowLoss, Kinks] = WeakKeyDictionary()
_ROWS_A_PARAMETER = 8
"""Rows in the kernel's window, for each parameter, at which a row's own estimate counts half."""

_PINNING_TIES = 1.7
"""Tied rows, in standard deviations of the count below them, at which smoothing stops helping."""


@dataclass(frozen=True)
class Kernel:
    """How to smooth over the kinks of one loss at one θ.

    Attributes:
        bandwidth: For each output, shape (k,).
        local: The weight of a row's own estimate against the mean over rows. The first is right
            when the noise changes with the input; the second is less noisy.
        weights: Shape (rows, k). Zero where the fit itself put a row on the kink.
        stiffness: For each output, a factor over 1 where the fit sits on tied targets.
    """

    bandwidth: Tensor
    local: float
    weights: Tensor | float = 1.0
    stiffness: Tensor | float = 1.0

    def pooled(self, own: Tensor, rows: Rows) -> Tensor:
        """Mix each row's own estimate with the mean over rows."""
        own = own * self.weights
        return (self.local * own + (1 - self.local) * rows.mean(own)) * self.stiffness

    @property
    def pinned(self) -> bool:
        """Whether ties hold every output in place, so that sampling hardly moves the fit."""
        return isinstance(self.stiffness, Tensor) and bool((self.stiffness > 2).all())


@dataclass(frozen=True)
class LossSurface:
    """A loss around the present outputs, which have the model's own shape."""

    loss: RowLoss
    outputs: Tensor
    targets: Tensor
    rows: Rows

    def slopes(self, move: Tensor | float = 0.0) -> Tensor:
        """Return the slopes, shape (rows, k), after adding `move` to the flattened outputs."""
        flat = self._flat
        moved = (flat + move).to(flat).reshape(self.outputs.shape)
        return self.loss.slopes(moved, self.targets).reshape(flat.shape).double()

    def along(self, move: Tensor) -> Path:
        """Return the slopes on the line through the outputs in the direction of `move`."""
        return lambda t: self.slopes(t * move)

    def derivative(self, move: Tensor) -> Tensor:
        """Return the smoothed change in the slopes for one `move` of the outputs."""
        return smoothed_derivative(self.along(move)).nan_to_num(0, 0, 0)

    def kinks(self, curvature: Tensor) -> Kinks:
        """Tell where the slope jumps or nearly does, given autograd's (rows, k) curvature."""
        if self.loss not in _KINKS:
            _KINKS[self.loss] = self._find_kinks(curvature.double())
        return _KINKS[self.loss]

    def is_rounded(self) -> bool:
        """Tell whether what `kinks` found is only a quick turn, which autograd can follow."""
        return _KINKS.get(self.loss) == "at_target" and self._turns_gradually()

    def residual_kernel(self, parameters: int) -> Kernel:
        """Return the kernel for a kink at each output's own target."""
        rows, residuals = self.rows, self._residuals
        spread = robust_scale(residuals - rows.quantile(residuals, 0.5), rows)
        below = rows.mean(residuals < 0)
        tail = float(torch.minimum(below, 1 - below).mean())
        # A set share of rows makes the window narrow at the mode, which may be a cusp.
        share = min(self._window_share, max(1.6 * tail, 1 / rows.count))
        nearest = rows.quantile(residuals.abs(), share) / 2
        widest = 1.4 * spread * rows.count**-0.2
        bandwidth = nearest.clamp(min=1.2 * spread * rows.count ** (-1 / 3), max=widest)
        bandwidth = bandwidth.clamp(min=self._rounding)
        counts = rows.count * rows.mean(residuals.abs() < 2 * bandwidth)
        if bool((counts < 1).any()):
            # Far from every target, as before training, an empty window would hide the way back.
            bandwidth = torch.where(counts < 1, nearest.maximum(bandwidth) * 2, bandwidth)
        inside = float(counts.mean())
        # The fit passes through about as many targets as it has parameters, whatever their density.
        on_kink = residuals.abs() < 1e-3 * bandwidth
        touched = rows.count * float(rows.mean(on_kink).sum())
        width = residuals.shape[1]
        fitted = min(parameters / max(touched, 1), 1) if touched < 0.5 * inside * width else 0.0
        local = _local_weight(inside * width, parameters)
        return Kernel(bandwidth, local, 1 - fitted * on_kink.double(), self._stiffness())

    def searched_kernel(self, parameters: int) -> Kernel:
        """Return the kernel for kinks anywhere: each output moves until enough rows cross one."""
        size = self.rows.mean(self._flat.square()).sqrt()
        size = torch.where(size > 1e-3 * size.max(), size, float(size.max()) or 1.0)
        share = self._window_share / 2
        widths = [self._search(move, share) for move in size.diag()]
        bandwidth = size * size.new_tensor(widths)
        return Kernel(bandwidth, _local_weight(share * self.rows.count, parameters))

    @property
    def _flat(self) -> Tensor:
        return self.outputs.reshape(len(self.outputs), -1)

    @property
    def _residuals(self) -> Tensor:
        return self.targets.reshape(self._flat.shape).double() - self._flat.double()

    @property
    def _window_share(self) -> float:
        return min(2.5 * self.rows.count ** (-1 / 3), 0.6)

    @property
    def _near(self) -> Tensor:
        """About half a bandwidth, for each output."""
        return 0.7 * robust_scale(self._residuals, self.rows) * self.rows.count ** (-1 / 3)

    @property
    def _rounding(self) -> Tensor:
        precision = torch.finfo(self.outputs.dtype)
        return 30 * precision.eps * self.rows.mean(self._flat.abs()) + precision.tiny**0.25

    def _find_kinks(self, curvature: Tensor) -> Kinks:
        mean = self.rows.mean(curvature)
        if self.outputs.numel() == self.targets.numel() and self._turns_at_target(curvature):
            return "at_target" if self._is_elementwise() else "elsewhere"
        if not bool(mean.any()):
            return "elsewhere"
        if self.loss.family is not None:
            return "none"
        path = self.along(self._probe(torch.where(mean > 0, mean, mean.max())))
        found = has_jump(path, [path(t) for t in STENCIL])
        return "elsewhere" if any(self.rows.ranks.gather(found)) else "none"

    def _turns_at_target(self, curvature: Tensor) -> bool:
        """Tell whether the slope jumps at the target, or turns there within less than a bandwidth.

        The second covers Huber with a small δ, whose curvature autograd sees in too few rows. It
        needs a loss of the residual: a logistic one also turns quickly when the logits are large.
        """
        near = self._near
        if not self._turns_within(near):
            return False
        if self._turns_within(1e-3 * near):
            return True
        # With few rows the bandwidth is so wide that an ordinary robust loss turns within it.
        if self._is_widely_seen(curvature) and self._turns_gradually():
            return False
        step = float(near.mean())
        moved = replace(self, targets=self.targets + step).slopes(step)
        gap = self.rows.mean((moved - self.slopes()).abs()).sum()
        return bool(gap < 1e-2 * self.rows.mean(self.slopes().abs()).sum())

    def _is_widely_seen(self, curvature: Tensor) -> bool:
        """Tell whether autograd's curvature rests on nearly as many rows as a kernel's would."""
        mean, square = self.rows.mean(curvature), self.rows.mean(curvature.square())
        return bool(mean.square().sum() > square.sum() * self._window_share / 3)

    def _turns_gradually(self) -> bool:
        """Look all around the target: an ε-insensitive loss has its jumps beside it."""
        near, residuals = self._near, self._residuals
        grid = [self.rows.mean(self.slopes(residuals + t / 15 * near)) for t in range(-45, 46)]
        rises = torch.stack(grid).diff(dim=0)
        return bool((rises.diff(dim=0).abs().amax(0) <= 0.1 * rises.abs().sum(0)).all())

    def _turns_within(self, near: Tensor) -> bool:
        residuals, near = self._residuals, near.clamp(min=self._rounding)
        inner, outer = (
            self.slopes(residuals + t * near) - self.slopes(residuals - t * near) for t in (1, 3)
        )
        # A smooth slope turns three times as much over the outer window, and a jump no more.
        turn = float(self.rows.mean(inner.nan_to_num(0, 0, 0)).sum())
        jump = float(self.rows.mean((3 * inner - outer).nan_to_num(0, 0, 0)).sum()) / 2
        typical = float(self.rows.mean(self.slopes().abs()).sum())
        return jump > 0.25 * turn and jump > 0.02 * typical and turn > 0

    def _is_elementwise(self) -> bool:
        if self.loss.family == "elementwise" or self._flat.shape[1] == 1:
            return True
        move = 2 * self._residuals
        move[:, 1:] = 0
        return not bool(self.rows.mean(self.slopes(move) != self.slopes())[1:].any())

    def _probe(self, curvature: Tensor) -> Tensor:
        """Return a move of about a bandwidth, that keeps a rate or a probability in its range."""
        flat, rows = self._flat.double(), self.rows
        size = robust_scale(self.slopes(), rows) / curvature * rows.count**-0.2
        positive, fraction = rows.mean(flat <= 0) == 0, rows.mean((flat <= 0) | (flat >= 1)) == 0
        move = torch.where(positive, size.minimum(flat / 4), size)
        move = torch.where(fraction, move.minimum((1 - flat) / 4), move)
        return move * torch.arange(flat.shape[1], device=flat.device).mul(2.4).cos()

    def _search(self, move: Tensor, share: float) -> float:
        """Return the multiple of `move` at which about `share` of the rows cross a kink."""

        def crossing(multiple: float) -> float:
            values = [self.slopes(t * multiple * move) for t in STENCIL]
            noise = 1e-2 * (values[-1] - values[0]).abs() + 1e-4 * values[2].abs()
            return float(self.rows.mean((roughness(values) > noise).any(1)))

        share = min(share, crossing(1e4) / 2 or share)
        multiple, low, high = 0.1, 1e-5, 1e4
        for _ in range(12):
            found = crossing(multiple)
            if 0.8 * share <= found <= 1.25 * share:
                break
            low, high = (multiple, high) if found < share else (low, multiple)
            guess = multiple * share / found if found else 16 * multiple
            multiple = guess if low < guess < high else (low * high) ** 0.5
        return multiple

    def _stiffness(self) -> Tensor:
        """Return how much more than a density suggests the fit is held by the tie nearest to it.

        With whole-number demand and enough rows, the best order is found exactly, and any shift
        only loses. Ties count among the rows that share one output, such as one weekday's.
        """
        rows, flat, residuals = self.rows, self._flat.double(), self._residuals
        distance = torch.where(rows.shares[:, None] > 0, residuals.abs(), torch.inf)
        least, row = distance.min(0, keepdim=True)
        nearest = rows.ranks.concatenate(
            torch.stack([least, flat.gather(0, row), residuals.gather(0, row)], dim=1)
        )
        _, output, residual = nearest.gather(0, nearest[:, :1].argmin(0, True).expand(1, 3, -1))[0]
        group = flat == output
        kinds = [group, group & (residuals == residual), group & (residuals < residual)]
        size, tied, below = rows.count * rows.mean(torch.stack(kinds, dim=1))
        middle = (below + tied / 2) / size
        chance = (size * middle * (1 - middle)).sqrt()
        ties = torch.where(tied > 2.5, (tied - 1) / chance, 0)
        return 1 + (ties / _PINNING_TIES).clamp(max=2) ** 6


def _local_weight(inside: float, parameters: int) -> float:
    return inside / (inside + _ROWS_A_PARAMETER * parameters)
