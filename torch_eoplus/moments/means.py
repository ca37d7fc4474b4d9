"""Known means, shares and tail probabilities."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_eoplus.arguments import require_function
from torch_eoplus.errors import InputError
from torch_eoplus.moments.base import Moment, MomentContext, SideInformation
from torch_eoplus.moments.cells import CellRows, Cells
from torch_eoplus.moments.limits import check_size, probed_width
from torch_eoplus.moments.matching import Axes, aligned, axes_of, order_by_name
from torch_eoplus.moments.spare_means import with_spare_rows
from torch_eoplus.moments.tables.grouping import By, Grouping, as_columns, read_labels
from torch_eoplus.moments.tables.layouts import Table, read_table
from torch_eoplus.moments.tables.means import moment_of_means
from torch_eoplus.moments.tables.uncertainty import read_errors
from torch_eoplus.problem.data.columns import RowFunction, RowValues, per_row
from torch_eoplus.problem.data.design import design_rows
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.problem import Problem


class KnownMean(SideInformation):
    """E[statistic(batch)] = mean, overall or inside each of some groups.

    Args:
        statistic: `batch -> (rows,) or (rows, s)`, or the name of a column of the data.
        mean: One number for each column of the statistic, or for each group. With several of
            both, shape (groups, s). The labels of a series, dict or frame are matched with the
            names of the data's columns. With `by`, a table as it is published: a series, a dict,
            or a long or wide frame, which may have totals, suppressed cells and numbers as text.
        by: The column of the data whose values are the table's labels, or a list of columns for a
            crossed table. Each is a name, or `batch -> one label a row`.
        unlabeled: Spare rows in the layout of the data, over which the model's mean prediction in
            each cell is held to the known mean.
        within: `batch -> (rows,) or (rows, groups)` booleans. Groups may overlap or be empty.
        standard_error: The uncertainty of `mean`, as one number or in its shape; with `by`, also
            the name of a column of `mean`. Errors are taken to be independent of each other and
            of the training rows.
        name: What reports call this source.
    """

    by: tuple[RowValues, ...] | None = None
    unlabeled: Any = None
    _axes: Axes = ()
    _table: Table | None = None
    _errors: Table | None = None

    def __init__(
        self,
        statistic: RowValues,
        mean: Any,
        *,
        by: By | None = None,
        unlabeled: Any = None,
        within: RowFunction | None = None,
        standard_error: Any = None,
        name: str | None = None,
    ) -> None:
        self.statistic = _statistic(statistic)
        self.within = None if within is None else require_function(within, "within")
        self.unlabeled, self._name = unlabeled, name
        self.standard_error = None
        if by is not None:
            if within is not None:
                raise InputError("`by` and `within` both give the groups. Give one of them.")
            self.by = as_columns(by)
            headings = [statistic, "mean"] if isinstance(statistic, str) else ["mean"]
            title = f"The table of {self.name}"
            self._table = read_table(mean, self.by, title, headings, standard_error)
            self._errors = read_errors(standard_error, mean, self._table, self.by)
            figures = [entry.figure for entry in self._table.entries]
            self.mean = torch.tensor(figures, dtype=torch.float64, device="cpu")
            return
        self.mean, self._axes = _numbers(mean, "`mean`"), axes_of(mean)
        if standard_error is not None:
            errors = _numbers(standard_error, "`standard_error`")
            self.standard_error = aligned(errors, axes_of(standard_error), self._axes)
            if bool((self.standard_error < 0).any()):
                raise InputError("`standard_error` is negative. Give zero or more.")

    @property
    def name(self) -> str:
        """What reports call this source."""
        return self._name or super().name

    def moment(self, context: MomentContext) -> Moment:
        """Return membership·(statistic − mean), or its counterpart with spare rows."""
        problem = context.problem
        moment = self._on_labels(problem)
        if self.unlabeled is None:
            return moment
        statistic = self._columns(*self._parts(problem))[0]
        return with_spare_rows(moment, statistic, self.unlabeled, context)

    def _on_labels(self, problem: Problem) -> Moment:
        if self.by is not None and self._table is not None:
            grouping = Grouping(self._table, self.by, problem)
            return moment_of_means(self.name, self._statistic, grouping, self._errors, problem)
        widths = [probed_width(f, problem) for f in (self.statistic, self.within) if f is not None]
        check_size(self.name, problem, self._width(*widths))
        parts = self._parts(problem)
        statistic, members = self._columns(*parts)
        advice = " To match labels with a column of the data, name it in `by`." * bool(self._axes)
        _fitted_to(self.mean, statistic, "`mean`", advice)
        order, labels = self._matched(problem, *parts)
        mean, shares = self.mean[order].to(statistic.device), problem.rows.mean(members)
        covariance = None
        if self.standard_error is not None:
            error = self.standard_error
            error = error.expand(len(mean)) if error.numel() == 1 else error
            error = _fitted_to(error, statistic, "`standard_error`")[order]
            covariance = (error * shares).square().diag()

        def on(other: Problem) -> CellRows:
            columns, inside = self._columns(*(parts if other is problem else self._parts(other)))
            return CellRows.of(inside * (columns - mean), inside)

        def membership(other: Problem) -> Tensor:
            blank = mean.new_zeros(len(other.rows), parts[0].shape[1])
            return self._columns(blank, self._members(other))[1]

        binary = problem.rows.mean(statistic * (1 - statistic) != 0) == 0
        variance = torch.where(binary & (mean > 0) & (mean < 1), mean * (1 - mean), torch.nan)
        return Moment.of_cells(
            self.name, Cells(labels, mean, on, membership), covariance, shares * variance
        )

    def rehearse(self, context: MomentContext) -> int | None:
        """Only read the columns of a table, since matching its labels needs all the rows."""
        if self.by is None:
            return super().rehearse(context)
        self._statistic(context.problem)
        read_labels(self.by, context.problem)
        return None

    def _statistic(self, problem: Problem) -> Tensor:
        return problem.column(self.statistic, f"the statistic of {self.name}").double()

    def _parts(self, problem: Problem) -> tuple[Tensor, Tensor | None]:
        """Return the statistic and the membership, as their functions give them."""
        return self._statistic(problem), self._members(problem)

    def _members(self, problem: Problem) -> Tensor | None:
        if self.within is None:
            return None
        members = problem.column(self.within, f"`within` of {self.name}")
        if members.dtype != torch.bool and bool((members * (1 - members) != 0).any()):
            raise InputError(
                f"`within` of {self.name} must return booleans, one column a group. "
                "For group numbers, return one_hot(group, number_of_groups)."
            )
        return members.double()

    def _width(self, statistics: int, groups: int = 1) -> int:
        """Return the number of means: each statistic in its own group, or each in every group."""
        return statistics if statistics == groups == self.mean.numel() else statistics * groups

    def _columns(self, statistic: Tensor, members: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the statistic and the membership, with one column for each known mean."""
        if members is None:
            return statistic, torch.ones_like(statistic)
        width, groups = statistic.shape[1], members.shape[1]
        if self._width(width, groups) == width == groups:
            return statistic, members
        return statistic.repeat(1, groups), members.repeat_interleave(width, dim=1)

    def _matched(
        self, problem: Problem, statistic: Tensor, members: Tensor | None
    ) -> tuple[list[int], tuple[str, ...]]:
        """Return the position in `mean` of each column's mean, and the columns' labels."""
        count = self.mean.numel()
        parts = [statistic] if members is None else [members, statistic]
        widths = [part.shape[1] for part in parts]

        def along(labels: Any, results: list[Tensor], word: str) -> list[tuple[int, Hashable]]:
            size = results[0].shape[1] if results else count
            order = order_by_name(labels, results, problem, self.name) or range(size)
            is_named = labels is not None and labels != tuple(range(size))
            return [(i, labels[i] if is_named else f"{word} {i}") for i in order]

        if len(self._axes) == 2 and widths[1:] == [len(self._axes[1] or ())] and count > widths[1]:
            groups = along(self._axes[0], parts[:1], "group")
            columns = along(self._axes[1], parts[1:], "column")
            cells = [
                (g * widths[1] + c, f"{group}, {of}") for g, group in groups for c, of in columns
            ]
        else:
            labels = self._axes[0] if self._axes else None
            labels = labels if labels is not None and len(labels) == count else None
            whole = [part for part in parts if part.shape[1] == count]
            word = "group" if members is not None and widths[0] == count else "column"
            cells = [(i, str(label)) for i, label in along(labels, whole, word)]
        if cells == [(0, "column 0")] and isinstance(self.statistic, str):
            cells = [(0, self.statistic)]
        return [position for position, _ in cells], tuple(label for _, label in cells)


