"""Float32 that is not rounded to TF32 or bfloat16, and float64 on every device.

Torch has older switches, such as `set_float32_matmul_precision`, and a tree of newer ones named
`fp32_precision`, in which "none" means the parent's value. Kernels obey the newer. The older also
write those, and refuse to be read once the two disagree, so a user's older ones are set too.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from torch_eoplus.problem.model.host_float64 import float64_for
from torch_eoplus.problem.model.switches import SharedSwitches, replaced

# Torch adds the newer switches to these modules at run time, where mypy does not see them.
_BACKENDS: Any = torch.backends
cuda, cudnn, mkldnn = _BACKENDS.cuda, _BACKENDS.cudnn, _BACKENDS.mkldnn
_PARENTS = (_BACKENDS, cudnn)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Compute on `device` as precisely as on a CPU, and restore the user's settings after."""
    with ExitStack() as stack:
        stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(_PRODUCTS.held())
        if device.type != "cpu":
            stack.enter_context(_CONVOLUTIONS.held())
        stack.enter_context(float64_for(device))
        yield


def _exact_products(stack: ExitStack) -> None:
    older = torch.get_float32_matmul_precision, torch.set_float32_matmul_precision
    _set_older(stack, *older, "highest", written=(cuda.matmul, mkldnn.matmul))
    _set_newer(stack, *_PARENTS, cuda.matmul, mkldnn.matmul, mkldnn.conv)


def _exact_convolutions(stack: ExitStack) -> None:
    older = partial(getattr, cudnn, "allow_tf32"), partial(setattr, cudnn, "allow_tf32")
    _set_older(stack, *older, False, written=(cudnn.conv, cudnn.rnn))
    _set_newer(stack, cudnn.conv)


def _set_older(
    stack: ExitStack,
    read: Callable[[], Any],
    write: Callable[[Any], None],
    exact: Any,
    written: tuple[Any, ...],
) -> None:
    """Leave it alone if the user has the newer switches, whose inheritance it would cut."""
    if any(parent.fp32_precision != "none" for parent in _PARENTS):
        return
    try:
        before = read()
    except RuntimeError:
        return
    if before != exact:
        for switch in written:
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        stack.callback(write, before)
        write(exact)


def _set_newer(stack: ExitStack, *switches: Any) -> None:
    """With parents first, a switch that only inherits its value is never written."""
    for switch in switches:
        if switch.fp32_precision not in ("none", "ieee"):
            stack.enter_context(replaced(switch, "fp32_precision", "ieee"))


_PRODUCTS, _CONVOLUTIONS = SharedSwitches(_exact_products), SharedSwitches(_exact_convolutions)
