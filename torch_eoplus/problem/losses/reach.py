"""The parameters that no row's loss depends on, which that loss cannot have trained."""

import warnings
from collections.abc import Iterable
from contextlib import suppress

import torch
from torch import Tensor

from torch_eoplus.errors import InputError
from torch_eoplus.problem.data.forward import Forward, default_forward, output_and_target
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.data.trees import Batch, plain_rows, take
from torch_eoplus.problem.losses.adapting import placed_beside
from torch_eoplus.problem.losses.layout import Loss
from torch_eoplus.problem.losses.row_loss import family_of
from torch_eoplus.problem.model.calls import is_plain_stack
from torch_eoplus.problem.model.functional import FunctionalModel
from torch_eoplus.problem.model.trials import FEW_ROWS


def reached_parameters(
    model: FunctionalModel, forward: Forward, loss: Loss, batches: Iterable[Batch], ranks: Ranks
) -> set[str]:
    """Return the names of the others. A few rows usually reach them all, or all rows are tried."""
    own = None if family_of(loss) else placed_beside(model, loss)
    # A parameter that was hung on one of torch's layers has no part in that layer's output.
    are_stock = all(name.rpartition(".")[2] in ("weight", "bias") for name in model.parameters)
    if own is None and forward is default_forward and are_stock and is_plain_stack(model.module):
        return set(model.parameters)

    connected: list[bool] = []

    def unreached(names: set[str], batch: Batch) -> set[str]:
        leaves = {name: model.current(name).detach().requires_grad_() for name in names}
        with model.at(leaves) as module:
            result, target = output_and_target(forward, module, batch)
        connected.append(result.requires_grad)
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            result = result if own is None else own(result, target)  # A fault is explained later.
        return names - _marked(result, leaves)

    waiting = set(model.parameters)
    for index, batch in enumerate(batches):
        if index == 0 and plain_rows(batch):
            with suppress(Exception):  # The model may fix the size of its batches.
                waiting = unreached(waiting, take(batch, slice(0, FEW_ROWS)))
        waiting = waiting and unreached(waiting, batch)
        if not waiting:
            break
    if not any(ranks.gather(any(connected))):
        raise InputError(
            f"The output does not depend on the selected parameters, such as {min(waiting)}, so "
            "only a penalty would move them. Select those that this loss trained."
        )
    reached = set(model.parameters) - set.intersection(*ranks.gather(waiting))
    return reached or set(model.parameters)  # A hinge that all rows satisfy sends nothing back.


def _marked(result: Tensor, leaves: dict[str, Tensor]) -> set[str]:
    """A gradient may be zero by chance, but a NaN sent back reaches all that has a part in it."""
    if not result.requires_grad:
        return set()
    with torch.autograd.set_detect_anomaly(False):
        marks = torch.full_like(result, torch.nan)
        found = torch.autograd.grad(result, list(leaves.values()), marks, materialize_grads=True)
    return {name for name, gradient in zip(leaves, found, strict=True) if gradient.isnan().any()}
