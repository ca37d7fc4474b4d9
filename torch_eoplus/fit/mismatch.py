"""Telling rows or a loss that do not match the model from training that is merely unfinished.

Both show as a large gradient. After a slip, the model is either worse than a constant although it
has been trained, or as good as training can make it once its outputs go through a small map.
"""

import math

import torch
from torch import Tensor, nn

from torch_eoplus.fit.output_map import OutputMap, Scores
from torch_eoplus.fit.stepper import Stepper
from torch_eoplus.methods.local_curvature import DenseCurvature, LocalCurvature
from torch_eoplus.problem.derivatives.row_gradients import RowGradients

_BEYOND_NOISE = 4
"""A Newton decrement under this multiple of the sampling noise is ordinary, whatever its cause."""
_WORTH_A_LOOK = 0.03
"""Of the loss. Where a first step of the map promises less, fitting it is not worth the time."""
_CLEARLY_WORSE = 0.15
"""Of a constant's loss. An optimiser's jitter can leave a model with no signal a little worse."""
_OF_THE_LOSS, _OF_A_CONSTANT = 0.1, 0.05
"""What the map must remove. Jitter reaches the first with little noise, the second with much."""
_CLEAR_STRETCH = 1.8
"""With a weak signal a wrong scale costs little of the loss, so a factor this large also counts."""
_LAGGING = (1.1, 3.0)
"""Outputs grow during training, so unfinished training too asks for a stretch in this range."""
_MISSED_SIGNAL = 0.03
"""The part of what can be predicted that a trained model may leave to further steps."""
_EXACT = 1e-3
"""Of the noise. Random weights are never this near a fit, so they are no excuse for such a map."""
_LEAST_PROGRESS = 0.05
"""Of the way from zero to the targets' level, from which a model may just be on its way there."""
_NEGLIGIBLE_BIAS = 0.03
"""Of the range of a fresh bias. A fit to standardised data has smaller ones, a fresh layer not."""

_CURE = (
    " Give the rows, prepared as in training, and the loss that the model was trained with. If the "
    "model is only undertrained, pass finish=True."
)
_WORSE = (
    "The model is trained, yet its loss on these rows is {:.3g}, where a constant has {:.3g}. The "
    "inputs may be scaled or ordered differently than in training, or the targets may be others."
)
_NOT_NORMALISED = (
    "NLLLoss needs log-probabilities, and the model's outputs are not normalised. For logits, use "
    "CrossEntropyLoss."
)
_SQUASHED_TWICE = (
    "The loss expects logits, and the model's outputs are probabilities already. Use BCELoss, or "
    "NLLLoss on their logarithm."
)


def find_mismatch(stepper: Stepper[LocalCurvature]) -> str | None:
    """Return the likely cause and its cure, if the model was not trained on these rows and loss."""
    task, trained = stepper.task, stepper.trained
    if task.finish or task.constraint is not None or not stepper.options.trained_on_loss:
        return None
    if task.problem.loss.family == "log_probabilities" and not _is_normalised(trained):
        return _NOT_NORMALISED
    if isinstance(trained, DenseCurvature) and (stepper.unconverged or 0) < _BEYOND_NOISE:
        return None
    scores = Scores(trained.at)
    if not scores.can_be_mapped or scores.promised_gain() < _WORTH_A_LOOK * scores.size():
        return None
    cause = _cause(scores, trained)
    return cause and cause + _CURE


