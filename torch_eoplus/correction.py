"""The result of a fit: a parameter shift with its diagnostics."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from scipy import special
from torch import Tensor, nn

from torch_eoplus import summary
from torch_eoplus.arguments import require_number
from torch_eoplus.errors import FileFormatError, UnsupportedError
from torch_eoplus.findings import (
    Balance,
    CellReport,
    Estimate,
    Findings,
    PathPoint,
    SourceReport,
    Uncertainty,
    Verdict,
)
from torch_eoplus.problem.data.forward import Forward
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.model.parameters import ParameterSpace
from torch_eoplus.problem.problem import Problem
from torch_eoplus.problem.snapshot import Snapshot
from torch_eoplus.storage import PathLike, read_file, write_file

FORMAT_VERSION = 2
"""Version 2 adds the verdict "mismatch", and fields whose defaults suit a file of version 1."""
MOST_KEPT_ADJUSTMENT_VALUES = 2**22


class Correction:
    """A shift of a trained model's parameters, and what to expect of it.

    `print(correction)` explains it. Corrections come from `fit` and `load`.
    """

    def __init__(self, snapshot: Snapshot, estimate: Estimate) -> None:
        matrix = estimate.adjustment
        if matrix is not None and matrix.numel() > MOST_KEPT_ADJUSTMENT_VALUES:
            estimate = dataclasses.replace(estimate, adjustment=None)
        self._snapshot, self._estimate = snapshot, estimate
        self._space = ParameterSpace(snapshot.trained)

    @property
    def shift(self) -> dict[str, Tensor]:
        """What `apply` adds to each selected parameter."""
        trained, theta = self._snapshot.trained, self._estimate.theta
        zeros = {name: theta.new_zeros(shape) for name, shape in self._estimate.selected}
        return zeros | {name: value - trained[name] for name, value in self._corrected().items()}

    @property
    def verdict(self) -> Verdict:
        """One of "improves", "no_gain", "contradicted" and "mismatch"."""
        return self.findings.verdict

    @property
    def loss_ratio(self) -> float | None:
        """The expected test loss, relative to the uncorrected model's. None if it is unknown."""
        return self.findings.loss_ratio

    @property
    def loss_ratio_interval(self) -> tuple[float, float] | None:
        """The 90% interval of `loss_ratio`."""
        return self.findings.loss_ratio_interval

    @property
    def risk_ratio(self) -> float:
        """The predicted excess risk, relative to the uncorrected model's."""
        return self.findings.risk_ratio

    @property
    def p_value(self) -> float:
        """The test that the side information is true; a small value says that it is not."""
        return self.findings.p_value

    @property
    def findings(self) -> Findings:
        """All the diagnostics: each source's report, the validation path and more."""
        return self._estimate.findings

    @property
    def score_curves(self) -> Tensor | None:
        """For a learned score, shape (outputs, 3, points): residual, its density and the score."""
        return self._estimate.score_curves

    @property
    def balance(self) -> Balance | None:
        """For a biased sample, the effective number of rows and each cell's gap."""
        return self.findings.balance

    @property
    def row_weights(self) -> Tensor | None:
        """For a biased sample, each row's weight, design `weights` included, with a mean of one.

        With a process group they are those of this rank's rows, and the mean is over all ranks.
        """
        weights = self._estimate.row_weights
        return None if weights is None else weights.clone()

    def apply(self, model: nn.Module) -> None:
        """Shift the model in place. It must be the model that was fitted, still as trained."""
        self._snapshot.apply(model, self._corrected())

    def revert(self, model: nn.Module) -> None:
        """Restore the trained parameters of a corrected model, bit for bit."""
        self._snapshot.revert(model, self._corrected())

    def is_applied(self, model: nn.Module) -> bool:
        """Tell whether the model holds the corrected parameters."""
        return self._snapshot.holds(model, self._corrected())

    def adjustment(self) -> Tensor:
        """Return H for the explicit moments, shape (parameters, moments), before any scaling."""
        if self._estimate.adjustment is None:
            raise UnsupportedError(
                "No matrix H was kept: the adjustment was pooled, there was no explicit moment, or "
                f"H has over {MOST_KEPT_ADJUSTMENT_VALUES:,} entries. "
                "Use Analytic(adjustment='full'), or fewer `parameters`."
            )
        return self._estimate.adjustment.clone()

    def covariance(self) -> Tensor:
        """Return the sampling covariance of the corrected parameters, ordered as their errors."""
        uncertainty = self._uncertainty()
        if not uncertainty.unique:
            raise UnsupportedError(
                "Different parameters give the same outputs, as with a softmax or collinear "
                "features, so their standard errors would mean nothing. Use output_intervals, "
                "or remove the redundant parameters."
            )
        return uncertainty.covariance.clone()

    def standard_errors(self) -> dict[str, Tensor]:
        """Return the standard error of each corrected parameter."""
        return self._space.unflatten(self._errors())

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[Tensor, Tensor]]:
        """Return the lower and upper limits for each of the population's best parameters."""
        theta, margin = self._centre(), self._quantile(level) * self._errors()
        lower, upper = self._space.unflatten(theta - margin), self._space.unflatten(theta + margin)
        return {name: (lower[name], upper[name]) for name in lower}

    def output_intervals(
        self, model: nn.Module, inputs: Any, level: float = 0.95, *, forward: Forward | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return lower and upper limits for the predictions of the population's best model.

        They are limits for its output, by the delta method, and not for a new noisy target.

        Args:
            model: The fitted model, corrected or not.
            inputs: Rows in any form that `fit` takes; targets are not needed.
            level: The confidence level.
            forward: As for the corrector.
        """
        quantile, covariance = self._quantile(level), self._uncertainty().covariance
        names = list(parameters_of(self, model)[0])
        problem = Problem(model, _no_loss, inputs, parameters=names, forward=forward)
        with problem.session():
            at = Linearization(problem, self._centre().to(problem.theta))
            size = (
                covariance.diagonal().sqrt().clamp(min=torch.finfo(covariance.dtype).tiny ** 0.25)
            )
            values, vectors = torch.linalg.eigh(covariance / size / size[:, None])
            root = (vectors * values.clamp(min=0).sqrt()).T * size
            errors = at.push(root.to(problem.theta)).square().sum(0).sqrt()
        margin = quantile * errors.reshape(at.outputs.shape)
        return at.outputs - margin, at.outputs + margin

    def save(self, path: PathLike) -> None:
        """Write the correction to one file, which is replaced whole or not at all."""
        state = self.state_dict()
        write_file(path, "correction", FORMAT_VERSION, state["fields"], state["tensors"])

    @classmethod
    def load(cls, path: PathLike) -> "Correction":
        """Read a file that `save` wrote, onto the CPU. No code in it is run."""
        version, fields, tensors = read_file(path, "correction", FORMAT_VERSION)
        return cls.from_state_dict({"version": version, "fields": fields, "tensors": tensors})

    def state_dict(self) -> dict[str, Any]:
        """Return the correction as plain containers and CPU tensors, for a checkpoint."""
        estimate, uncertainty = self._estimate, self._estimate.uncertainty
        tensors: dict[str, Tensor | None] = {
            **{f"trained.{name}": value for name, value in self._snapshot.trained.items()},
            "theta": estimate.theta,
            "adjustment": estimate.adjustment,
            "score_curves": estimate.score_curves,
            "row_weights": estimate.row_weights,
        }
        fields: dict[str, Any] = {
            "findings": dataclasses.asdict(estimate.findings),
            "others": self._snapshot.others,
            "buffers": self._snapshot.buffers,
            "uncertainty": uncertainty,
            "selected": estimate.selected,
        }
        if isinstance(uncertainty, Uncertainty):
            tensors |= {"covariance": uncertainty.covariance, "centre": uncertainty.centre}
            fields["uncertainty"] = {
                "degrees_of_freedom": uncertainty.degrees_of_freedom,
                "unique": uncertainty.unique,
            }
        kept = {name: value.cpu().clone() for name, value in tensors.items() if value is not None}
        return {"version": FORMAT_VERSION, "fields": fields, "tensors": kept}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "Correction":
        """Rebuild a correction from what `state_dict` returned."""
        try:
            if state["version"] > FORMAT_VERSION:
                raise FileFormatError(
                    f"The correction has format version {state['version']}, from a newer release. "
                    "Upgrade torch-eoplus."
                )
            return cls(*_parse(state["fields"], state["tensors"]))
        except (KeyError, TypeError, AttributeError) as error:
            raise FileFormatError(
                f"The saved correction is incomplete ({error!r}). Fit and save it again."
            ) from error

    def __str__(self) -> str:
        return summary.as_text(self.findings, self._space.size, self._moves())

    def __repr__(self) -> str:
        numbers = f"risk_ratio={self.risk_ratio:.3g}, p_value={self.p_value:.3g}"
        if self.loss_ratio is not None:
            numbers = f"loss_ratio={self.loss_ratio:.3f}, {numbers}"
        return f"Correction(verdict={self.verdict!r}, {numbers})"

    def _repr_html_(self) -> str:
        return summary.as_html(self.findings, self._space.size, self._moves())

    def _moves(self) -> bool:
        return any(bool(value.any()) for value in self.shift.values())

    def _corrected(self) -> dict[str, Tensor]:
        return self._space.unflatten(self._estimate.theta)

    def _uncertainty(self) -> Uncertainty:
        if isinstance(self._estimate.uncertainty, str):
            raise UnsupportedError(self._estimate.uncertainty)
        return self._estimate.uncertainty

    def _centre(self) -> Tensor:
        centre = self._uncertainty().centre
        return self._estimate.theta if centre is None else centre

    def _errors(self) -> Tensor:
        return self.covariance().diagonal().clamp(min=0).sqrt().to(self._estimate.theta)

    def _quantile(self, level: float) -> float:
        level = require_number("level", level, positive=True, below=1)
        return float(special.stdtrit(self._uncertainty().degrees_of_freedom, (1 + level) / 2))


def parameters_of(
    correction: Correction, model: nn.Module
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Return the trained and the corrected parameters, refusing a model that holds neither."""
    if not correction.is_applied(model):
        correction._snapshot.require_trained(model, correction._corrected())
    return correction._snapshot.trained, correction._corrected()


def _no_loss(output: Tensor, _: Tensor) -> Tensor:
    return 0 * output


def _parse(fields: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> tuple[Snapshot, Estimate]:
    found = dict(fields["findings"])
    found["sources"] = tuple(SourceReport(**entry) for entry in found["sources"])
    found["path"] = tuple(PathPoint(**entry) for entry in found["path"])
    found["notes"] = tuple(found["notes"])
    if found.get("loss_ratio_interval"):
        found["loss_ratio_interval"] = tuple(found["loss_ratio_interval"])
    if found.get("balance"):
        cells = tuple(CellReport(**entry) for entry in found["balance"]["cells"])
        found["balance"] = Balance(**{**found["balance"], "cells": cells})
    uncertainty = fields["uncertainty"]
    if not isinstance(uncertainty, str):
        uncertainty = Uncertainty(
            tensors["covariance"], centre=tensors.get("centre"), **uncertainty
        )
    prefix = "trained."
    trained = {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
    optional = {name: tensors.get(name) for name in ("adjustment", "score_curves", "row_weights")}
    estimate = Estimate(tensors["theta"], Findings(**found), uncertainty=uncertainty, **optional)  # type: ignore[arg-type]
    selected = tuple((name, tuple(shape)) for name, shape in fields.get("selected", ()))
    estimate = dataclasses.replace(estimate, selected=selected)
    return Snapshot(trained, fields["others"], fields["buffers"]), estimate
