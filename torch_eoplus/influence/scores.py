"""`Influence`: how much each training row moves the parameters, and the loss on other rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torch_eoplus.arguments import require_count, require_number, require_one_of
from torch_eoplus.errors import InputError, InputTypeError, LimitError, UnsupportedError
from torch_eoplus.influence.curvature import (
    Curvature,
    GaussNewton,
    Hessian,
    has_affordable_curvature,
)
from torch_eoplus.influence.inverse import SOLVERS, InverseCurvature, SolveReport
from torch_eoplus.problem.data.columns import RowFunction
from torch_eoplus.problem.data.forward import Forward
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.derivatives.linearization import CACHE_BUDGET, Linearization
from torch_eoplus.problem.losses.kinks import LossSurface
from torch_eoplus.problem.losses.row_loss import Loss
from torch_eoplus.problem.model.parameters import Selection
from torch_eoplus.problem.problem import Problem
from torch_eoplus.progress import showing_progress, track

MOST_RESULT_ELEMENTS = 2**30
"""The size of the largest matrix of scores, or chunk of gradients: 4 GiB in float32."""

_CHUNK_ELEMENTS = 2**24


class TopRows(NamedTuple):
    """The result of `Influence.top_k`, laid out like that of `torch.topk`.

    Attributes:
        values: The scores, shape (test rows, k), the most extreme first.
        indices: The training rows that have them.
    """

    values: Tensor
    indices: Tensor


class Influence:
    """Exact influence functions of a trained model, which is left untouched.

    With A the curvature of the training objective and g a row's gradient of its loss, the score of
    a training row on a test row is g_testᵀ·(A + damping·I)⁻¹·g_train. A positive score helps:
    dropping that one of n rows and retraining raises the test row's loss by about score / n.

    Rows are numbered as in the data set; a loader's shuffling is undone. Flat vectors hold the
    selected parameters in the order of `model.named_parameters()`, as they were at construction.

    Args:
        model: Any module. It is evaluated in eval mode, and in at least float32.
        loss: A loss of `torch.nn`, its functional form, or `(output, target) -> one loss a row`.
        data: The training rows: tables, a tuple of them, a `Dataset`, a loader or batches.
        parameters: Names, submodules or `"last_layer"`. By default all that require grad.
        forward: `(model, batch) -> (output, target)`, for batches with no default reading.
        curvature: `"gauss_newton"`, which is never negative, or `"hessian"`.
        damping: Added to the diagonal of the curvature of the mean loss.
        tolerance: The relative residual that every solve must reach, whatever the features' units.
        weight_decay: The one trained with. It is part of A, so it adds to `damping`.
        weights: `batch -> one weight a row`, if training weighted its rows. They enter A.
        solver: `"auto"`, `"cholesky"`, `"row_cholesky"` or `"cg"`.
        max_iterations: Of conjugate gradients, for each block of vectors.
        cache_bytes: The memory for layer inputs, slopes and deflation. Rows beyond it are streamed.
        process_group: Ranks that each hold a shard of `data`. All make the same calls, with the
            same test rows or vectors, and each gets the results for its own training rows.
        progress: Show progress bars always, never, or by default on a terminal.

    Attributes:
        report: The solver, worst true residual and iterations of the latest call that solved.

    Raises:
        SolverError: From any method that solves, if the tolerance is not reached.

    Example:
        >>> influence = Influence(model, torch.nn.MSELoss(), (inputs, targets), damping=0.01)
        >>> helpful = influence.top_k((test_inputs, test_targets), 5).indices
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Loss,
        data: Any,
        *,
        parameters: Selection = None,
        forward: Forward | None = None,
        curvature: Literal["gauss_newton", "hessian"] = "gauss_newton",
        damping: float = 0.01,
        tolerance: float = 1e-4,
        weight_decay: float = 0.0,
        weights: RowFunction | None = None,
        solver: Literal["auto", "cholesky", "row_cholesky", "cg"] = "auto",
        max_iterations: int = 1000,
        cache_bytes: int = CACHE_BUDGET,
        process_group: Any = None,
        progress: bool | None = None,
    ) -> None:
        require_one_of("curvature", curvature, ("gauss_newton", "hessian"))
        require_one_of("solver", solver, SOLVERS)
        damping = require_number("damping", damping)
        tolerance = require_number("tolerance", tolerance, positive=True, below=1)
        max_iterations = require_count("max_iterations", max_iterations)
        budget = int(require_number("cache_bytes", cache_bytes))
        self.report: SolveReport | None = None
        self._progress = progress
        self._problem = problem = Problem(
            model,
            loss,
            data,
            parameters=parameters,
            forward=forward,
            weight_decay=weight_decay,
            weights=weights,
            process_group=process_group,
        )
        self._rows = 0 if problem.batches.borrowed else len(problem.outputs)
        self._stamp = problem.model.stamp()
        with self._session():
            self._at = Linearization(problem, budget=budget)
            self._curvature = _curvature_of(self._at, curvature)
        self._options: dict[str, Any] = {
            "damping": damping + problem.weight_decay,
            "tolerance": tolerance,
            "solver": solver,
            "max_iterations": max_iterations,
        }
        self._inverse: InverseCurvature | None = None

    def scores(self, test_data: Any) -> Tensor:
        """Return the score of every training row on every test row, shape (test rows, rows)."""
        with self._session():
            test = self._test_rows(test_data)
            count = len(test.outputs)
            _require_size(count, self._rows, "Use top_k, or pass the test rows in parts.")
            scores = self._at.theta.new_empty(count, self._rows)
            for rows, block in self._score_blocks(test):
                scores[rows] = block
            return scores

    def top_k(self, test_data: Any, k: int, *, largest: bool = True) -> TopRows:
        """Return each test row's `k` most helpful training rows, or without `largest` most harmful.

        The matrix of all scores is never held. With a `process_group`, every rank gets the top of
        all shards, whose rows are numbered one after another in the order of the ranks.
        """
        k = require_count("k", k)
        with self._session():
            ranks = self._problem.ranks
            counts = ranks.gather(self._rows)
            if k > sum(counts):
                raise InputError(f"k is {k}. Give a number from 1 to the {sum(counts)} rows.")
            tops = []
            for _, block in self._score_blocks(self._test_rows(test_data)):
                values, indices = block.topk(min(k, self._rows), largest=largest)
                indices = ranks.concatenate(indices.T + sum(counts[: ranks.rank])).T
                values, order = ranks.concatenate(values.T).T.topk(k, largest=largest)
                tops.append((values, indices.gather(1, order)))
            return TopRows(*map(torch.cat, zip(*tops, strict=True)))

    def self_influence(self) -> Tensor:
        """Return each training row's score on itself, shape (rows,): large for a wrong label.

        It takes a solve for each row, so on a large network select few `parameters`.
        """
        with self._session():
            self.report = None
            scores = self._at.theta.new_empty(self._rows)
            for rows in track(self._chunks(None), "Self-influence"):
                gradients = self._gradients(rows)
                scores[rows] = (self._solve_own(gradients, rows) * gradients).sum(1)
            return scores

    def gradients(self, *, chunk_size: int | None = None) -> Iterator[Tensor]:
        """Yield the training rows' gradients in order, in chunks of shape (rows, p)."""
        for rows in self._chunks(chunk_size):
            with self._session():
                gradients = self._gradients(rows)
            yield gradients

    def parameter_influence(self, *, chunk_size: int | None = None) -> Iterator[Tensor]:
        """Yield −(A + damping·I)⁻¹·g for the training rows in order, in chunks of shape (rows, p).

        Dropping one of n rows and retraining moves the parameters by about its vector over −n.
        """
        self.report = None
        for rows in self._chunks(chunk_size):
            with self._session():
                shifts = -self._solve_own(self._gradients(rows), rows)
            yield shifts

    def curvature_product(self, vectors: Any) -> Tensor:
        """Return A·v, with the weight decay and without the damping, for shape (p,) or (r, p)."""
        with self._session():
            flat, shape = self._flat(vectors)
            products = self._curvature.product(flat) if len(flat) else flat
            return (products + self._problem.weight_decay * flat).reshape(shape)

    def solve(self, vectors: Any) -> Tensor:
        """Return (A + damping·I)⁻¹·v for vectors of shape (p,) or (r, p)."""
        with self._session():
            self.report = None
            flat, shape = self._flat(vectors)
            return self._solve(flat, len(flat)).reshape(shape)

    def unflatten(self, vectors: Tensor) -> dict[str, Tensor]:
        """Split vectors of shape (..., p) into tensors by the parameters' names."""
        self._flat(vectors)
        return self._problem.space.unflatten(vectors)

    @contextmanager
    def _session(self) -> Iterator[None]:
        with self._problem.ranks.sharing_failures():
            self._problem.model.require_unchanged(self._stamp)
            with self._problem.session(), showing_progress(self._progress):
                yield

    def _flat(self, vectors: Any) -> tuple[Tensor, torch.Size]:
        size = self._curvature.size
        if isinstance(vectors, Mapping):
            raise InputTypeError(
                "The vectors are a mapping. Join its tensors, in the order of the parameters, "
                "with torch.nn.utils.parameters_to_vector."
            )
        tensor = as_tensor(vectors, "`vectors`")
        if tensor.shape[-1:] != (size,):
            raise InputError(
                f"The vectors have shape {tuple(tensor.shape)}, and {size} parameters are "
                f"selected. Give shape ({size},) or (r, {size})."
            )
        require_finite(tensor, "`vectors`")
        return tensor.reshape(-1, size).to(self._at.theta, copy=True), tensor.shape

    def _test_rows(self, data: Any) -> Linearization:
        self.report = None
        problem = self._problem.on(data, "test_data", weighted=False, local=True)
        if not _same_rows(problem, self._problem.ranks):
            raise InputError("test_data differs between ranks. Give every rank all the test rows.")
        return Linearization(problem, budget=_CHUNK_ELEMENTS * 4)

    def _score_blocks(self, test: Linearization) -> Iterator[tuple[slice, Tensor]]:
        count, step = len(test.outputs), self._solver().block_size
        for start in track(range(0, count, step), "Scores"):
            rows = slice(start, start + step)
            solutions = self._solve(test.row_gradients(test.slopes[rows], rows), count - start)
            yield rows, (self._at.push(solutions) * self._at.slopes).sum(2)[:, : self._rows]

    def _chunks(self, size: int | None) -> list[slice]:
        """Return as many on every rank, since each solve needs them all; some may be empty."""
        ranks, parameters = self._problem.ranks, self._curvature.size
        size = max(1, _CHUNK_ELEMENTS // (parameters * ranks.size)) if size is None else size
        size = require_count("chunk_size", size)
        longest = max(ranks.gather(self._rows))
        _require_size(min(size, longest), parameters, "Lower `chunk_size`.")
        ends = [min(end, self._rows) for end in range(0, longest + size, size)]
        return list(map(slice, ends, ends[1:]))

    def _gradients(self, rows: slice) -> Tensor:
        return self._at.row_gradients(self._at.slopes[rows], rows)

    def _solver(self) -> InverseCurvature:
        self._inverse = self._inverse or InverseCurvature(self._curvature, **self._options)
        return self._inverse

    def _solve(self, vectors: Tensor, expected: int) -> Tensor:
        solutions, report = self._solver().solve(vectors, expected)
        self.report = report if self.report is None else self.report + report
        return solutions

    def _solve_own(self, gradients: Tensor, rows: slice) -> Tensor:
        """Solve for gradients that differ between ranks."""
        ranks = self._problem.ranks
        counts, left = zip(*ranks.gather((len(gradients), self._rows - rows.start)), strict=True)
        return self._solve(ranks.concatenate(gradients), sum(left)).split(counts)[ranks.rank]


def _curvature_of(at: Linearization, kind: str) -> Curvature:
    if kind == "gauss_newton":
        return GaussNewton(at)
    surface = LossSurface(at.problem.loss, at.outputs, at.problem.targets, at.problem.rows)
    if has_affordable_curvature(at) and at.output_curvature.smoothed and not surface.is_rounded():
        raise UnsupportedError(
            "The loss has kinks, or turns as sharp, whose curvature autograd's Hessian misses. "
            "Use curvature='gauss_newton', which estimates it from the residuals' density."
        )
    return Hessian(at)


def _same_rows(problem: Problem, ranks: Ranks) -> bool:
    """Compare by the rows' losses, which different devices may round differently."""
    first, *rest = ranks.gather(problem.loss(problem.outputs, problem.targets).cpu())
    return all(o.shape == first.shape and (o - first).norm() <= 1e-3 * first.norm() for o in rest)


def _require_size(rows: int, columns: int, cure: str) -> None:
    if rows * columns > MOST_RESULT_ELEMENTS:
        raise LimitError(
            f"The result would hold {rows:,} × {columns:,} numbers; the limit is "
            f"{MOST_RESULT_ELEMENTS:,}. {cure}"
        )
