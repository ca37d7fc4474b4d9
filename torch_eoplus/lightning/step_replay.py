"""The callback's loss on the batch of a recorded step, held against what that step did.

The replay takes over the outputs that the step's modules gave, so dropout, BatchNorm and half
precision cancel. It compares the direction of the loss's slope in those outputs, which neither a
sum in place of a mean nor a penalty on the weights can turn.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.lightning.side_effects import Randomness
from torch_eoplus.lightning.step_record import Call, StepRecord, outermost_calls
from torch_eoplus.problem.data import trees
from torch_eoplus.problem.problem import Problem

_MOST_TURN = 12.0
"""Degrees between the slopes that a penalty on the outputs may explain. L1 against MSE is 37."""

_MOST_DRIFT = 0.6
"""How far apart the inputs' quantiles may be, in spreads. A flip gives 0, and doubling 1."""

_MOST_RANDOM_DRIFT = 4.0
"""The same in a step that draws random numbers, where masking nine values in ten gives 2.5."""

_QUANTILES = 64
_FEWEST_VALUES = 16
"""Among fewer inputs, an augmentation can move the spread by any factor."""


class Replay:
    """Runs `problem`, whose data is the record's batch. Needs the problem's session."""

    def __init__(self, problem: Problem, record: StepRecord, weights: Tensor | None) -> None:
        self._problem, self._record = problem, record
        (self._batch,) = problem.batches
        self._inputs: dict[Call, list[Tensor]] = {}
        self._outputs: dict[tuple[Call, str], Tensor] = {}
        modules = {call.module for call in record.calls}
        with outermost_calls(modules, lambda *_: None, self._take_over):
            losses = problem.loss(*problem.run(problem.theta, self._batch))
        # A sampler may stand for the weights, and the step then has none.
        totals = [losses.sum(), *([] if weights is None else [(losses * weights).sum()])]
        self._turns = [turn for total in totals for turn in self._slope_turns(total)]

    def difference(self) -> str | None:
        """Say how the step surely differs from the callback, if it does."""
        if not self._inputs:
            return None
        first, inputs = next(iter(self._inputs.items()))
        is_random = self._record.draws or any(
            call.draws for call in self._record.calls if call not in self._inputs
        )
        if not _has_same_input(first, inputs):
            found = _drift(first, inputs, _MOST_RANDOM_DRIFT if is_random else _MOST_DRIFT)
        elif self._turns and not is_random and not self._agreeing_passes():
            found = (
                "The slopes of the two losses in the model's output are "
                f"{min(turn for *_, turn in self._turns):.0f}° apart, so the step has another "
                "loss, rescales the target, or weights the rows"
            )
        else:
            return None
        return None if found is None or self._depends_on_mode() else found

    def untrained(self) -> set[int] | None:
        """Return the ids of parameters that the step kept from this loss, if it shows them."""
        if not self._turns:
            return None
        behind = {parameter for call in self._inputs for parameter in call.trainable}
        reached = _parameters_under(call.nodes[path] for call, path, *_ in self._turns)
        own = self._agreeing_passes() or {backward for _, _, backward, _ in self._turns}
        updates = self._record.updates
        on_own_loss = {optimizer for optimizer, passes in updates if passes & own}
        on_other_loss = {optimizer for optimizer, _ in updates} - on_own_loss
        foreign = _held_by(on_other_loss) - _held_by(on_own_loss) if on_own_loss else set()
        return (behind - reached) | foreign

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


def _drift(call: Call, inputs: list[Tensor], limit: float) -> str | None:
    """Describe inputs whose values are spread quite unlike those that the step's call got."""
    ours = _quantiles(inputs[0])
    candidates = [found for found in map(_quantiles, call.inputs) if found is not None]
    if ours is None or not candidates:
        return None
    theirs = min(candidates, key=lambda quantiles: float(quantiles.dist(ours)))
    spread = torch.minimum(ours.std(), theirs.std())
    if not (ours - theirs).square().mean().sqrt() > limit * spread > 0:
        return None
    return (
        f"The step gives {type(call.module).__name__} values of about {theirs.mean():.3g} ± "
        f"{theirs.std():.3g} and the callback {ours.mean():.3g} ± {ours.std():.3g}, so one of "
        "them rescales the batch"
    )


def _quantiles(tensor: Tensor) -> Tensor | None:
    if not tensor.is_floating_point() or tensor.numel() < _FEWEST_VALUES:
        return None
    values = tensor.detach().flatten().sort().values
    places = (2 * torch.arange(_QUANTILES, device=values.device) + 1) * len(values)
    return values[places // (2 * _QUANTILES)].cpu().double()


def _parameters_under(nodes: Iterable[Any]) -> set[int]:
    waiting = list(nodes)
    seen = set(waiting)
    while waiting:
        new = {node for node, _ in waiting.pop().next_functions if node is not None} - seen
        seen |= new
        waiting += new
    return {id(node.variable) for node in seen if hasattr(node, "variable")}


def _held_by(optimizers: Iterable[torch.optim.Optimizer]) -> set[int]:
    groups = (group for optimizer in optimizers for group in optimizer.param_groups)
    return {id(parameter) for group in groups for parameter in group["params"]}
