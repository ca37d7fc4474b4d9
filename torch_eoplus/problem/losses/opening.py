"""Moving the line between model and loss, for a `forward` that has already computed the loss.

Gauss-Newton takes its curvature from the loss, and `lambda output, _: output` has none. So the
outputs of earlier calls become the output, and the rest of the forward pass becomes the loss. A
parameter that this rest uses directly is one more output, which all the rows share.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from torch_eoplus.errors import UnsupportedError
from torch_eoplus.problem.data.forward import Forward, pair_of
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.losses.layout import Loss
from torch_eoplus.problem.model.calls import Call, Sources, answered, recorded
from torch_eoplus.problem.model.trials import Trials

MOST_SHARED = 256
"""Parameters that the loss may use directly. Each row gets a copy, and a curvature in them."""


class Opened:
    """The loss as a function of the outputs of some `modules`, and the `forward` that gives those.

    Attributes:
        direct: The names of the selected parameters that are used outside of the modules.
    """

    def __init__(
        self, trials: Trials, forward: Forward, loss: Loss, modules: Sequence[nn.Module]
    ) -> None:
        self._model, self._modules = trials.model, modules
        self._forward, self.__wrapped__ = forward, loss
        with recorded(modules) as outputs, trials.live():
            found = Sources([loss(*trials.run(forward))], outputs)
        self._calls, self.direct = found.calls, trials.selected_among(found.leaves)
        self._path = self._path_of(outputs)

    @property
    def is_affordable(self) -> bool:
        """Whether few enough parameters are used directly."""
        return sum(self._model.parameters[name].numel() for name in self.direct) <= MOST_SHARED

    def forward(self, module: nn.Module, batch: Batch) -> tuple[Any, Batch]:
        """Return the calls' outputs with the parameters, and the whole batch as the target."""
        with recorded(self._modules) as outputs:
            pair_of(self._forward, module, batch)
        if self._path_of(outputs) != self._path:
            raise UnsupportedError(
                "The output is already the loss, and the layers that lead to it change between "
                "batches. Let `forward` return the predictions, and compare them in the loss."
            )
        direct = {name: self._model.current(name) for name in self.direct}
        return ([outputs[call] for call in self._calls], direct), batch

    def __call__(self, output: Any, batch: Batch) -> Tensor:
        """Run the rest of the forward pass, and the user's loss."""
        outputs, direct = output
        kept = {name: value for name, value in direct.items() if isinstance(value, Tensor)}
        with answered(dict(zip(self._calls, outputs, strict=True))), self._model.at(kept) as module:
            return self.__wrapped__(*self._forward(module, batch))

    def _path_of(self, calls: Iterable[Call]) -> dict[nn.Module, int]:
        """Return the modules that were called, with how often if their outputs are taken."""
        taken = {module for module, _ in self._calls}
        counts = Counter(module for module, _ in calls)
        return {module: count * (module in taken) for module, count in counts.items()}
