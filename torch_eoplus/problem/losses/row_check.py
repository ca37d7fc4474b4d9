"""Finding the way to call a user's own loss in which the rows add up to the batch.

Every row is checked, by its value and by its gradient: a few rare ones may be all that show a
class weight, a mask or a statistic of the batch.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product, zip_longest

import torch
from torch import Tensor

from torch_eoplus.errors import InputError
from torch_eoplus.problem.data.ranks import Ranks
from torch_eoplus.problem.losses.divisors import Divisions
from torch_eoplus.problem.losses.layout import Loss, Packed
from torch_eoplus.problem.losses.row_forms import Calls, RowForm, name_of, shares_outputs

Pair = tuple[Tensor, Tensor]

_CALL_ERRORS = (RuntimeError, ValueError, IndexError, TypeError, KeyError, AttributeError)
"""What a loss raises on arguments of a form that it was not written for."""

_CHECKED_TOGETHER = 4096
"""Rows in one call of the check. A loss over pairs of rows takes the square of this."""

_CHECKED_FIRST = 12
"""Rows on which a form is tried before all the others, since a wrong one may broadcast hugely."""

_TOLERANCE = 1e-3
"""Of a row's value or gradient: above float32's rounding, and a guard such as `count + 1e-6`."""


def find_row_form(
    batch_loss: Loss, unreduced: Loss, groups: Sequence[Pair], ranks: Ranks
) -> RowForm:
    """Return the first form that holds on all the `groups` of rows, or refuse the loss."""
    pieces = _pieces(groups, batch_loss)
    output, target = pieces[0]
    reshapable = target.shape != output.shape and target.numel() == output.numel()
    failures: list[Exception] = []

    def everywhere(test: Callable[[RowForm], bool], form: RowForm) -> bool:
        try:
            passed = test(form)
        except (*_CALL_ERRORS, UserWarning) as error:
            failures.append(error)
            passed = False
        return all(ranks.gather(passed))

    def holds(form: RowForm) -> bool:
        return all(_holds(form, *piece) for piece in pieces)

    def starts(form: RowForm) -> bool:
        first = output[:_CHECKED_FIRST], target[:_CHECKED_FIRST]
        return len(output) <= _CHECKED_FIRST or _holds(form, *first)

    def runs(form: RowForm) -> bool:
        return form(output[:2], target[:2]) is not None

    def reduces(form: RowForm) -> bool:
        return batch_loss(output[:2], form.target_for(output, target)[:2]).numel() == 1

    def lone_forms(form: RowForm) -> Iterator[RowForm]:
        plain = replace(form, function=batch_loss)
        counted = replace(plain, divisors=())
        # Sequences may be equally long in these rows, and not in the next.
        is_long = target[0].numel() > 1 and everywhere(lambda f: _counts(f, output, target), plain)
        ways: tuple[Calls, ...] = ("vmap", "loop")
        kinds = (counted, plain) if is_long else (plain, counted)
        for calls, copies, one in product(ways, (1, 2), kinds):
            yield replace(one, calls=calls, copies=copies)

    def forms(form: RowForm, is_reduced: bool) -> Iterator[RowForm]:
        if not (is_reduced and unreduced is batch_loss):
            yield form
        refuted = set()
        for one in lone_forms(form) if is_reduced else ():
            if one.divisors not in refuted and everywhere(runs, one):
                refuted.add(one.divisors)
                yield one

    ran = started = False
    with warnings.catch_warnings(action="ignore"):
        # Where `vmap` has no rule for an operation, it is slower than a loop.
        warnings.filterwarnings("error", "There is a performance drop")
        for reshapes in (False, True) if reshapable else (False,):
            given, known = RowForm(batch_loss, unreduced, "together", reshapes), len(failures)
            is_reduced = everywhere(reduces, given)
            ran = ran or len(failures) == known
            for form in forms(given, is_reduced):
                if everywhere(starts, form):
                    started = True
                    if everywhere(holds, form):
                        return _completed(form, pieces, ranks)
            if started:  # The shapes were right, and only some rows show the fault.
                break
    raise _refusal(batch_loss, output, target, None if ran or not failures else failures[0])


def require_row_form(form: RowForm, groups: Sequence[Pair]) -> None:
    """Refuse a loss that couples these rows, though the training rows did not show it."""
    with warnings.catch_warnings(action="ignore"):
        for output, target in _pieces(groups, form.batch_loss):
            if not _holds(form, output, target):
                raise _refusal(form.batch_loss, output, target, None)


def _pieces(groups: Sequence[Pair], loss: Loss) -> list[Pair]:
    """Cut the rows into pieces of at least four, so that each can be cut again."""
    pieces: list[Pair] = []
    for output, target in groups:
        if len(output) < 4:
            other = output if shares_outputs(loss) else output * 0.9
            output, target = torch.cat([output, other] * 2), torch.cat([target] * 4)
        count = -(len(output) // -_CHECKED_TOGETHER)
        pieces += zip(output.tensor_split(count), target.tensor_split(count), strict=True)
    return pieces


def _holds(form: RowForm, output: Tensor, target: Tensor) -> bool:
    rows, output = len(output), output.detach().requires_grad_()
    if form.calls == "together" and not _is_separable(form, output, target):
        return False
    if form.calls == "together" and form.function is form.batch_loss:
        return True
    whole = form.batch_loss(output, form.target_for(output, target))
    if whole.numel() > 1 or not bool(whole.isfinite()):
        return True  # Rows that are not finite are refused later, by their number.
    if form.divisors is not None:
        form = replace(form, divisors=_shares([_divisors(form, output, target)], output.device))
    parts = replace(form, sums=False)(output, target)
    total, size = float(parts.detach().sum()), float(parts.detach().abs().sum())
    expected, found = _gradient(whole, output), _gradient(parts, output)
    if isinstance(form.batch_loss, Packed):
        expected, found = form.batch_loss.pooled(expected), form.batch_loss.pooled(found)
    return any(
        abs(total - count * float(whole.detach())) <= _TOLERANCE * size
        and _agree(found, count * expected)
        for count in {parts.numel(), rows, form.copies}
    )


def _is_separable(form: RowForm, output: Tensor, target: Tensor) -> bool:
    """Tell whether a loss with no reduction gives a row the same among quite different rows."""
    rows = len(output)
    losses = form.function(output, form.target_for(output, target))
    is_flattened = losses.shape == (target.numel(),)
    if (losses.shape[:1] != (rows,) and not is_flattened) or losses.numel() > output.numel():
        return False
    losses = losses.reshape(rows, -1)
    order = target.reshape(rows, -1).sum(1).argsort(stable=True)
    cuts = [2, rows // 3, rows - 2] if rows >= _CHECKED_FIRST else [2]
    with torch.no_grad():  # Each row is there twice, which changes any count of its kind.
        twice = [part.repeat(2) for part in order.tensor_split(cuts)]
        parts = [form(output[part], target[part])[: len(part) // 2] for part in twice]
    if any(part.shape[1] != losses.shape[1] for part in parts):
        return False
    # A factor on one row's loss must come back in that row's gradient, and in no other.
    factors = 2 + torch.arange(rows, device=output.device).cos().to(losses)[:, None]
    scaled, plain = (_gradient(x, output).reshape(rows, -1) for x in (losses * factors, losses))
    return _agree(torch.cat(parts), losses.detach()[order]) and _agree(scaled, plain * factors)


def _gradient(values: Tensor, output: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(output)
    return torch.autograd.grad(values.sum(), output, retain_graph=True, materialize_grads=True)[0]


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Compare row by row, since one wrong row among many would hardly move a norm."""
    if found.equal(expected):
        return True
    gaps, sizes = (
        values.reshape(len(values), -1).abs().sum(1).nan_to_num(0, 0, 0)
        for values in (found - expected, expected)
    )
    return bool((gaps <= _TOLERANCE * (sizes + 0.1 * sizes.mean())).all())


