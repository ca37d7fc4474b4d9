"""What every baseline does: solve its own problem, and predict what that will gain."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torch_eoplus.arguments import require_number
from torch_eoplus.baselines.first_order import Expansion, FirstOrder, analyse
from torch_eoplus.baselines.local import Local
from torch_eoplus.baselines.setting import Setting
from torch_eoplus.correction import Correction
from torch_eoplus.errors import EOPlusWarning, SolverError, UnsupportedError
from torch_eoplus.findings import Estimate, Findings, SourceReport
from torch_eoplus.fit.guard import SMALLEST_GAIN, status
from torch_eoplus.problem.data.columns import RowFunction
from torch_eoplus.problem.data.forward import Forward
from torch_eoplus.problem.losses.row_loss import Loss
from torch_eoplus.problem.model.constraints import Projection
from torch_eoplus.problem.model.parameters import Selection
from torch_eoplus.problem.problem import Problem
from torch_eoplus.problem.snapshot import Snapshot

_MAX_ITERATIONS = 2000
"""BFGS needs tens of steps a parameter on a kinked objective."""
_NO_COVARIANCE = "A baseline does not estimate standard errors. Use ControlVariateCorrector."


class Baseline(ABC):
    """The base class of the baselines.

    Args:
        strength: The paper's λ. Zero is the plain minimum θ₀, and a negative value extrapolates
            to 2·θ₀ − θ(|λ|). By default, the strength that `first_order` finds best.
    """

    def __init__(self, strength: float | None = None) -> None:
        if strength is not None:
            strength = require_number("strength", strength, signed=True)
        self.strength = strength

    def fit(
        self,
        model: nn.Module,
        loss: Loss,
        data: Any,
        *,
        parameters: Selection = None,
        forward: Forward | None = None,
        weight_decay: float = 0.0,
        project: Projection | None = None,
        weights: RowFunction | None = None,
        clusters: RowFunction | None = None,
        max_iterations: int = _MAX_ITERATIONS,
    ) -> Correction:
        """Solve the method's own problem, starting from the model, which is left as it is.

        The shift is the whole solution, whatever the verdict. The arguments are those of
        `ControlVariateCorrector`; `project` must be the Euclidean projection on a convex set.
        A solve that reaches no minimum in `max_iterations`, as is usual for a network, warns.
        """
        rows: dict[str, Any] = {"data": data, "weights": weights, "clusters": clusters}
        problem = Problem(
            model, loss, parameters=parameters, forward=forward, weight_decay=weight_decay, **rows
        )
        setting = Setting(problem, project, max_iterations)
        with problem.session():
            try:
                found, notes = self._analyse(setting), []
            except UnsupportedError as error:
                if self.strength is None:
                    raise
                found, notes = None, [f"The gain was not assessed. {error}"]
            strength = found.strength if found and self.strength is None else self.strength
            theta = setting.task.projected(self._solution(setting, strength or 0.0))
            if found and found.risk_ratio > 1 + max(SMALLEST_GAIN, found.standard_error):
                notes.append(
                    f"This shift is predicted to raise the excess risk, to {found.risk_ratio:.3g} "
                    "times the plain minimum's."
                )
            if not setting.converged:
                notes.append(
                    f"{type(self).__name__} stopped short of a minimum. Raise max_iterations, or "
                    "select fewer `parameters`."
                )
                warnings.warn(notes[-1], EOPlusWarning, stacklevel=2)
            findings = replace(self._findings(setting, found), notes=tuple(notes))
        estimate = Estimate(theta, findings, found.adjustment if found else None, _NO_COVARIANCE)
        return Correction(Snapshot.of(problem), estimate)

    def first_order(
        self,
        model: nn.Module,
        loss: Loss,
        data: Any,
        *,
        parameters: Selection = None,
        forward: Forward | None = None,
        weight_decay: float = 0.0,
        project: Projection | None = None,
        weights: RowFunction | None = None,
        clusters: RowFunction | None = None,
        max_iterations: int = _MAX_ITERATIONS,
    ) -> FirstOrder:
        """Return M, H(λ) and the verdict on a first-order gain, without solving at any λ.

        With no `strength`, this finds the best one. The arguments are those of `fit`.
        """
        rows: dict[str, Any] = {"data": data, "weights": weights, "clusters": clusters}
        problem = Problem(
            model, loss, parameters=parameters, forward=forward, weight_decay=weight_decay, **rows
        )
        setting = Setting(problem, project, max_iterations)
        with problem.session():
            return self._analyse(setting)

    @abstractmethod
    def _solve(self, setting: Setting, strength: float) -> Tensor:
        """Return the solution for a positive strength."""

    @abstractmethod
    def _expand(self, local: Local) -> Expansion:
        """Return the first-order form."""

    def _analyse(self, setting: Setting) -> FirstOrder:
        local = setting.local
        return analyse(type(self).__name__, local, self._expand(local), self.strength)

    def _solution(self, setting: Setting, strength: float) -> Tensor:
        if strength > 0:
            return self._solve(setting, strength)
        setting.converged &= setting.plain.converged
        if strength == 0:
            return setting.plain.theta
        positive = self._solve(setting, -strength) if setting.converged else None
        if positive is None or not setting.converged:
            raise SolverError(
                "A negative strength reflects one minimum in another, and they were not reached. "
                "Raise max_iterations, or select fewer `parameters`, such as 'last_layer'."
            )
        return 2 * setting.plain.theta - positive

    def _findings(self, setting: Setting, found: FirstOrder | None) -> Findings:
        name, strength = type(self).__name__, found.strength if found else self.strength
        method = name + ("" if strength is None else f" at strength {strength:.3g}")
        count = setting.problem.rows.count
        if found is None:
            return Findings("no_gain", math.nan, math.nan, count, method, guarded=False)
        worthwhile = found.verdict == "improves" and found.risk_ratio < 1 - SMALLEST_GAIN
        plausible = found.verdict != "contradicted"
        gain = 1 - found.risk_ratio
        report = SourceReport(name, status(plausible, worthwhile), found.p_value, gain)
        return Findings(
            found.verdict if worthwhile or not plausible else "no_gain",
            found.risk_ratio,
            found.p_value,
            count,
            method,
            (report,),
            guarded=False,
            unconverged=setting.unconverged(),
        )
