"""Several candidate claims, of which a method selects one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.errors import InputError, InputTypeError, UnsupportedError
from torch_eoplus.moments.base import Moment, MomentContext, SideInformation
from torch_eoplus.moments.sources import as_sources
from torch_eoplus.problem.data.columns import Callback
from torch_eoplus.problem.data.tables import as_tensor

Candidate = SideInformation | Callback


class MomentFamily(SideInformation):
    """Candidates M_φ, of which the plausible one that gains most is used.

    Args:
        candidates: A list, or a dict by name, of built-in side information and callbacks. With
            `bounds`, a function `φ -> candidate`.
        bounds: `(lower, upper)` for a continuous φ. Two numbers make φ a float, and two vectors
            make it a tensor.
        domains: A list of other data sets in which a true candidate holds too. A candidate that
            one of them rejects is dropped; they should each be far larger than the training data.
            An entry is data, or `(model, data)` where that domain's best parameters are known.
        delta: The chance that the domains drop a true candidate.
        name: What reports call a continuous family.
    """

    def __init__(
        self,
        candidates: Sequence[Candidate] | Mapping[str, Candidate] | Callable[[Any], Candidate],
        *,
        bounds: tuple[Any, Any] | None = None,
        domains: list[Any] | None = None,
        delta: float = 1e-3,
        name: str | None = None,
    ) -> None:
        if callable(candidates) != (bounds is not None):
            raise InputTypeError(
                "Give MomentFamily a list or dict of candidates, "
                "or a function φ -> candidate together with bounds=(lower, upper)."
            )
        if not 0 < delta < 1:
            raise InputError(f"delta is {delta}. Give a small probability, such as 0.001.")
        if domains is not None and not isinstance(domains, list):
            raise InputTypeError(
                f"domains is a {type(domains).__name__}. Give a list with one data set for each "
                "domain, such as [(inputs, targets)]."
            )
        self.make = candidates if callable(candidates) else None
        self.members = {} if callable(candidates) else _named(candidates)
        self.bounds = None if bounds is None else _limits(bounds)
        self.domains = [_domain(entry) for entry in domains or []]
        self.delta, self._name = delta, name

    @property
    def name(self) -> str:
        """What reports call this source."""
        return self._name or super().name

    def member(self, position: Sequence[float], like: Tensor) -> tuple[str, SideInformation]:
        """Return the name and the candidate of a continuous family at a point of the unit cube."""
        assert self.make is not None and self.bounds is not None
        lower, upper = self.bounds
        phi = lower + lower.new_tensor(position).reshape(lower.shape) * (upper - lower)
        text = ", ".join(f"{value:.5g}" for value in phi.flatten().tolist())
        candidate = self.make(phi.to(like) if phi.ndim else float(phi))
        return f"{self.name}(φ={text})", _single(candidate)

    def moment(self, context: MomentContext) -> Moment:
        """Refuse: a family has no moment until a method has selected one."""
        raise UnsupportedError(
            f"{self.name} is a choice between moments, which only ControlVariateCorrector makes. "
            "Give one of its candidates here."
        )


def _single(candidate: Candidate) -> SideInformation:
    if isinstance(candidate, list | tuple | MomentFamily):
        raise InputTypeError(
            "A candidate of a MomentFamily is itself a list or a family. Give one built-in or one "
            "callback; a callback may return several columns."
        )
    return as_sources(candidate)[0]


def _named(candidates: Sequence[Candidate] | Mapping[str, Candidate]) -> dict[str, SideInformation]:
    if not isinstance(candidates, Sequence | Mapping) or not candidates:
        raise InputError(
            "MomentFamily has no candidates in a list or dict. Give one or more in either."
        )
    if isinstance(candidates, Mapping):
        return {str(name): _single(candidate) for name, candidate in candidates.items()}
    sources = [_single(candidate) for candidate in candidates]
    names = [source.name for source in sources]
    return {
        name if names.count(name) == 1 else f"{name}[{index}]": source
        for index, (name, source) in enumerate(zip(names, sources, strict=True))
    }


def _limits(bounds: tuple[Any, Any]) -> tuple[Tensor, Tensor]:
    limits = [as_tensor(bound, "`bounds`").cpu().double() for bound in bounds]
    if len(limits) == 2 and limits[0].shape == limits[1].shape and limits[0].numel():
        width = limits[1] - limits[0]
        if bool((torch.isfinite(width) & (width > 0)).all()):
            return limits[0], limits[1]
    raise InputError(f"bounds is {bounds!r}. Give finite (lower, upper) of one shape, lower first.")


def _domain(entry: Any) -> tuple[nn.Module | None, Any]:
    has_model = isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], nn.Module)
    return entry if has_model else (None, entry)
