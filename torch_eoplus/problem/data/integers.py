"""Whether a model wants an array of integer inputs as it is, or as floats."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torch_eoplus.errors import EOPlusWarning
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.batches import Batches
from torch_eoplus.problem.data.trees import Batch

_PROBED_ROWS = 8


def settle_integer_inputs(batches: Batches, run: Callable[[Batch], Tensor]) -> None:
    """Give the model integers if it fails on floats, or takes bytes as image transforms do."""
    if not any(batches.ranks.gather(batches.input_dtype is not None)):
        return
    wanted = batches.input_dtype is not None and _wants_integers(batches, run)
    batches.keeps_integers = any(batches.ranks.gather(wanted))


def _wants_integers(batches: Batches, run: Callable[[Batch], Tensor]) -> bool:
    batch = next(batches.pieces()).batch
    if trees.plain_rows(batch):
        batch = trees.take(batch, slice(0, _PROBED_ROWS))

    def output(convert: Callable[[Tensor], Tensor]) -> Tensor | None:
        given = trees.map_leaves(lambda x, path: convert(x) if path in ("", "[0]") else x, batch)
        try:
            with torch.no_grad():
                return run(batches.placed(given)).double()
        except Exception:  # If both readings fail, the pass over all rows explains why.
            return None

    def agree(left: Tensor, right: Tensor | None) -> bool:
        return right is not None and bool((left - right).norm() <= 1e-4 * left.norm())

    floats = output(lambda inputs: inputs)
    if floats is not None and batches.input_dtype != torch.uint8:
        return False
    integers = output(lambda inputs: inputs.to(batches.input_dtype))
    if integers is None or agree(integers, floats):
        return False
    if floats is None or agree(integers, output(lambda inputs: inputs / 255)):
        return True
    warnings.warn(
        f"The inputs of {batches.name} are an array of uint8, which is read as floats, and the "
        "model treats the two differently. Give a tensor of the dtype that training used.",
        EOPlusWarning,
        stacklevel=2,
    )
    return False
