"""Chooses between the exact and the approximate inverse, and turns its solutions into scores."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property

from torch import Tensor

from torch_eoplus.errors import EOPlusWarning, InputError
from torch_eoplus.influence.approximate.factorise import factorise
from torch_eoplus.influence.approximate.factors import Factors
from torch_eoplus.influence.approximate.solver import ApproximateInverse
from torch_eoplus.influence.curvature import Hessian
from torch_eoplus.influence.gradients import Gradients
from torch_eoplus.influence.inverse import InverseCurvature, SolveReport
from torch_eoplus.influence.options import Options
from torch_eoplus.influence.training import Training
from torch_eoplus.progress import track

_MOST_LINES_EFFORT = 2
"""Effort beyond this buys steps of conjugate gradients, which unlike lines converge quickly."""

_VERY_LONG = 5e12
"""Multiplications that take a CPU some minutes."""

_MANY_SOLVES = 32

_LEAST_BUDGET = 2**24
"""The factors get this much from any budget, since with less they would be a diagonal."""


class Solving:
    """Factors at the first solve. All its methods need `problem.session()`.

    Attributes:
        report: Of the solves since it was last set to None.
        factors: The approximate inverse's, if it or the exact one has needed them.
    """

    def __init__(self, training: Training, options: Options) -> None:
        self.training, self._options = training, options
        self.report: SolveReport | None = None
        self.factors: Factors | None = None
        self._has_warned = False
        self._damping = options.damping + training.problem.weight_decay
        if options.is_approximate and not self._damping:
            raise InputError("solver='approximate' needs a positive `damping` or `weight_decay`.")

    @property
    def by_kernel(self) -> ApproximateInverse | None:
        """The inverse, if it gives scores without a solution for each row."""
        inverse = self._inverse
        return (
            inverse if isinstance(inverse, ApproximateInverse) and not inverse.refinements else None
        )

    def factorised(self) -> SolveReport | None:
        """Factor, if that has not been done, and return the outcome of any check."""
        return self._inverse.checked if isinstance(self._inverse, ApproximateInverse) else None

    def restore(self, factors: Factors, checked: SolveReport | None) -> None:
        """Take saved factors."""
        self.factors = factors
        if checked is not None and isinstance(self._inverse, ApproximateInverse):
            self._inverse.checked = checked

    def solve(self, vectors: Tensor, expected: int) -> Tensor:
        """Solve for vectors that all ranks share. `expected` counts them and those to come."""
        self._warn_if_long(expected)
        solutions, report = self._inverse.solve(vectors, expected)
        self.report = report if self.report is None else self.report + report
        return solutions

    def score_blocks(self, test: Gradients) -> Iterator[tuple[slice, Tensor]]:
        """Yield some test rows at a time, with the scores of this rank's rows on them."""
        if self.by_kernel is not None:
            yield from self.by_kernel.score_blocks(test)
            self.report = self.by_kernel.report
            return
        at, train, step = self.training.at, self.training.gradients, self._inverse.block_size
        for start in track(range(0, test.rows, step), "Scores"):
            rows = slice(start, start + step)
            solutions = self.solve(test.dense(rows), test.rows - start)
            yield rows, (at.push(solutions) * train.slopes).sum(2)[:, : train.rows]

    def gradients(self, rows: slice) -> Tensor:
        """Return those of some training rows, shape (rows, p)."""
        at, train = self.training.at, self.training.gradients
        if at.kept:
            return at.row_gradients(train.slopes[rows], rows)
        return train.dense(rows)

    @cached_property
    def _inverse(self) -> InverseCurvature | ApproximateInverse:
        options, training = self._options, self.training
        if options.is_approximate:
            return ApproximateInverse(
                training.lines,
                self._factors(min(options.effort, _MOST_LINES_EFFORT), options.budget),
                self._damping,
                refinements=max(0, math.ceil(options.effort - _MOST_LINES_EFFORT)),
                budget=options.budget,
                checks=options.check,
            )
        has_factors = self._damping > 0 and not isinstance(training.curvature, Hessian)
        return InverseCurvature(
            training.curvature,
            self._damping,
            tolerance=options.tolerance,
            solver=options.solver,
            max_iterations=options.max_iterations,
            preconditioner=self._preconditioner if has_factors else None,
        )

    def _preconditioner(self) -> Callable[[Tensor], Tensor]:
        return self._factors(1, self.training.at.spare_bytes * 4 // 3).solve

    def _factors(self, effort: float, budget: int) -> Factors:
        if self.factors is None:
            budget = max(_LEAST_BUDGET, min(self.training.problem.ranks.gather(budget)))
            self.factors = factorise(self.training.lines, self._damping, effort, budget)
        return self.factors

    def _warn_if_long(self, count: int) -> None:
        inverse = self._inverse
        if self._has_warned or self._options.solver != "auto" or count < _MANY_SOLVES:
            return
        if isinstance(inverse, InverseCurvature) and inverse.expected_cost(count) > _VERY_LONG:
            self._has_warned = True
            warnings.warn(
                f"This takes {count:,} exact solves with {inverse.curvature.size:,} parameters, "
                "each of many passes over the rows. Influence(..., solver='approximate') does the "
                "whole job in some tens of passes, and reports how close it comes; solver='cg' "
                "keeps it exact without this warning.",
                EOPlusWarning,
                stacklevel=5,
            )