def _cause(scores: Scores, trained: LocalCurvature) -> str | None:
    if scores.are_probabilities and trained.newton_decrement > _BEYOND_NOISE * trained.noise:
        return _SQUASHED_TWICE
    constant, mapped = scores.best_constant(), scores.best_map()
    if constant is None or mapped is None:
        return None
    # With a loss of the user's own, the model may be built so that it cannot follow the map.
    if trained.problem.loss.family is None and trained.newton_decrement < scores.loss - mapped.loss:
        return None
    is_fresh = _looks_fresh(trained)
    if _is_large(scores, mapped, constant, trained):
        left, noise = _left_after(mapped, trained)
        allowed = 2 * noise + _MISSED_SIGNAL * (2 * (constant.loss - mapped.loss) + left)
        if _LAGGING[0] < mapped.stretch < _LAGGING[1] and not mapped.is_renumbered:
            allowed = noise * (0.5 if isinstance(trained, DenseCurvature) else _BEYOND_NOISE)
        if is_fresh:
            allowed = _EXACT * noise * (len(trained.at.theta) > 2 * trained.at.width)
        if left < allowed:
            return scores.described(mapped)
    is_worse = scores.loss - constant.loss > _CLEARLY_WORSE * scores.size(constant.loss)
    if is_worse and not is_fresh and not _is_on_its_way(scores, mapped, constant):
        return _WORSE.format(scores.loss, constant.loss)
    return None


def _is_large(
    scores: Scores, mapped: OutputMap, constant: OutputMap, trained: LocalCurvature
) -> bool:
    removed = scores.loss_to_beat() - mapped.loss - scores.chance(mapped)
    is_dense = isinstance(trained, DenseCurvature) and not scores.are_logits
    if is_dense and not 1 / _CLEAR_STRETCH < mapped.stretch < _CLEAR_STRETCH:
        return 2 * removed > trained.noise
    return removed > max(_OF_THE_LOSS * scores.size(), _OF_A_CONSTANT * scores.size(constant.loss))


def _left_after(mapped: OutputMap, trained: LocalCurvature) -> tuple[float, float]:
    """Return the Newton decrement and the sampling noise, were the map a part of the model."""
    at, rows = trained.at, trained.rows
    after = Scores(at, mapped.outputs)
    slopes = after.slopes / Scores(at).chain
    gradient = at.pull(slopes[None])
    decrement = float(trained.rough_solve(gradient)[0].double() @ gradient[0].double())
    noise = float(rows.sampling_variance(trained.sketch(RowGradients(slopes))).sum())
    flattening = float(Scores(at).bend.sum() / after.bend.sum())
    return flattening * decrement, flattening * noise


def _is_on_its_way(scores: Scores, mapped: OutputMap, constant: OutputMap) -> bool:
    """Tell whether the outputs vary the right way, and have only not yet reached their level."""
    progress = scores.mean / constant.mean
    is_between = bool(((progress > _LEAST_PROGRESS) & (progress < 1)).all())
    return is_between and mapped.slope > 0.5


def _is_normalised(trained: LocalCurvature) -> bool:
    """Tell whether the outputs are log-probabilities, or at least bounded as those are."""
    outputs, rows = trained.at.outputs, trained.rows
    is_off = (outputs.logsumexp(1).abs() > 0.05) & ((outputs.sum(1) - 1).abs() > 0.05)
    return not (rows.mean(is_off).any() and rows.mean(outputs > 0).any())


def _looks_fresh(trained: LocalCurvature) -> bool:
    """Tell whether the corrected layers have torch's initial range, or biases that were zeroed."""
    problem = trained.problem
    selected = set(problem.space.shapes)
    layers = [
        layer
        for name, layer in problem.model.module.named_modules()
        if isinstance(layer, nn.Linear | nn.modules.conv._ConvNd)
        and f"{name}.weight".lstrip(".") in selected
    ]
    biases = [layer.bias for layer in layers if layer.bias is not None]
    if biases and not any(bias.any() for bias in biases):
        return True
    return bool(layers) and all(_in_initial_range(layer.weight, layer.bias) for layer in layers)


def _in_initial_range(weight: Tensor, bias: Tensor | None) -> bool:
    bound = 1 / math.sqrt(weight[0].numel())
    with torch.no_grad():
        largest = float(bias.abs().max()) if bias is not None else bound
        return float(weight.abs().max()) <= bound and _NEGLIGIBLE_BIAS * bound < largest <= bound