class TailProbability(SideInformation):
    """P(target > threshold) = probability.

    Args:
        threshold: One number, several for a single target, or one for each target column.
        probability: As many probabilities. Labels on either are matched with the target's columns.
    """

    _axes: Axes = ()

    def __init__(self, threshold: Any, probability: Any) -> None:
        self.threshold = _numbers(threshold, "`threshold`")
        self._axes = axes_of(threshold) or axes_of(probability)
        numbers = _numbers(probability, "`probability`")
        self.probability = aligned(numbers, axes_of(probability), self._axes)
        if not bool(((self.probability > 0) & (self.probability < 1)).all()):
            raise InputError(
                f"`probability` is {self.probability.tolist()}. "
                "Give a fraction strictly between 0 and 1, not a percentage."
            )

    def moment(self, context: MomentContext) -> Moment:
        """Return 1{target > threshold} − probability."""
        threshold, probability = self._in_column_order(context.problem)
        exceeds = partial(_exceeds, threshold)
        probability = _fitted_to(probability, exceeds(context.problem), "`probability`")
        several = context.problem.targets[0].numel() > 1
        labels = tuple(
            f"target{f' {column}' * several} > {level:g}"
            for column, level in enumerate(threshold.expand(len(probability)).tolist())
        )
        cells = Cells(labels, probability, lambda at: CellRows.of(exceeds(at) - probability))
        return Moment.of_cells(self.name, cells, null_variance=probability * (1 - probability))

    def _in_column_order(self, problem: Problem) -> tuple[Tensor, Tensor]:
        targets, labels = problem.targets.reshape(len(problem.targets), -1), self._axes[-1:]
        order = None
        if labels and len(labels[0] or ()) == targets.shape[1] == len(self.probability):
            order = order_by_name(labels[0], [targets], problem, self.name)
        if order is None or len(self.threshold) not in (1, len(order)):
            return self.threshold, self.probability
        return self.threshold.expand(len(order))[order], self.probability[order]


