"""kronfluence's EK-FAC on a `Task`, with the same losses and curvature as ours."""

import copy
import logging
import tempfile
import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from kronfluence.analyzer import Analyzer, prepare_model
from kronfluence.arguments import FactorArguments, ScoreArguments
from kronfluence.task import Task as KronfluenceTask
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from benchmarks.influence_tasks import Task

warnings.filterwarnings("ignore", category=FutureWarning, module="kronfluence")


class Described(KronfluenceTask):
    """Sums the rows' losses. With drawn targets, the Fisher matrix is the Gauss-Newton matrix."""

    def __init__(self, task: Task, measurement: Callable[..., Tensor] | None) -> None:
        self.task, self.measurement = task, measurement
        self.is_text = hasattr(task.model, "peft_config")

    def compute_train_loss(self, batch: Any, model: Any, sample: bool = False) -> Tensor:
        outputs, targets, tokens = model(batch[0]), batch[1], 1
        if isinstance(self.task.loss, nn.MSELoss):
            if sample:
                targets = outputs.detach() + 0.5**0.5 * torch.randn_like(outputs)
            return (outputs - targets).square().sum()
        if self.is_text:
            tokens = targets.shape[1] - 1
            outputs, targets = outputs.logits[:, :-1].flatten(0, 1), targets[:, 1:].flatten()
        if sample:  # By the running sum, which for a vocabulary is much faster than `multinomial`.
            below = outputs.detach().softmax(1).cumsum(1)
            targets = torch.searchsorted(below, below[:, -1:] * torch.rand(len(below), 1))[:, 0]
        total = functional.cross_entropy(outputs, targets, reduction="sum")
        return total / (tokens**0.5 if sample else tokens)

    def compute_measurement(self, batch: Any, model: Any) -> Tensor:
        if self.measurement is None:
            return self.compute_train_loss(batch, model)
        return self.measurement(model(batch[0]), batch[1]).sum()

    def get_influence_tracked_modules(self) -> list[str] | None:
        if not self.is_text:
            return None
        layers = self.task.model.named_modules()
        return [name for name, layer in layers if "lora_" in name and isinstance(layer, nn.Linear)]


class Ekfac:
    """Fits the factors on entry, in batches of `rows`."""

    def __init__(
        self, task: Task, rows: int, measurement: Callable[..., Tensor] | None = None
    ) -> None:
        self._task, self._rows, self._described = task, rows, Described(task, measurement)
        self._train = TensorDataset(*task.train)

    def __enter__(self) -> Self:
        self._folder = tempfile.TemporaryDirectory()
        model = prepare_model(copy.deepcopy(self._task.model), self._described)
        options = {"cpu": True, "disable_tqdm": True, "log_level": logging.ERROR}
        self._analyzer = Analyzer(
            "run", model, self._described, output_dir=self._folder.name, **options
        )
        factors = FactorArguments(strategy="ekfac")
        self._analyzer.fit_all_factors("f", self._train, self._rows, factor_args=factors)
        return self

    def __exit__(self, *_: object) -> None:
        self._folder.cleanup()

    def scores(self, damping: float) -> Tensor:
        test, name = TensorDataset(*self._task.test), f"pairs {damping}"
        options = ScoreArguments(damping_factor=damping)
        self._analyzer.compute_pairwise_scores(
            name, "f", test, self._train, len(test), self._rows, score_args=options
        )
        return self._analyzer.load_pairwise_scores(name)["all_modules"]

    def self_influence(self, damping: float) -> Tensor:
        options, name = ScoreArguments(damping_factor=damping), f"self {damping}"
        self._analyzer.compute_self_scores(name, "f", self._train, self._rows, score_args=options)
        return self._analyzer.load_self_scores(name)["all_modules"]
