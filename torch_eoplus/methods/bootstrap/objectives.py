"""The user's objective at many θ, each with its own row weights."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from torch_eoplus.problem.problem import Problem
from torch_eoplus.problem.trees import Batch

Run = Callable[[Tensor], tuple[Tensor, Tensor]]


class BatchedObjective:
    """Evaluates under `vmap`, or one θ at a time for a model that `vmap` cannot run."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.batches = True

    def values(self, thetas: Tensor, shares: Tensor) -> Tensor:
        """Return the objective for (r, p) `thetas` and (r, rows) `shares`, in float64."""
        with torch.no_grad():
            means = [
                (self._losses(run, thetas) * shares[:, span]).sum(1) for span, run in self._runs()
            ]
        return sum(means, self._decay(thetas))

    def values_and_gradients(self, thetas: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Return the same with its gradients, holding one batch's graph at a time."""
        values, gradients = self._decay(thetas), self.problem.weight_decay * thetas
        thetas = thetas.detach().requires_grad_()
        for span, run in self._runs():
            losses = self._losses(run, thetas)
            values = values + (losses.detach() * shares[:, span]).sum(1)
            gradients += torch.autograd.grad(losses, thetas, shares[:, span].to(losses))[0]
        return values, gradients

    def _decay(self, thetas: Tensor) -> Tensor:
        return self.problem.weight_decay / 2 * thetas.double().square().sum(1)

    def _runs(self) -> Iterator[tuple[slice, Run]]:
        """Yield each batch's rows and forward pass, which skips a frozen body where it can."""
        problem, taped = self.problem, len(self.problem.tapes)
        for index in range(taped):
            yield problem.spans[index], partial(problem.tapes.replay, index)
        if taped < len(problem.spans):
            rest: Iterator[Batch] = islice(problem.batches, taped, None)
            for span, batch in zip(problem.spans[taped:], rest, strict=True):
                yield span, partial(problem.run, batch=batch)

    def _losses(self, run: Run, thetas: Tensor) -> Tensor:
        def one(theta: Tensor) -> Tensor:
            return self.problem.loss(*run(theta))

        if self.batches and len(thetas) > 1:
            try:
                return torch.func.vmap(one)(thetas)
            except (RuntimeError, ValueError, IndexError):  # A true error is raised again below.
                self.batches = False
        return torch.stack([one(theta) for theta in thetas])