def _exceeds(threshold: Tensor, problem: Problem) -> Tensor:
    targets = problem.targets.reshape(len(problem.targets), -1)
    if 1 not in (targets.shape[1], len(threshold)):
        _fitted_to(threshold, targets, "`threshold`")
    # Rounded as the targets were, a threshold stays equal to the targets that tie with it.
    dtype = targets.dtype if targets.is_floating_point() else torch.float64
    return (targets > threshold.to(targets.device, dtype)).double()


class AuxiliaryMean(SideInformation):
    """The statistic has the same mean in another, independent sample.

    Args:
        statistic: `batch -> (rows,) or (rows, s)`, called on batches of both samples, or the
            name of a column that both have.
        data: The other sample, in any form that `fit` takes. `weights` and `clusters` apply to it
            if it has the entries that they read. With a process group, this rank's shard of it.
    """

    def __init__(self, statistic: RowValues, data: Any) -> None:
        self.statistic = _statistic(statistic)
        self.data = data

    def moment(self, context: MomentContext) -> Moment:
        """Return the statistic less its mean in the other sample."""
        label = f"the statistic of {self.name}"
        check_size(self.name, context.problem, probed_width(self.statistic, context.problem))
        batches = context.problem.read(self.data, f"the data of {self.name}", for_model=False)
        other = per_row(self.statistic, batches, None, label).double()
        design, in_time = context.problem.carried_by(batches), context.problem.time_ordered
        rows = design_rows(*design, batches, len(other), time_ordered=in_time)
        units = rows.effective_count
        if rows.count < 2 or units < 1 + 1e-9:
            raise InputError(
                f"The data of {self.name} has one row or cluster, so its error is unknown. "
                "Give the whole sample, or use KnownMean with a standard error."
            )
        mean = rows.mean(other)

        def on(problem: Problem) -> CellRows:
            own = problem.column(self.statistic, label).double()
            return CellRows.of(own - _fitted_to(mean, own, "Its mean in the other sample"))

        covariance = rows.sampling_covariance(other) * units / (units - 1)
        cells = Cells(tuple(f"column {index}" for index in range(len(mean))), mean, on)
        return Moment.of_cells(self.name, cells, covariance)


def _statistic(statistic: Any) -> RowValues:
    return statistic if isinstance(statistic, str) else require_function(statistic, "statistic")


def _numbers(value: Any, name: str) -> Tensor:
    value = list(value.values()) if isinstance(value, Mapping) else value
    numbers = as_tensor(value, name).cpu().double().flatten().clone()
    require_finite(numbers, name)
    return numbers


def _fitted_to(numbers: Tensor, columns: Tensor, name: str, advice: str = "") -> Tensor:
    if len(numbers) != columns.shape[1]:
        raise InputError(
            f"{name} has {len(numbers)} value(s), for {columns.shape[1]} column(s) or group(s). "
            f"Give one value for each.{advice}"
        )
    return numbers.to(columns.device)
