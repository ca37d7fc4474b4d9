"""The callback's loss on the batch of a recorded step, held against what that step did.

The replay takes over the outputs that the step's modules gave, so dropout, BatchNorm and half
precision cancel. It compares the direction of the loss's slope in those outputs, which neither a
sum in place of a mean nor a penalty on the weights can turn.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.errors import EOPlusError
from torch_eoplus.lightning.optimizers import held_by
from torch_eoplus.lightning.side_effects import Randomness
from torch_eoplus.lightning.step_record import Call, StepRecord, outermost_calls
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.data.columns import RowValues
from torch_eoplus.problem.problem import Problem

_MOST_TURN = 12.0
"""Degrees between the slopes that a penalty on the outputs may explain. L1 against MSE is 37."""

_MOST_DRIFT = 0.6
"""How far apart the inputs' quantiles may be, in spreads. A flip gives 0, and doubling 1."""

_MOST_RANDOM_DRIFT = 4.0
"""The same in a step that draws random numbers, where masking nine values in ten gives 2.5."""

_LEAST_LOSS = 4
"""In roundings of the output's dtype. The slope of a smaller loss is mostly rounding error."""

_FEWEST_ROWS = 8
"""Fewer rows may keep their order under noise."""

_QUANTILES = 64
_FEWEST_VALUES = 16
"""Among fewer inputs, an augmentation can move the spread by any factor."""


class Replay:
    """Runs `problem`, whose data is the record's batch. Needs the problem's session.

    Attributes:
        difference: How the step surely differs from the callback, if it does.
        untrained: The ids of parameters that the step kept from this loss, if it shows them.
        on_other_terms: The ids of those to correct that it also trained on something else.
    """

    def __init__(self, problem: Problem, record: StepRecord, weights: RowValues | None) -> None:
        self._problem, self._record = problem, record
        (batch,) = problem.batches
        self._inputs: dict[Call, list[Tensor]] = {}
        self._outputs: dict[tuple[Call, str], Tensor] = {}
        modules = {call.module for call in record.calls}
        with outermost_calls(modules, lambda *_: None, self._take_over):
            losses = problem.loss(*problem.run(problem.theta, batch))
        # A sampler may stand for the weights, and the step then has none.
        totals = [losses.sum()]
        with suppress(EOPlusError, LookupError):  # Only the callback's own `data` may carry them.
            if (values := problem.label(weights, "`weights`")) is not None:
                totals.append((losses * values).sum())
        self._turns = [turn for total in totals for turn in self._slope_turns(total)]
        roundings = [torch.finfo(c.outputs[path].dtype).eps for c, path, *_ in self._turns]
        is_resolved = bool(losses.abs().mean() > _LEAST_LOSS * max(roundings, default=0))
        self._knows_slope = is_resolved and (weights is None or len(totals) > 1)
        self.difference = self._difference()
        self.untrained: set[int] | None = None
        self.on_other_terms: set[int] = set()
        if self._turns:
            own = self._agreeing_passes() or {backward for _, _, backward, _ in self._turns}
            reached = _parameters_under(call.nodes[path] for call, path, *_ in self._turns)
            self.untrained = self._untrained(own, reached)
            moved = set(map(id, problem.model.parameters.values()))
            self.on_other_terms = moved & reached & self._reached_past_outputs(own)

    def _difference(self) -> str | None:
        if not self._inputs:
            return None
        record, (first, inputs) = self._record, next(iter(self._inputs.items()))
        is_random = record.draws or any(c.draws for c in record.calls if c not in self._inputs)
        found = None
        if not _has_same_input(first, inputs):
            # An unwatched module before this one may well give other values in training.
            if first.module is self._problem.model.module or not record.is_partial:
                found = _rescaling(first, inputs[0], is_random)
        elif self._turns and self._knows_slope and not is_random and not self._agreeing_passes():
            found = (
                "The slopes of the two losses in the model's output are "
                f"{min(turn for *_, turn in self._turns):.0f}° apart, so the step has another "
                "loss, rescales the target, or weights the rows"
            )
        return None if found is None or self._depends_on_mode() else found

    def _untrained(self, own_passes: set[int], reached: set[int]) -> set[int]:
        behind = {parameter for call in self._inputs for parameter in call.trainable}
        updates = self._record.updates
        on_own_loss = {optimizer for optimizer, passes in updates if passes & own_passes}
        on_other_loss = {optimizer for optimizer, _ in updates} - on_own_loss
        foreign = held_by(on_other_loss) - held_by(on_own_loss) if on_own_loss else set()
        return (behind - reached) | foreign

    def _reached_past_outputs(self, own_passes: set[int]) -> set[int]:
        """Return what the step's loss depends on, but not through outputs that this one reads."""
        read = {(call.module, path) for call, path, *_ in self._turns}
        outputs = [
            node
            for call in self._record.calls
            for path, node in call.nodes.items()
            if (call.module, path) in read
        ]
        return _parameters_under((self._record.losses[one] for one in own_passes), outputs)

    def _take_over(self, module: nn.Module, inputs: list[Tensor], output: Any) -> Any:
        """Pair this call with one of the step's, and go on from that one's output."""
        free = [c for c in self._record.calls if c.module is module and c not in self._inputs]
        if not free:
            return None
        call = max(free, key=lambda c: (_has_same_input(c, inputs), any(c.slopes.values())))
        self._inputs[call] = inputs

        def recorded(leaf: Any, path: str) -> Any:
            real = call.outputs.get(path)
            if real is None or not isinstance(leaf, Tensor) or real.shape != leaf.shape:
                return leaf
            self._outputs[call, path] = real.to(leaf, copy=True)
            return self._outputs[call, path].requires_grad_(leaf.is_floating_point()).clone()

        return trees.map_leaves(recorded, output)

    def _slope_turns(self, total: Tensor) -> Iterator[tuple[Call, str, int, float]]:
        """Yield each output that both losses read, a backward pass, and the angle of the slopes."""
        outputs = {key: output for key, output in self._outputs.items() if output.requires_grad}
        if not outputs or not total.requires_grad:
            return
        slopes = torch.autograd.grad(
            total, list(outputs.values()), retain_graph=True, allow_unused=True
        )
        for (call, path), ours in zip(outputs, slopes, strict=True):
            for backward, theirs in call.slopes.get(path, {}).items() if ours is not None else ():
                # Entries that the callback's loss does not read belong to some other task.
                pair = torch.stack([ours[ours != 0], theirs[ours != 0].to(ours)]).cpu().double()
                cosine = pair[0] @ pair[1] / pair.norm(dim=1).prod()
                if cosine.isfinite():
                    yield call, path, backward, float(cosine.clamp(-1, 1).acos().rad2deg())

    def _agreeing_passes(self) -> set[int]:
        return {backward for _, _, backward, turn in self._turns if turn <= _MOST_TURN}

    def _depends_on_mode(self) -> bool:
        """Tell whether the user's own `forward` computes something else in training, on purpose.

        It may give logits there and probabilities in eval mode, for example.
        """
        problem = self._problem
        own = [m for m in problem.model.module.modules() if not m.__module__.startswith("torch.")]
        randomness = Randomness(problem.model.device)
        before = randomness.fingerprint()
        try:
            for module in own:
                module.training = True
            outputs = problem.outputs_at(problem.theta)
        finally:
            for module in own:
                module.training = False
        return randomness.fingerprint() == before and not _is_close(outputs, problem.outputs)


