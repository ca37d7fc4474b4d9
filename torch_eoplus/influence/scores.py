"""`Influence`: how much each training row moves the parameters, and the loss on other rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_eoplus.arguments import require_count
from torch_eoplus.errors import InputError, InputTypeError, LimitError
from torch_eoplus.influence import files
from torch_eoplus.influence.gradients import Gradients
from torch_eoplus.influence.inverse import SolveReport
from torch_eoplus.influence.measurement import Measurement, require_measurement
from torch_eoplus.influence.options import Options
from torch_eoplus.influence.solving import Solving
from torch_eoplus.influence.training import Training
from torch_eoplus.problem.data.columns import RowValues
from torch_eoplus.problem.data.forward import Forward
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.derivatives.jacobians.row_chunks import profile
from torch_eoplus.problem.derivatives.linearization import CACHE_BUDGET
from torch_eoplus.problem.losses.row_loss import Loss
from torch_eoplus.problem.model.parameters import Selection
from torch_eoplus.progress import showing_progress, track
from torch_eoplus.storage import PathLike

MOST_RESULT_ELEMENTS = 2**30
"""The size of the largest matrix of scores, or chunk of gradients: 4 GiB in float32."""


class TopRows(NamedTuple):
    """The result of `Influence.top_k`, laid out like that of `torch.topk`.

    Attributes:
        values: The scores, shape (test rows, k), the most extreme first.
        indices: The training rows that have them.
    """

    values: Tensor
    indices: Tensor


class Influence:
    """Influence functions of a trained model, exact or approximate. The model is left untouched.

    With A the curvature of the training objective and g a row's gradient of its loss, the score of
    a training row on a test row is g_testᵀ·(A + damping·I)⁻¹·g_train. A positive score helps:
    dropping that one of n rows and retraining raises the test row's loss by about score / n.

    Rows are numbered as in the data set; a loader's shuffling is undone. Flat vectors hold the
    selected parameters in the order of `model.named_parameters()`, as they were at construction.

    Args:
        model: Any module. It is evaluated in eval mode, and in at least float32.
        loss: A loss of `torch.nn`, its functional form, or `(output, target) -> one loss a row`.
            For a Hugging Face language model, None or a plain cross-entropy means its own.
        data: The training rows: tables, a tuple of them, a `Dataset`, a loader or batches.
        parameters: Names, submodules or `"last_layer"`. By default all that require grad.
        forward: `(model, batch) -> (output, target)`, for batches with no default reading.
        curvature: `"gauss_newton"`, which is never negative, or `"hessian"`.
        damping: Added to the diagonal of the curvature of the mean loss.
        tolerance: The relative residual that every solve must reach, whatever the features' units.
        weight_decay: The one trained with. It is part of A, so it adds to `damping`.
        weights: `batch -> one weight a row`, if training weighted its rows. They enter A.
        measurement: `(output, target) -> one value a row`, in place of a test row's loss.
        solver: Exact: `"auto"`, `"cholesky"`, `"row_cholesky"` or `"cg"`. Or `"approximate"`, which
            factors once, and then scores many rows cheaply.
        effort: The approximate solver's dial. Up to 2 it scales the sample of the curvature; each
            unit beyond adds a step of conjugate gradients to every solve; `math.inf` is exact.
        check: Whether that solver compares its first scores with nearly exact ones, in `report`.
        max_iterations: Of conjugate gradients, for each block of vectors.
        cache_bytes: The memory for caches, factors and work. Rows beyond it are streamed.
        process_group: Ranks that each hold a shard of `data`. All make the same calls, with the
            same test rows or vectors, and each gets the results for its own training rows.
        progress: Show progress bars always, never, or by default on a terminal.

    Raises:
        SolverError: From any method that solves, if the tolerance is not reached.

    Example:
        >>> influence = Influence(model, torch.nn.MSELoss(), (inputs, targets), damping=0.01)
        >>> helpful = influence.top_k((test_inputs, test_targets), 5).indices
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Loss | None,
        data: Any,
        *,
        parameters: Selection = None,
        forward: Forward | None = None,
        curvature: Literal["gauss_newton", "hessian"] = "gauss_newton",
        damping: float = 0.01,
        tolerance: float = 1e-4,
        weight_decay: float = 0.0,
        weights: RowValues | None = None,
        measurement: Measurement | None = None,
        solver: Literal["auto", "cholesky", "row_cholesky", "cg", "approximate"] = "auto",
        effort: float = 1.0,
        check: bool = True,
        max_iterations: int = 1000,
        cache_bytes: int = CACHE_BUDGET,
        process_group: Any = None,
        progress: bool | None = None,
    ) -> None:
        require_measurement(measurement)
        options = Options.checked(
            curvature, solver, damping, tolerance, max_iterations, effort, check, cache_bytes
        )
        self._progress, self._measurement = progress, measurement
        with showing_progress(progress):
            self._training = training = Training(
                model,
                loss,
                data,
                parameters=parameters,
                forward=forward,
                weight_decay=weight_decay,
                weights=weights,
                process_group=process_group,
                budget=options.budget,
            )
        self._problem = training.problem
        self._stamp = self._problem.model.stamp()
        with self._session():
            training.differentiate(curvature, 0 if options.is_approximate else options.budget)
            self._solving = Solving(training, options)
        self._rows = training.gradients.rows
        self._saved_options = options.to_save() | {"weight_decay": float(weight_decay)}

    @property
    def report(self) -> SolveReport | None:
        """How the latest call that solved went, with the approximate solver's check."""
        return self._solving.report

    def scores(self, test_data: Any) -> Tensor:
        """Return the score of every training row on every test row, shape (test rows, rows)."""
        with self._session():
            test = self._test_rows(test_data)
            _require_size(test.rows, self._rows, "Use top_k, or pass the test rows in parts.")
            scores = self._problem.theta.new_empty(test.rows, self._rows)
            for rows, block in self._solving.score_blocks(test):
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
            for _, block in self._solving.score_blocks(self._test_rows(test_data)):
                values, indices = block.topk(min(k, self._rows), largest=largest)
                indices = ranks.concatenate(indices.T + sum(counts[: ranks.rank])).T
                values, order = ranks.concatenate(values.T).T.topk(k, largest=largest)
                tops.append((values, indices.gather(1, order)))
            return TopRows(*map(torch.cat, zip(*tops, strict=True)))

    def self_influence(self) -> Tensor:
        """Return each training row's score on itself, shape (rows,): large for a wrong label.

        It is always that of the loss. An exact solver takes a solve for each row, so on a large
        network use `solver="approximate"`.
        """
        with self._session():
            self._solving.report = None
            if (inverse := self._solving.by_kernel) is not None:
                scores, self._solving.report = inverse.self_influence(), inverse.report
                return scores
            scores = self._problem.theta.new_empty(self._rows)
            for rows in track(self._chunks(None), "Self-influence"):
                gradients = self._solving.gradients(rows)
                scores[rows] = (self._solve_own(gradients, rows) * gradients).sum(1)
            return scores

    def gradients(self, *, chunk_size: int | None = None) -> Iterator[Tensor]:
        """Yield the training rows' gradients in order, in chunks of shape (rows, p)."""
        for rows in self._chunks(chunk_size):
            with self._session():
                gradients = self._solving.gradients(rows)
            yield gradients

    def parameter_influence(self, *, chunk_size: int | None = None) -> Iterator[Tensor]:
        """Yield −(A + damping·I)⁻¹·g for the training rows in order, in chunks of shape (rows, p).

        Dropping one of n rows and retraining moves the parameters by about its vector over −n.
        """
        self._solving.report = None
        for rows in self._chunks(chunk_size):
            with self._session():
                shifts = -self._solve_own(self._solving.gradients(rows), rows)
            yield shifts

    def curvature_product(self, vectors: Any) -> Tensor:
        """Return A·v, with the weight decay and without the damping, for shape (p,) or (r, p)."""
        with self._session():
            flat, shape = self._flat(vectors)
            products = self._training.curvature.product(flat) if len(flat) else flat
            return (products + self._problem.weight_decay * flat).reshape(shape)

    def solve(self, vectors: Any) -> Tensor:
        """Return (A + damping·I)⁻¹·v for vectors of shape (p,) or (r, p)."""
        with self._session():
            self._solving.report = None
            flat, shape = self._flat(vectors)
            return self._solving.solve(flat, len(flat)).reshape(shape)

    def unflatten(self, vectors: Tensor) -> dict[str, Tensor]:
        """Split vectors of shape (..., p) into tensors by the parameters' names."""
        self._flat(vectors)
        return self._problem.space.unflatten(vectors)

    def save(self, path: PathLike) -> None:
        """Write the factors and the options to an `.npz` file, with nothing pickled.

        With a `process_group`, call it on every rank; the first one writes.
        """
        model = files.model_marks(self._training)
        with self._session():
            files.save(path, self._solving, self._saved_options, model)

    @classmethod
    def load(
        cls,
        path: PathLike,
        model: nn.Module,
        loss: Loss | None,
        data: Any,
        *,
        forward: Forward | None = None,
        weights: RowValues | None = None,
        measurement: Measurement | None = None,
        cache_bytes: int = CACHE_BUDGET,
        process_group: Any = None,
        progress: bool | None = None,
    ) -> Self:
        """Read what `save` wrote, to score new rows with no new factorisation.

        Give the model, loss, data, `forward` and `weights` that it was made from. The device and
        the number of ranks may differ, if the ranks' rows in turn keep their order.

        Raises:
            ModelMismatchError: If the model has other parameters or buffers.
            InputError: If the rows, their weights or their losses differ.
        """
        with Ranks(process_group).sharing_failures():
            saved = files.Saved.read(path, model)
        influence = cls(
            model,
            loss,
            data,
            parameters=list(saved.parameters),
            forward=forward,
            weights=weights,
            measurement=measurement,
            cache_bytes=cache_bytes,
            process_group=process_group,
            progress=progress,
            **saved.options,
        )
        marks = files.model_marks(influence._training)
        with influence._session():
            saved.restore(influence._solving, marks)
        return influence

    @contextmanager
    def _session(self) -> Iterator[None]:
        with self._problem.ranks.sharing_failures():
            self._problem.model.require_unchanged(self._stamp)
            with self._problem.session(), showing_progress(self._progress):
                yield

    def _flat(self, vectors: Any) -> tuple[Tensor, torch.Size]:
        size = self._problem.space.size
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
        return tensor.reshape(-1, size).to(self._problem.theta, copy=True), tensor.shape

    def _test_rows(self, data: Any) -> Gradients:
        self._solving.report = None
        return self._training.test_rows(data, self._measurement)

    def _chunks(self, size: int | None) -> list[slice]:
        """Return as many on every rank, since each solve needs them all; some may be empty."""
        ranks, parameters = self._problem.ranks, self._problem.space.size
        working = profile(self._problem).working
        size = max(1, working // (parameters * ranks.size)) if size is None else size
        size = require_count("chunk_size", size)
        longest = max(ranks.gather(self._rows))
        _require_size(min(size, longest), parameters, "Lower `chunk_size`.")
        ends = [min(end, self._rows) for end in range(0, longest + size, size)]
        return list(map(slice, ends, ends[1:]))

    def _solve_own(self, gradients: Tensor, rows: slice) -> Tensor:
        """Solve for gradients that differ between ranks."""
        ranks = self._problem.ranks
        counts, left = zip(*ranks.gather((len(gradients), self._rows - rows.start)), strict=True)
        solutions = self._solving.solve(ranks.concatenate(gradients), sum(left))
        return solutions.split(counts)[ranks.rank]


def _require_size(rows: int, columns: int, cure: str) -> None:
    if rows * columns > MOST_RESULT_ELEMENTS:
        raise LimitError(
            f"The result would hold {rows:,} × {columns:,} numbers; the limit is "
            f"{MOST_RESULT_ELEMENTS:,}. {cure}"
        )
