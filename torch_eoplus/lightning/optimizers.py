"""What the trainer's optimizers say of the objective: which parameters, and which penalty."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_eoplus.errors import EOPlusWarning
from torch_eoplus.lightning.frameworks import Trainer
from torch_eoplus.lightning.side_effects import Randomness
from torch_eoplus.problem.model.parameters import named_parameters

# How a step is run and which way it goes, which a trial on the CPU leaves at their defaults.
_NOT_FOR_A_TRIAL = {"params", "foreach", "fused", "capturable", "differentiable", "maximize"}


def held_by(optimizers: Iterable[Optimizer]) -> set[int]:
    """Return the ids of their parameters."""
    groups = (group for optimizer in optimizers for group in optimizer.param_groups)
    return {id(parameter) for group in groups for parameter in group["params"]}


def trained_parameters(trainer: Trainer, untrained: Iterable[str]) -> list[str] | None:
    """Return the names of what an optimizer moves, less `untrained`. `None` is the default set."""
    groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
    # A schedule may end at a rate of zero, but then records the one that it began with.
    moving = [group for group in groups if group.get("lr", 1) != 0 or group.get("initial_lr")]
    held = {id(parameter) for group in moving or groups for parameter in group["params"]}
    named = named_parameters(trainer.lightning_module)
    free = [name for name, parameter in named.items() if parameter.requires_grad]
    trained = [name for name in free if id(named[name]) in held and name not in untrained]
    return trained if trained and trained != free else None


def warn_of_weight_decay(trainer: Trainer) -> None:
    """Warn that the optimizer's objective has a penalty which the callback's lacks."""
    penalties = [
        group["weight_decay"]
        for optimizer in trainer.optimizers
        for group in optimizer.param_groups
        if group.get("weight_decay") and _decay_is_a_penalty(optimizer, group)
    ]
    if penalties:
        warnings.warn(
            f"The optimizer has weight_decay={max(penalties):g} and ControlVariateCallback has "
            "none, so the correction may undo that penalty. Give the callback the same "
            "weight_decay, or weight_decay=0 if that is meant.",
            EOPlusWarning,
            stacklevel=2,
        )


def _decay_is_a_penalty(optimizer: Optimizer, group: dict[str, Any]) -> bool:
    """Tell whether decay acts as a term of the gradient, by trying a new optimizer of this kind.

    No option says so: AdamW has a flag, while Muon, Adafactor and Lion always decouple.
    """
    if group.get("decoupled_weight_decay"):
        return False
    start = torch.tensor([[1.0, -2.0], [3.0, 0.5]], device="cpu")
    accepted = inspect.signature(type(optimizer)).parameters.keys() - _NOT_FOR_A_TRIAL
    options = {name: value for name, value in group.items() if name in accepted}

    def stepped(gradient: Tensor, decay: float) -> Tensor:
        parameter = nn.Parameter(start.clone())
        parameter.grad = gradient
        settings: dict[str, Any] = {**options, "lr": 0.1, "weight_decay": decay}
        with Randomness(start.device).restored():
            type(optimizer)([parameter], **settings).step()
        return parameter.detach()

    try:
        # The penalty reverses this gradient, which even a step that keeps only signs will show.
        return stepped(-start / 4, 0.5).allclose(stepped(start / 4, 0.0))
    except Exception:  # It needs more than its options, as a wrapper of another optimizer does.
        return True
