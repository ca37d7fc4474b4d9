"""A teacher trained on the labelled rows themselves, which it predicts from the other folds."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.arguments import explaining, require_count, require_function
from torch_eoplus.errors import InputError, InputTypeError, UnsupportedError, needs_extra
from torch_eoplus.moments.bare_inputs import BareInputs
from torch_eoplus.moments.base import MomentContext
from torch_eoplus.moments.teaching import (
    as_predictions,
    gives_probabilities,
    has_classes,
    teacher_term,
)
from torch_eoplus.moments.terms import GradientShaped, Term
from torch_eoplus.problem.data.columns import RowFunction
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.problem import Problem
from torch_eoplus.progress import track

_TREES, _LEAF_ROWS, _MOST_LEAVES = 40, 2, 2048
"""For each fold, so that spare rows get the mean of several times as many trees."""
_LANDMARKS, _KERNEL_SHARPNESS = 200, 0.3
"""The kernel's rank, and its inverse squared width for a mean standardised input."""


class CrossFittedTeacher(GradientShaped):
    """Spare inputs come from the training distribution. A teacher is trained to label them.

    Each labelled row is predicted by a teacher that was trained on the other folds, and each spare
    row by the mean of them all. The rest is as for `PredictionPowered`. Needs scikit-learn.

    Args:
        unlabeled: The spare inputs: a table, or data laid out as the training rows but without the
            target. With a process group, this rank's shard; every rank trains on all labelled rows.
        estimator: A scikit-learn regressor, or for a classifier either kind. It is cloned. By
            default the mean of extremely randomised trees and a kernel ridge regression.
        folds: How many teachers to train. A fold holds whole clusters, or one stretch of time.
        inputs: `batch -> (rows, features)`, what the teacher sees of labelled and of spare rows.
            By default the model's input, flattened.
        seed: For the folds, and for any `random_state` of the estimator that is None.
    """

    def __init__(
        self,
        unlabeled: Any,
        estimator: Any = None,
        *,
        folds: int = 5,
        inputs: RowFunction | None = None,
        seed: int = 0,
    ) -> None:
        is_estimator = hasattr(estimator, "fit") and not isinstance(estimator, type)
        if estimator is not None and not is_estimator:
            raise InputTypeError(
                f"estimator is {estimator!r}. Give an instance of a scikit-learn estimator, such "
                "as RandomForestRegressor(). For a teacher that is trained, use PredictionPowered."
            )
        self.unlabeled, self.estimator, self.seed = unlabeled, estimator, seed
        self.folds = require_count("folds", folds)
        if self.folds < 2:
            raise InputError(
                "folds is 1, which leaves a teacher no rows to train on. Give 2 or more."
            )
        self.inputs = None if inputs is None else require_function(inputs, "inputs")

    def terms(self, context: MomentContext) -> list[Term]:
        """Train the teachers, and return their gradients on spare less those on labelled rows."""
        home = context.problem
        spare = BareInputs.read(home, self.unlabeled)
        features, folds = self._features(home, spare), _folds(home.rows, self.folds, self.seed)
        targets = as_predictions(home, home.targets, "The target")
        teachers = self._train(home, features, targets, folds)
        held_out = torch.zeros_like(targets)
        for fold, teacher in teachers.items():
            held_out[folds == fold] = teacher(features[folds == fold])

        def everyone(table: Tensor) -> list[Tensor]:
            return [teacher(table) for teacher in teachers.values()]

        def predict(problem: Problem) -> Tensor:
            table = features if problem is home else self._features(problem, spare)
            return held_out if table.equal(features) else torch.stack(everyone(table)).mean(0)

        members = everyone(self._features(spare.problem, spare))
        return [
            teacher_term(context, predict, spare.problem, torch.stack(members).mean(0), members)
        ]

    def _features(self, problem: Problem, spare: BareInputs) -> Tensor:
        inputs = self.inputs or spare.features
        name = f"`inputs` of {self.name}"
        return problem.column(lambda batch: inputs(spare.laid_out(batch)), name).double()

    def _train(
        self, problem: Problem, features: Tensor, targets: Tensor, folds: Tensor
    ) -> dict[int, "_Teacher"]:
        """Return for each fold a teacher that was trained on the others, over all ranks."""
        columns = (features, targets, problem.rows.shares, folds)
        table, labels, shares, places = (
            problem.ranks.concatenate(c).cpu().numpy() for c in columns
        )
        counted = shares > 0
        if len(np.unique(places[counted])) < 2:
            raise InputError(
                f"{self.name} has too few rows or clusters to hold some out. Give more."
            )
        _refuse_leak(table[counted], labels[counted])
        teachers = {}
        for fold in track(np.unique(places).tolist(), "Teachers"):
            rows = counted & (places != fold)
            with needs_extra("trees", self.name):
                estimators = self._estimators(problem, *table[rows].shape)
            with explaining(
                f"The estimator of {self.name}", lambda: "Check that it suits the data."
            ):
                for estimator in estimators:
                    _fit(estimator, table[rows], labels[rows], shares[rows] / shares[rows].mean())
            teachers[fold] = _Teacher(estimators, labels.shape[1], problem)
        return teachers

    def _estimators(self, problem: Problem, rows: int, features: int) -> list[Any]:
        """Return fresh, seeded estimators, whose mean is the teacher."""
        from sklearn.base import clone, is_classifier
        from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor

        if self.estimator is None:
            return _default_estimators(rows, features, self.seed)
        estimator, classifies = clone(self.estimator), is_classifier(self.estimator)
        if classifies and not gives_probabilities(problem):
            raise UnsupportedError(
                f"The estimator of {self.name} is a classifier, but the loss is a regression's. "
                "Give a regressor."
            )
        options = estimator.get_params().items()
        unseeded = [key for key, value in options if key.endswith("random_state") and value is None]
        estimator.set_params(**dict.fromkeys(unseeded, self.seed))
        if problem.outputs[0].numel() == 1 or (classifies and has_classes(problem)):
            return [estimator]
        return [(MultiOutputClassifier if classifies else MultiOutputRegressor)(estimator)]


