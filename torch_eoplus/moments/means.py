"""Known means, shares and tail probabilities."""

from typing import Any

import torch
from torch import Tensor

from torch_eoplus.arguments import require_function
from torch_eoplus.errors import InputError
from torch_eoplus.moments.base import Moment, MomentContext, SideInformation
from torch_eoplus.moments.cells import CellRows, Cells
from torch_eoplus.moments.limits import check_size, probed_width
from torch_eoplus.problem.data.columns import RowFunction, per_row
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.problem import Problem


class KnownMean(SideInformation):
    """E[statistic(batch)] = mean, overall or inside each of some groups.

    Args:
        statistic: `batch -> (rows,) or (rows, s)`. For class shares, return one-hot labels.
        mean: One number for each column of the statistic, or for each group. With several of
            both, shape (groups, s).
        within: `batch -> (rows,) or (rows, groups)` booleans. Groups may overlap or be empty.
        standard_error: The uncertainty of `mean`, as one number or in its shape. Errors are taken
            to be independent of each other and of the training rows.
        name: What reports call this source.
    """

    def __init__(
        self,
        statistic: RowFunction,
        mean: Any,
        *,
        within: RowFunction | None = None,
        standard_error: Any = None,
        name: str | None = None,
    ) -> None:
        self.statistic = require_function(statistic, "statistic")
        self.within = None if within is None else require_function(within, "within")
        self.mean = _numbers(mean, "`mean`")
        self.standard_error = None
        if standard_error is not None:
            self.standard_error = _numbers(standard_error, "`standard_error`")
            if bool((self.standard_error < 0).any()):
                raise InputError("`standard_error` is negative. Give zero or more.")
        self._name = name

    @property
    def name(self) -> str:
        """What reports call this source."""
        return self._name or super().name

    def moment(self, context: MomentContext) -> Moment:
        """Return membership·(statistic − mean)."""
        problem = context.problem
        widths = [probed_width(f, problem) for f in (self.statistic, self.within) if f is not None]
        check_size(self.name, problem, max(self.mean.numel(), *widths))
        statistic, members = self._columns(problem)
        mean = _fitted_to(self.mean, statistic, "`mean`")
        shares = problem.rows.mean(members)
        covariance = None
        if self.standard_error is not None:
            error = self.standard_error
            error = error.expand(len(mean)) if error.numel() == 1 else error
            covariance = (_fitted_to(error, statistic, "`standard_error`") * shares).square().diag()

        def on(other: Problem) -> CellRows:
            columns, inside = (statistic, members) if other is problem else self._columns(other)
            return CellRows.of(inside * (columns - mean), inside)

        binary = problem.rows.mean(statistic * (1 - statistic) != 0) == 0
        variance = torch.where(binary & (mean > 0) & (mean < 1), mean * (1 - mean), torch.nan)
        cells = Cells(_numbered("group" if self.within else "column", len(mean)), mean, on)
        return Moment.of_cells(self.name, cells, covariance, shares * variance)

    def _columns(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Return the statistic and the membership, with one column for each known mean."""
        statistic = problem.column(self.statistic, f"the statistic of {self.name}").double()
        if self.within is None:
            return statistic, torch.ones_like(statistic)
        members = problem.column(self.within, f"`within` of {self.name}")
        if members.dtype != torch.bool and bool((members * (1 - members) != 0).any()):
            raise InputError(
                f"`within` of {self.name} must return booleans, one column a group. "
                "For group numbers, return one_hot(group, number_of_groups)."
            )
        members, width, groups = members.double(), statistic.shape[1], members.shape[1]
        if width == groups == self.mean.numel():
            return statistic, members
        return statistic.repeat(1, groups), members.repeat_interleave(width, dim=1)


class TailProbability(SideInformation):
    """P(target > threshold) = probability.

    Args:
        threshold: One number, several for a single target, or one for each target column.
        probability: As many probabilities.
    """

    def __init__(self, threshold: Any, probability: Any) -> None:
        self.threshold = _numbers(threshold, "`threshold`")
        self.probability = _numbers(probability, "`probability`")
        if not bool(((self.probability > 0) & (self.probability < 1)).all()):
            raise InputError(
                f"`probability` is {self.probability.tolist()}. "
                "Give a fraction strictly between 0 and 1, not a percentage."
            )

    def moment(self, context: MomentContext) -> Moment:
        """Return 1{target > threshold} − probability."""
        exceeds = self._exceeds(context.problem)
        probability = _fitted_to(self.probability, exceeds, "`probability`")
        several = context.problem.targets[0].numel() > 1
        labels = tuple(
            f"target{f' {column}' * several} > {level:g}"
            for column, level in enumerate(self.threshold.expand(len(probability)).tolist())
        )
        cells = Cells(labels, probability, lambda at: CellRows.of(self._exceeds(at) - probability))
        return Moment.of_cells(self.name, cells, null_variance=probability * (1 - probability))

    def _exceeds(self, problem: Problem) -> Tensor:
        targets = problem.targets.reshape(len(problem.targets), -1)
        if 1 not in (targets.shape[1], len(self.threshold)):
            _fitted_to(self.threshold, targets, "`threshold`")
        # Rounded as the targets were, a threshold stays equal to the targets that tie with it.
        dtype = targets.dtype if targets.is_floating_point() else torch.float64
        return (targets > self.threshold.to(targets.device, dtype)).double()


class AuxiliaryMean(SideInformation):
    """The statistic has the same mean in another, independent sample.

    Args:
        statistic: `batch -> (rows,) or (rows, s)`, called on batches of both samples.
        data: The other sample, in any form that `fit` takes, with rows of equal weight. With a
            process group, this rank's shard of it.
    """

    def __init__(self, statistic: RowFunction, data: Any) -> None:
        self.statistic = require_function(statistic, "statistic")
        self.data = data

    def moment(self, context: MomentContext) -> Moment:
        """Return the statistic less its mean in the other sample."""
        label = f"the statistic of {self.name}"
        check_size(self.name, context.problem, probed_width(self.statistic, context.problem))
        batches = context.problem.read(self.data, f"the data of {self.name}")
        other = per_row(self.statistic, batches, None, label).double()
        rows = Rows(
            other.new_full((len(other),), not batches.borrowed), None, context.problem.ranks
        )
        if rows.count < 2:
            raise InputError(
                f"The data of {self.name} has one row, so its error is unknown. "
                "Give the whole sample, or use KnownMean with a standard error."
            )
        mean = rows.mean(other)

        def on(problem: Problem) -> CellRows:
            own = problem.column(self.statistic, label).double()
            return CellRows.of(own - _fitted_to(mean, own, "Its mean in the other sample"))

        covariance = rows.sampling_covariance(other) * rows.count / (rows.count - 1)
        cells = Cells(_numbered("column", len(mean)), mean, on)
        return Moment.of_cells(self.name, cells, covariance)


def _numbered(word: str, count: int) -> tuple[str, ...]:
    return tuple(f"{word} {index}" for index in range(count))


def _numbers(value: Any, name: str) -> Tensor:
    numbers = as_tensor(value, name).double().flatten().cpu().clone()
    require_finite(numbers, name)
    return numbers


def _fitted_to(numbers: Tensor, columns: Tensor, name: str) -> Tensor:
    if len(numbers) != columns.shape[1]:
        raise InputError(
            f"{name} has {len(numbers)} value(s), for {columns.shape[1]} column(s) or group(s). "
            "Give one value for each."
        )
    return numbers.to(columns.device)
