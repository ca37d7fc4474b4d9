"""The rival of every network benchmark: retraining, tuned on the same validation rows.

A grid's settings are trained at once, as one stacked network with the schedule of `models.train`.
That is several times as fast as a user's loop, so the time reported is that of the loop instead.
"""

import copy
import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from benchmarks import models

_LEARNING_RATE, _BETAS, _PATIENCE, _MOST_EPOCHS = 3e-3, (0.9, 0.999), 20, 1000

Slopes = Callable[[Tensor, Tensor, Tensor], Tensor]
"""`(errors (settings, rows), their rows, own parameter (settings, 1)) -> ∂loss/∂output`."""


@dataclass(frozen=True)
class Tuned:
    """The best setting's network, and the time that training them all one by one takes."""

    model: nn.Module
    seconds: float


def tuned(
    start: nn.Sequential,
    data: models.Data,
    validation: models.Data,
    slopes: Slopes,
    settings: Iterable[tuple[float, float]],
    score: Callable[[Tensor], Tensor] = torch.square,
    batch: int = 64,
) -> Tuned:
    """Train with each setting, and keep the best epoch of the best one.

    Args:
        start: An untrained `models.mlp`.
        data: The training rows.
        validation: The rows that stop each training and choose among them.
        slopes: The derivative of the training loss.
        settings: Pairs of Adam's `weight_decay` and the rival's own parameter.
        score: The validation loss of each error.
        batch: Rows in a step.
    """
    grid = torch.tensor(list(settings))
    kept = nn.utils.parameters_to_vector(start.parameters()).detach().repeat(len(grid), 1)
    best, since_best = torch.full((len(grid),), torch.inf), torch.zeros(len(grid))
    state = torch.stack([kept, 0 * kept, 0 * kept])  # The weights and Adam's two moments.
    running, steps, epochs = torch.arange(len(grid)), 0, 0
    for _ in range(_MOST_EPOCHS):
        stack, (decays, own) = _Stack(start, state[0]), grid[running].T[:, :, None]
        for rows in torch.randperm(len(data[0])).split(batch):
            errors = stack.forward(data[0][rows]) - data[1][rows, 0]
            gradient = stack.backward(slopes(errors, rows, own) / len(rows))
            steps += 1
            _adam_step(state, gradient.addcmul_(decays, state[0]), steps)
        scores = score(stack.forward(validation[0]) - validation[1][:, 0]).mean(1)
        better, epochs = scores < best[running], epochs + len(running)
        since_best += 1
        winners = running[better]
        best[winners], kept[winners], since_best[winners] = scores[better], state[0, better], 0
        patient = since_best[running] <= _PATIENCE
        running, state = running[patient], state[:, patient]
        if not len(running):
            break
    model, winner = copy.deepcopy(start), int(best.argmin())
    nn.utils.vector_to_parameters(kept[winner].clone(), model.parameters())
    return Tuned(model, epochs * _epoch_seconds(start, data, batch))


def pseudo_labelling(
    start: nn.Sequential, labelled: models.Data, taught: models.Data, validation: models.Data
) -> Tuned:
    """Retrain on true and taught labels, tuning what a taught row counts beside a true one."""
    data = (torch.cat([labelled[0], taught[0]]), torch.cat([labelled[1], taught[1]]))
    count, settings = len(labelled[0]), itertools.product((0, 1e-4, 1e-3), (0.03, 0.2, 1.0))

    def slopes(errors: Tensor, rows: Tensor, worth: Tensor) -> Tensor:
        mean_weight = (count + worth * len(taught[0])) / len(data[0])
        return errors * torch.where(rows < count, 1, worth) * (2 / mean_weight)

    return tuned(start, data, validation, slopes, settings, batch=128)


def huber(
    start: nn.Sequential, data: models.Data, validation: models.Data, scale: float, is_heavy: bool
) -> Tuned:
    """Retrain with Huber's loss, tuning its threshold in robust standard deviations `scale`.

    If the noise `is_heavy` and symmetric, the thresholds are lower, and validation uses Huber's
    loss too, which then picks better.
    """

    def slopes(errors: Tensor, _: Tensor, threshold: Tensor) -> Tensor:
        return 2 * errors.clamp(-threshold * scale, threshold * scale)

    def score(errors: Tensor) -> Tensor:
        return nn.functional.huber_loss(errors, 0 * errors, "none", 1.345 * scale)

    settings = itertools.product((0, 3e-4, 1e-3, 3e-3), (0.5, 1.345) if is_heavy else (1, 4))
    return tuned(start, data, validation, slopes, settings, score if is_heavy else torch.square)


class _Stack:
    """Copies of one MLP, whose flat weights are the rows of `weights`. Rows are the last axis."""

    def __init__(self, model: nn.Sequential, weights: Tensor) -> None:
        shapes = [(len(p), p[0].numel()) for p in model.parameters()]
        parts = weights.split([rows * columns for rows, columns in shapes], dim=1)
        views = [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]
        self.layers = list(zip(views[::2], views[1::2], strict=True))
        self.is_tanh = isinstance(model[1], nn.Tanh)

    def forward(self, inputs: Tensor) -> Tensor:
        values, self.inputs = inputs.T.expand(len(self.layers[0][0]), -1, -1), []
        for weight, bias in self.layers:
            if self.inputs:
                values = values.tanh_() if self.is_tanh else values.relu_()
            self.inputs.append(values)
            values = torch.baddbmm(bias, weight, values)
        return values[:, 0]

    def backward(self, slopes: Tensor) -> Tensor:
        slopes, parts = slopes[:, None], []
        for (weight, _), inputs in zip(self.layers[::-1], self.inputs[::-1], strict=True):
            parts += [slopes.sum(2), (slopes @ inputs.mT).flatten(1)]
            if inputs is not self.inputs[0]:
                slopes = weight.mT @ slopes
                slopes *= 1 - inputs.square() if self.is_tanh else inputs.sign()
        return torch.cat(parts[::-1], dim=1)


def _adam_step(state: Tensor, gradient: Tensor, step: int) -> None:
    weights, first, second = state
    first.lerp_(gradient, 1 - _BETAS[0])
    second.lerp_(gradient.square_(), 1 - _BETAS[1])
    size = (second / (1 - _BETAS[1] ** step)).sqrt_().add_(1e-8)
    weights.addcdiv_(first, size, value=-_LEARNING_RATE / (1 - _BETAS[0] ** step))


def _epoch_seconds(start: nn.Module, data: models.Data, batch: int, epochs: int = 4) -> float:
    """Time the plain loop of `models.train`."""
    model, loss = copy.deepcopy(start), nn.MSELoss()
    optimizer = torch.optim.Adam(model.parameters(), lr=_LEARNING_RATE, fused=True)
    times = []
    for _ in range(epochs):
        clock = time.process_time()
        for rows in torch.randperm(len(data[0])).split(batch):
            optimizer.zero_grad()
            loss(model(data[0][rows]), data[1][rows]).backward()
            optimizer.step()
        times.append(time.process_time() - clock)
    return min(times)
