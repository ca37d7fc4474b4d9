"""The Jacobian of a callback's mean, smoothed where autograd misses part of it.

A sign, an indicator, a `detach` or a NumPy call has a derivative that autograd reports as zero,
although the callback's mean does move with θ.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.errors import EOPlusError, LimitError
from torch_eoplus.problem.data.columns import Callback, as_rows
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.trees import copied
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.derivatives.means import mean_jacobian
from torch_eoplus.problem.losses.smoothing import (
    STENCIL,
    has_jump,
    robust_scale,
    roughness,
    smoothed_derivative,
)

MOST_DIFFERENCED_PARAMETERS = 2048
_MOST_WHITENED_PARAMETERS = 64


def output_bandwidth(at: Linearization) -> Tensor:
    """Return how far to move each output, shape (k,), to smooth a moment's jumps.

    The slope over the curvature is the scale of the outputs' sampling error, in any units. A loss
    with kinks lends its own bandwidth, so that the errors of the two kernel estimates cancel.
    """
    rows, output_curvature = at.problem.rows, at.output_curvature
    if output_curvature.kernel is not None:
        return output_curvature.kernel.bandwidth
    scale = robust_scale(at.slopes, rows) / rows.mean(output_curvature.diagonal())
    size = rows.mean(at.outputs.reshape(at.slopes.shape).abs())
    scale = torch.where(scale.isfinite() & (scale > 0), scale, torch.where(size > 0, size, 1))
    return (0.9 * scale * rows.count**-0.2).maximum(30 * torch.finfo(at.theta.dtype).eps * size)


def callback_jacobian(at: Linearization, callback: Callback, name: str) -> Tensor:
    """Return the (m, p) Jacobian of the callback's mean: autograd's, unless that is incomplete."""
    differences = _Differences(at, callback, name)
    exact = differences.autograd()
    if exact is not None and differences.confirm(exact):
        return exact
    smoothed = differences.through_outputs()
    return differences.through_parameters() if smoothed is None else smoothed


class _Differences:
    """A callback's values at parameters, and at outputs, near those of a linearization."""

    def __init__(self, at: Linearization, callback: Callback, name: str) -> None:
        self.at, self.problem, self.callback, self.name = at, at.problem, callback, name
        self.bandwidth = output_bandwidth(at)
        self.start = self.values(0 * at.theta)
        # The first part moves every row one way, and the second reaches every parameter.
        pattern = torch.arange(at.slopes.numel(), device=at.theta.device).mul(2.4).cos()
        pattern = pattern.reshape(at.slopes.shape)
        parts = self.scaled(at.pull(torch.stack([pattern[:1].expand_as(pattern), pattern])))
        self.probe = parts[0] + 0.5 * parts[1]

    def values(self, step: Tensor) -> Tensor:
        """Return the callback at θ + step, shape (rows, m)."""
        return self._evaluate(self.at.theta + step.to(self.at.theta))

    def scaled(self, directions: Tensor) -> Tensor:
        """Scale (r, p) directions to move the outputs by about one bandwidth."""
        moves = [self.at.push(block) / self.bandwidth for block in directions.split(32)]
        sizes = torch.cat([self.problem.rows.mean(m.square().sum(2).T).sqrt() for m in moves])
        # A parameter that no output depends on may still be read by the callback.
        unseen = 1e-2 * (float(self.at.theta.abs().mean()) or 1.0)
        return directions * torch.where(sizes > 0, 1 / sizes, unseen)[:, None]

    def autograd(self) -> Tensor | None:
        """Return autograd's Jacobian, or None for a callback that it cannot follow."""
        # Without its ranks, so that no error is caught around a collective.
        alone, ranks = copy.copy(self.problem), self.problem.ranks
        alone.ranks = Ranks(None, self.at.theta.device)
        try:
            part = mean_jacobian(alone, self.at.theta, self.callback, self.name)
        except EOPlusError:
            raise
        except (RuntimeError, TypeError):  # It has just run without gradients, so it is not broken.
            part = None
        return ranks.sum(part) if all(ranks.gather(part is not None)) and part is not None else None

    def confirm(self, jacobian: Tensor) -> bool:
        """Tell whether the callback is continuous along the probe, and moves as `jacobian` says."""

        def path(t: float) -> Tensor:
            return self.values(t * self.probe) if t else self.start

        values, rows = [path(t) for t in STENCIL], self.problem.rows
        if any(rows.ranks.gather(has_jump(path, values))):
            return False
        slopes = (values[0] - 8 * values[1] + 8 * values[3] - values[4]) / 12
        rounding = 100 * torch.finfo(self.at.theta.dtype).eps * self.start.abs()
        allowed = rows.mean(0.02 * slopes.abs() + roughness(values) + rounding)
        gap = rows.mean(slopes) - jacobian.double() @ self.probe.double()
        return not bool((gap.abs() > allowed).any())

    def through_outputs(self) -> Tensor | None:
        """Return the Jacobian from moves of the outputs, if θ reaches the callback only by them.

        Rows are independent, so one pass moves them all, however many parameters there are.
        """
        with self._hooked(0 * self.bandwidth, check=True) as hook:
            self._evaluate(self.at.theta, hook)
        applies = hook.matched
        if applies:
            with self._hooked(0 * self.bandwidth) as hook:
                frozen = self._evaluate(self.at.theta + self.probe.to(self.at.theta), hook)
            applies = frozen.allclose(self.start, rtol=1e-4, atol=1e-6 * float(frozen.abs().mean()))
        if not all(self.problem.ranks.gather(applies)):
            return None

        def path(move: Tensor, t: float) -> Tensor:
            with self._hooked(t * move) as hook:
                return self._evaluate(self.at.theta, hook)

        moves = self.bandwidth.diag()
        slopes = torch.stack([smoothed_derivative(partial(path, move)) for move in moves], dim=2)
        return self.at.pull((slopes / self.bandwidth).transpose(0, 1))

    def through_parameters(self) -> Tensor:
        """Return the Jacobian from moves of θ itself, in directions of equal effect."""
        size, rows = len(self.at.theta), self.problem.rows
        if size > MOST_DIFFERENCED_PARAMETERS:
            raise LimitError(
                f"Autograd cannot differentiate {self.name}, and differences in {size:,} "
                f"parameters are too many; the limit is {MOST_DIFFERENCED_PARAMETERS:,}. Make it a "
                "function of the model's output on the batch, or select fewer `parameters`."
            )
        steps = self.scaled(torch.diag(torch.ones_like(self.at.theta)).double())
        if size <= _MOST_WHITENED_PARAMETERS:
            # A solve would magnify the noise of differences along correlated coordinates.
            gram = self.at.pull(self.at.push(steps) / self.bandwidth.square()).double() @ steps.T
            values, vectors = torch.linalg.eigh(gram + torch.diag(gram.diagonal() == 0))
            steps = (vectors * values.clamp(min=1e-4).rsqrt()).T @ steps

        def path(step: Tensor, t: float) -> Tensor:
            return rows.mean(self.values(t * step))

        changes = torch.stack([smoothed_derivative(partial(path, step)) for step in steps])
        return torch.linalg.solve(steps, changes).T

    def _evaluate(self, theta: Tensor, hook: "_OutputHook | None" = None) -> Tensor:
        problem, parts = self.problem, []
        with torch.no_grad(), problem.model.at(theta) as module:
            for span, batch in zip(problem.spans, problem.batches, strict=True):
                if hook is not None:
                    hook.span = span
                values = self.callback(module, copied(batch))
                parts.append(as_rows(values, span.stop - span.start, self.name, theta.device))
        return torch.cat(parts).double()

    @contextmanager
    def _hooked(self, move: Tensor, *, check: bool = False) -> Iterator["_OutputHook"]:
        outputs = self.at.outputs.reshape(self.at.slopes.shape)
        hook = _OutputHook((outputs + move).to(outputs), check)
        register: Callable[..., Any] = self.problem.model.module.register_forward_hook
        with register(hook):
            yield hook


class _OutputHook:
    """Replaces what the model returns by given outputs, or only checks that it returns those."""

    def __init__(self, outputs: Tensor, check: bool) -> None:
        self.outputs, self.check = outputs, check
        self.span = slice(0)
        self.matched = True

    def __call__(self, module: nn.Module, inputs: Any, output: Any) -> Tensor | None:
        given = self.outputs[self.span]
        if not isinstance(output, Tensor) or output.numel() != given.numel():
            self.matched = False
            return None
        given = given.reshape(output.shape).to(output.dtype)
        if self.check:
            self.matched &= output.allclose(given, rtol=1e-4, atol=1e-5 * float(given.abs().mean()))
            return None
        return given.clone()