def _seen(form: RowForm, output: Tensor, target: Tensor) -> list[Tensor | float]:
    with torch.no_grad(), Divisions() as divisions:
        form.function(output, form.target_for(output, target))
    return divisions.seen


def _counts(form: RowForm, output: Tensor, target: Tensor) -> bool:
    """Tell whether the loss divides by something that it reads from the rows."""
    return any(isinstance(divisor, Tensor) for divisor in _seen(form, output[:2], target[:2]))


def _divisors(form: RowForm, output: Tensor, target: Tensor) -> tuple[int, list[Tensor | None]]:
    """Return the number of rows, and those divisors that are totals over them."""

    def total(once: Tensor, twice: Tensor) -> Tensor | None:
        if once.shape != twice.shape or not bool((twice > 1.2 * once).any()):
            return None
        # Up to 1 may have been added, to keep an empty batch finite.
        return once if bool(((twice - 2 * once).abs() <= 1 + _TOLERANCE * once).all()) else None

    once, twice = (
        [torch.as_tensor(one).to(output.device).double() for one in _seen(form, *pair)]
        for pair in ((output, target), (torch.cat([output, output]), torch.cat([target, target])))
    )
    return len(output), list(map(total, once, twice))


def _shares(
    found: Sequence[tuple[int, list[Tensor | None]]], device: torch.device
) -> tuple[Tensor | None, ...]:
    rows = sum(count for count, _ in found)
    # A piece with nothing to count may show a guard such as clamp(min=1), which is no total.
    columns = zip_longest(*(divisors for _, divisors in found))
    totals = [[one.to(device) for one in column if one is not None] for column in columns]
    return tuple(torch.stack(own).sum(0) / rows if own else None for own in totals)


def _completed(form: RowForm, pieces: Sequence[Pair], ranks: Ranks) -> RowForm:
    """Give a form that holds its divisors over all the rows, and tell a sum from a mean."""
    if form.divisors is not None:
        every = ranks.gather([_divisors(form, *piece) for piece in pieces])
        found = [one for own in every for one in own]
        form = replace(form, divisors=_shares(found, pieces[0][0].device))
    if form.calls == "together" or (form.calls == "vmap" and form.copies == 1):
        return form
    output, target = pieces[0]
    once = form.reduced(output, form.target_for(output, target))
    output, target = torch.cat([output, output]), torch.cat([target, target])
    twice = form.reduced(output, form.target_for(output, target))
    return replace(form, sums=any(ranks.gather(bool(twice.abs() > 1.5 * once.abs()))))


def _refusal(loss: Loss, output: Tensor, target: Tensor, failure: Exception | None) -> InputError:
    fault = (
        f"raised {failure!r}"
        if failure
        else "couples rows: it mixes or broadcasts them, so that their own gradients do not add up "
        "to the batch's. Look for a statistic of the batch, pairs of rows, a root of the mean, or "
        "random draws"
    )
    error = InputError(
        f"For an output of shape {tuple(output.shape)} and a target of {tuple(target.shape)}, the "
        f"loss `{name_of(loss)}` {fault}. Give a function of (output, target) that returns one "
        "loss a row, shape (rows,), which depends on that row alone."
    )
    error.__cause__ = failure
    return error