def _is_close(one: Tensor, other: Tensor) -> bool:
    """Compare values in any shape, to within the rounding of half precision."""
    if one.numel() != other.numel():
        return False
    first, second = one.flatten().float(), other.flatten().float()
    return bool((first - second).norm() <= 0.01 * first.norm())


def _has_same_input(call: Call, inputs: list[Tensor]) -> bool:
    return not inputs or any(_is_close(inputs[0], real) for real in call.inputs)


def _rescaling(call: Call, ours: Tensor, is_random: bool) -> str | None:
    """Describe how the step's call got other values than `ours`, if not by augmentation."""
    own = _quantiles(ours)
    candidates = [(real, found) for real in call.inputs if (found := _quantiles(real)) is not None]
    if own is None or not candidates:
        return None
    real, theirs = min(candidates, key=lambda candidate: float(candidate[1].dist(own)))
    limit = (_MOST_RANDOM_DRIFT if is_random else _MOST_DRIFT) * own.std().minimum(theirs.std())
    has_drifted = (own - theirs).square().mean().sqrt() > limit > 0
    if not has_drifted and (is_random or not _keeps_order(ours, real)):
        return None
    return (
        f"The step gives {type(call.module).__name__} values of about {theirs.mean():.3g} ± "
        f"{theirs.std():.3g} and the callback {own.mean():.3g} ± {own.std():.3g}, so one of "
        "them rescales the batch"
    )


def _keeps_order(ours: Tensor, real: Tensor) -> bool:
    """Tell whether each column of `real` rises with ours, as after standardising or clipping it."""
    if ours.shape != real.shape or len(ours) < _FEWEST_ROWS:
        return False
    return bool((real.gather(0, ours.argsort(0)).diff(dim=0) >= 0).all())


def _quantiles(tensor: Tensor) -> Tensor | None:
    if not tensor.is_floating_point() or tensor.numel() < _FEWEST_VALUES:
        return None
    values = tensor.detach().flatten().sort().values
    places = (2 * torch.arange(_QUANTILES, device=values.device) + 1) * len(values)
    return values[places // (2 * _QUANTILES)].cpu().double()


def _parameters_under(nodes: Iterable[Any], stops: Iterable[Any] = ()) -> set[int]:
    """Return the ids of the leaves that autograd reaches from `nodes` without passing `stops`."""
    closed = {None, *stops}
    seen = set(nodes) - closed
    waiting = list(seen)
    while waiting:
        new = {node for node, _ in waiting.pop().next_functions} - seen - closed
        seen |= new
        waiting += new
    return {id(node.variable) for node in seen if hasattr(node, "variable")}
