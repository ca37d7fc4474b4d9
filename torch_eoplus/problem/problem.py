"""Model, loss and data as pure functions of θ."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.arguments import explaining, require_number
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.batches import Batches
from torch_eoplus.problem.data.columns import Callback, RowValues, per_row
from torch_eoplus.problem.data.design import design_rows, if_carried, row_label
from torch_eoplus.problem.data.entries import Headers
from torch_eoplus.problem.data.forward import Forward, default_forward, output_and_target, pair_of
from torch_eoplus.problem.data.integers import settle_integer_inputs
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.tables import require_finite
from torch_eoplus.problem.data.timeline import require_stretches
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.losses.adapting import adapted
from torch_eoplus.problem.losses.reach import reached_parameters
from torch_eoplus.problem.losses.row_loss import Loss, RowLoss
from torch_eoplus.problem.model.frozen_body import FrozenBody
from torch_eoplus.problem.model.functional import FunctionalModel, Point
from torch_eoplus.problem.model.nested import tensors_of
from torch_eoplus.problem.model.parameters import Selection, named_parameters


class Problem:
    """The objective mean(ℓ(θ; rowᵢ)) + weight_decay / 2 · ‖θ‖², on this rank's rows.

    Use it inside `with problem.session():`, or give a `session` stack to keep the first one open.
    Per-row results are in the order of `batches`, and `rows` reduces them. Weight decay alone would
    move parameters that the loss does not reach, so they are left out, unless `keeps_unreached`.

    Attributes:
        theta: The trained parameters θ̂, shape (p,).
        outputs: The model's outputs at θ̂, in its own shape.
        targets: The targets, as `forward` gave them.
        spans: For each batch, its slice of this rank's rows.
        headers: The columns of the training rows' frames, whose order other rows' frames are given.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Loss,
        data: Any,
        *,
        parameters: Selection = None,
        forward: Forward | None = None,
        weight_decay: float = 0.0,
        weights: RowValues | None = None,
        clusters: RowValues | None = None,
        time_ordered: bool = False,
        process_group: Any = None,
        session: ExitStack | None = None,
        headers: Headers | None = None,
        keeps_unreached: bool = False,
    ) -> None:
        weight_decay = require_number("weight_decay", weight_decay)
        with Ranks(process_group).sharing_failures():
            self.model = FunctionalModel(model, parameters)
            self.ranks = Ranks(process_group, self.model.device)
            self.ranks.require_same(named_parameters(model))
        self.forward = forward or default_forward
        self.weights, self.clusters, self.headers = weights, clusters, headers or {}
        self.time_ordered = time_ordered
        with ExitStack() as own:
            (session or own).enter_context(self.session())
            self.theta = self.model.read_theta()
            self._load(data, "data")
            first = next(iter(self.batches))
            with explaining("On data, the model", partial(self._how_called, first)):
                self.forward, loss = adapted(self.model, self.forward, loss, first)
                self.asked_for = self.model.space.shapes
                if weight_decay and not keeps_unreached:
                    self.model.select(self._reached(loss))
            self.space, self.theta = self.model.space, self.model.read_theta()
            pairs = self._predict()
            self.loss = RowLoss(loss, pairs[0][0])
            self._join(pairs)
            self.loss.fit(self.outputs, self.targets, self.rows)
            self._check_losses(coupling=False)
            # Torch's mean divides by the total class weight, and training set the decay against it.
            divisor = float(self.rows.mean(self.loss.mean_divisors(self.outputs, self.targets)))
            self.weight_decay = weight_decay * divisor

    @property
    def sizes(self) -> list[int]:
        """The number of rows in each batch."""
        return [span.stop - span.start for span in self.spans]

    @contextmanager
    def session(self) -> Iterator[None]:
        """Borrow the model, and let a failure on any rank raise on all."""
        with self.ranks.sharing_failures(), self.model.borrowed():
            yield

    def on(
        self,
        data: Any,
        name: str,
        *,
        weighted: bool | None = True,
        labelled: bool = True,
        local: bool = False,
    ) -> "Problem":
        """Return the same problem on other rows.

        Args:
            data: The rows.
            name: What error messages call them.
            weighted: Whether `weights` and `clusters` apply to them too. None: if they carry them.
            labelled: Whether their targets are ones that the loss can take.
            local: Whether this rank holds them whole, rather than a shard.
        """
        other = copy.copy(self)
        other.ranks = Ranks(None, self.model.device) if local else self.ranks
        other._load(data, name)
        if not weighted:
            carried = (None, None) if weighted is False else self.carried_by(other.batches)
            other.weights, other.clusters = carried
        other._join(other._predict())
        if labelled:
            other._check_losses(coupling=True)
        return other

    def carried_by(self, spare: Batches) -> tuple[RowValues | None, RowValues | None]:
        """Return `weights` and `clusters`, or None for one whose entries `spare` does not have."""
        return (
            if_carried(self.weights, "`weights`", self.batches, spare),
            if_carried(self.clusters, "`clusters`", self.batches, spare),
        )

    def read(self, data: Any, name: str, *, for_model: bool = True) -> Batches:
        """Return `data` as batches for this model, with frames' columns ordered as in training."""
        module = self.model.module
        embeds = any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in module.modules())
        return Batches(
            data,
            name=name,
            device=self.model.device,
            dtype=self.model.dtype,
            ranks=self.ranks,
            float_inputs=not embeds,
            model_size=sum(parameter.numel() for parameter in module.parameters()),
            headers=self.headers,
            for_model=for_model,
        )

    def run(self, theta: Point, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return one batch's output and target at `theta`. Differentiable with `torch.func`."""
        with self.model.at(theta) as module:
            return self._padding(*output_and_target(self.forward, module, batch))

    def reached(self) -> set[str]:
        """Return the names of the selected parameters that some row's loss depends on."""
        return self._reached(self.loss.original)

    def _reached(self, loss: Loss) -> set[str]:
        return reached_parameters(self.model, self.forward, loss, self.batches, self.ranks)

    def outputs_at(self, theta: Tensor) -> Tensor:
        """Return the outputs of all of this rank's rows."""
        with torch.no_grad():
            outputs = [
                self.frozen_body.replay(index, theta)[0] for index in range(len(self.frozen_body))
            ]
            if len(outputs) < len(self.spans):
                rest = islice(self.batches, len(outputs), None)
                outputs += [self.run(theta, batch)[0] for batch in rest]
            return torch.cat(outputs)

    def objective(self, theta: Tensor, outputs: Tensor | None = None) -> Tensor:
        """Return the objective at `theta`, given the outputs there if they are at hand."""
        losses = self.loss(self.outputs_at(theta) if outputs is None else outputs, self.targets)
        return self.rows.mean(losses) + self.weight_decay / 2 * theta.double().square().sum()

    def column(self, function: RowValues, name: str) -> Tensor:
        """Return `function(batch)` for all of this rank's rows, shape (rows, width)."""
        return per_row(function, self.batches, self.sizes, name)

    def evaluate(self, callback: Callback, theta: Tensor, name: str) -> Tensor:
        """Return `callback(model, batch)` at `theta` for this rank's rows, shape (rows, width)."""
        with self.model.at(theta) as module:
            return self.column(lambda batch: callback(module, batch), name)

    def _load(self, data: Any, name: str) -> None:
        if self.time_ordered:
            require_stretches(data, name)
        self.name = name
        self.batches = self.read(data, name)
        self.headers = self.batches.headers
        settle_integer_inputs(self.batches, self._output_of)

    def _output_of(self, batch: Batch) -> Tensor:
        with self.model.at(self.theta) as module:
            return next(iter(tensors_of(pair_of(self.forward, module, batch)).values()))

    def _predict(self) -> list[tuple[Tensor, Tensor]]:
        self.frozen_body = FrozenBody(self.model)
        pairs = []
        for batch in self.batches:
            with explaining(f"On {self.name}, the model", partial(self._how_called, batch)):
                run = partial(output_and_target, self.forward, batch=batch)
                pairs.append(self.frozen_body.record(self.theta, run))
        ends = torch.tensor([len(output) for output, _ in pairs], device="cpu").cumsum(0).tolist()
        self.spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        return pairs

    def _join(self, pairs: list[tuple[Tensor, Tensor]]) -> None:
        own = {(output.shape[1:], target.shape[1:]) for output, target in pairs}
        shapes = sorted(set().union(*self.ranks.gather(own)))
        self._padding = self.frozen_body.finish = self.loss.padding(shapes, pairs[0][0])
        self.loss = self.loss.on(self._padding)
        padded = [self._padding(*pair) for pair in pairs]
        self.outputs, self.targets = (torch.cat(column) for column in zip(*padded, strict=True))
        require_finite(self.outputs, f"The model's output on {self.name}")
        self.rows = design_rows(
            self.weights,
            self.clusters,
            self.batches,
            len(self.outputs),
            self.sizes,
            time_ordered=self.time_ordered,
        )

    def _how_called(self, batch: Batch) -> str:
        advice = "Check `forward`, which is called as forward(model, batch)."
        if self.forward is default_forward:
            advice = "Give (inputs, targets) shaped and typed as in training, or pass `forward`."
        return f"The rows were {trees.described(batch)}. {advice}"

    def label(self, function: RowValues | None, name: str) -> Tensor | None:
        """Return the one value a row that `weights` or `clusters` gives, if it is given."""
        return row_label(function, name, self.batches, self.sizes)

    def _check_losses(self, *, coupling: bool) -> None:
        cure = "It must take (output, target) as the model and the data give them."
        with explaining(f"On {self.name}, the loss", lambda: cure):
            self.loss.check(self.outputs, self.targets, coupling=coupling)
            losses = self.loss(self.outputs, self.targets)
        require_finite(losses, f"The loss on {self.name}")
