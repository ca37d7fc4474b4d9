"""The user's objective at many θ, each with its own row weights."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.problem import Problem

Run = Callable[[Tensor], tuple[Tensor, Tensor]]


class BatchedObjective:
    """Evaluates under `vmap`, or one θ at a time for a model that `vmap` cannot run.

    Args:
        tilt: Shape (rows, k). The objective is less its inner product with the outputs.
    """

    def __init__(self, problem: Problem, tilt: Tensor | None = None) -> None:
        self.problem, self.tilt = problem, tilt
        self._batches = True

    def values(self, thetas: Tensor, shares: Tensor) -> Tensor:
        """Return the objective for (r, p) `thetas` and (r, rows) `shares`, in float64."""
        with torch.no_grad():
            means = [self._means(span, run, thetas, shares) for span, run in self._runs()]
        return sum(means, self._decay(thetas))

    def values_and_gradients(self, thetas: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Return the same with its gradients, holding one batch's graph at a time."""
        values, gradients = self._decay(thetas), self.problem.weight_decay * thetas
        thetas = thetas.detach().requires_grad_()
        for span, run in self._runs():
            means = self._means(span, run, thetas, shares)
            values = values + means.detach()
            gradients += torch.autograd.grad(means.sum(), thetas)[0]
        return values, gradients

    def _decay(self, thetas: Tensor) -> Tensor:
        return self.problem.weight_decay / 2 * thetas.double().square().sum(1)

    def _runs(self) -> Iterator[tuple[slice, Run]]:
        """Yield each batch's rows and forward pass, which skips a frozen body where it can."""
        problem, taped = self.problem, len(self.problem.frozen_body)
        for index in range(taped):
            yield problem.spans[index], partial(problem.frozen_body.replay, index)
        if taped < len(problem.spans):
            rest: Iterator[Batch] = islice(problem.batches, taped, None)
            for span, batch in zip(problem.spans[taped:], rest, strict=True):
                yield span, partial(problem.run, batch=batch)

    def _means(self, span: slice, run: Run, thetas: Tensor, shares: Tensor) -> Tensor:
        """Return one batch's part of each objective."""

        def one(theta: Tensor) -> tuple[Tensor, Tensor]:
            output, target = run(theta)
            return output, self.problem.loss(output, target)

        outputs, losses = self._each(one, thetas)
        means = (losses * shares[:, span]).sum(1)
        if self.tilt is None:
            return means
        return means - outputs.reshape(len(thetas), -1).double() @ self.tilt[span].flatten()

    def _each(self, one: Run, thetas: Tensor) -> tuple[Tensor, Tensor]:
        if self._batches and len(thetas) > 1:
            try:
                return torch.func.vmap(one)(thetas)
            except (RuntimeError, ValueError, IndexError):  # A true error is raised again below.
                self._batches = False
        outputs, losses = zip(*map(one, thetas), strict=True)
        return torch.stack(outputs), torch.stack(losses)