@dataclass(frozen=True)
class _Teacher:
    """Trained estimators, whose mean prediction is made valid for the problem's loss."""

    estimators: list[Any]
    width: int
    problem: Problem

    def __call__(self, features: Tensor) -> Tensor:
        if not len(features):
            return features.new_empty(0, self.width)
        table = features.cpu().numpy()
        means = np.mean([_predict(one, table, self.width) for one in self.estimators], axis=0)
        values = features.new_tensor(means)
        if has_classes(self.problem):
            values = values.clamp(min=1e-12)
            return values / values.sum(1, keepdim=True)
        return values.clamp(0, 1) if gives_probabilities(self.problem) else values


def _default_estimators(rows: int, features: int, seed: int) -> list[Any]:
    """Trees follow steps and a kernel smooth trends; their mean is near the better of the two."""
    from sklearn.ensemble import ExtraTreesRegressor
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    trees = ExtraTreesRegressor(
        _TREES,
        min_samples_leaf=max(_LEAF_ROWS, rows // _MOST_LEAVES),
        max_features=min(features, _TREES),
        random_state=seed,
    )
    kernel = Nystroem(
        gamma=_KERNEL_SHARPNESS / features, n_components=min(rows, _LANDMARKS), random_state=seed
    )
    return [trees, make_pipeline(StandardScaler(), kernel, RidgeCV(np.geomspace(1e-4, 1e2, 13)))]


def _fit(estimator: Any, features: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> None:
    """Train on (rows, k) targets. Any teacher is valid, so one that takes no weights gets none."""
    from sklearn.base import is_classifier

    inner = getattr(estimator, "estimator", estimator) if _is_per_output(estimator) else estimator
    weighs = weights.std() > 1e-9 and "sample_weight" in inspect.signature(inner.fit).parameters
    labels = targets[:, 0] if targets.shape[1] == 1 else targets
    if is_classifier(estimator):
        is_one_hot = labels.ndim == 2 and not _is_per_output(estimator)
        labels = labels.argmax(1) if is_one_hot else labels.round().astype(int)
    estimator.fit(features, labels, **({"sample_weight": weights} if weighs else {}))


def _predict(estimator: Any, features: np.ndarray, width: int) -> np.ndarray:
    """Return means or probabilities, shape (rows, width)."""
    from sklearn.base import is_classifier

    if _is_per_output(estimator):
        return np.hstack([_predict(one, features, 1) for one in estimator.estimators_])
    if not is_classifier(estimator):
        return np.reshape(estimator.predict(features), (-1, width))
    # A fold may lack a class, and a lone output is the chance of class 1.
    chances = np.zeros((len(features), max(width, 2)))
    if hasattr(estimator, "predict_proba"):
        chances[:, estimator.classes_] = estimator.predict_proba(features)
    else:
        chances[np.arange(len(features)), estimator.predict(features)] = 1
    return chances[:, -width:]


def _is_per_output(estimator: Any) -> bool:
    from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor

    return isinstance(estimator, MultiOutputClassifier | MultiOutputRegressor)


def _folds(rows: Rows, count: int, seed: int) -> Tensor:
    """Return each local row's fold. Rows that are not independent share one."""
    if rows.timeline is not None:
        return rows.timeline.blocks(count)
    units, total = rows.clusters, rows.cluster_count
    if units is None:
        lengths = rows.ranks.gather(len(rows) * bool(rows.shares.any()))
        units = sum(lengths[: rows.ranks.rank]) + torch.arange(len(rows), device=rows.shares.device)
        total = sum(lengths)
    order = torch.randperm(total, generator=torch.Generator().manual_seed(seed), device="cpu")
    return order.to(units.device)[units % total] % count


def _refuse_leak(features: np.ndarray, targets: np.ndarray) -> None:
    """A teacher that is shown the target looks perfect, and knows nothing of the spare rows."""
    if targets[:, 0].std() > 0 and (features == targets[:, :1]).all(0).any():
        raise InputError(
            "The inputs of CrossFittedTeacher include the target. Leave it out of `unlabeled`, "
            "or give inputs=lambda batch: the features."
        )
