"""Lets pickles from earlier releases find the classes that have moved since."""

import sys
from types import ModuleType

import torch

from torch_eoplus.findings import Estimate
from torch_eoplus.methods import base  # noqa: F401  A stand-in must not take its place.
from torch_eoplus.methods.local_curvature import SolveOptions
from torch_eoplus.problem.losses.decisions import Decision, NewsvendorLoss, PinballLoss
from torch_eoplus.problem.model.parameters import ParameterSpace

_PUBLIC_MODULES = (Decision, NewsvendorLoss, PinballLoss)
_FORMER_HOMES: dict[str, tuple[type, ...]] = {
    "torch_eoplus.methods.base": (Estimate,),
    "torch_eoplus.methods.geometry": (SolveOptions,),
    "torch_eoplus.problem.decisions": _PUBLIC_MODULES,
    "torch_eoplus.problem.parameters": (ParameterSpace,),
}

for path, classes in _FORMER_HOMES.items():
    vars(sys.modules.setdefault(path, ModuleType(path))).update({c.__name__: c for c in classes})

for cls in _PUBLIC_MODULES:
    # New pickles name the public path, which never moves.
    cls.__module__ = "torch_eoplus"
    # A user's `safe_globals([Decision])` now allows that path alone, so allow the former one.
    former = f"torch_eoplus.problem.decisions.{cls.__name__}"
    torch.serialization.add_safe_globals([(cls, former)])
