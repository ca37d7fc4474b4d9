"""Whether θ̂ + H(λ)·M̄ has less excess risk than θ̂, and at which λ, without solving for it.

With g a row's gradient and A the curvature, M = G − B·A⁻¹g:

    Method       G                 B                   H(λ)
    Reweighting  (w − 1)·g/s       (A(λ) − A)/s        −s·A(λ)⁻¹
    A penalty    Its gradient      Its Hessian         −λ·(A + λB)⁻¹
    Shrinkage    θ₀                I − 2θ₀θ₀ᵀ/‖θ₀‖²    −λ/‖θ₀‖²
    GMM          Side information  Its Jacobian        The last columns of −(DᵀCD)⁻¹DᵀC

Here s = √λ, or λ for CVaR; A(λ) is the robust curvature; and D = [A; B].
"""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from scipy import optimize, special
from torch import Tensor

from torch_eoplus.baselines.local import Local
from torch_eoplus.errors import UnsupportedError
from torch_eoplus.findings import Verdict
from torch_eoplus.fit.guard import REJECTION_LEVEL
from torch_eoplus.methods.evidence import Evidence
from torch_eoplus.methods.moment_fit import Gain

_SMALLEST_GAIN = 1e-3
"""A smaller gain may be the rounding of a form that is exactly neutral, with no standard error."""
_SKEW_ALLOWANCE = 10
"""Times √(parameters / rows), added to the normal quantile: the scores rest on high moments."""
_STRENGTH_PRECISION = 0.05
"""The gain is flat near its best strength, which is therefore found only to this share."""


@dataclass(frozen=True)
class FirstOrder:
    """A baseline as θ̂ + H(λ)·M̄, and what that implies. `print` explains it.

    Attributes:
        name: The baseline.
        strength: λ, as given or else the best one; zero if none gains. None for `GMM`.
        verdict: "improves" if the gain stands out from its sampling error, however small it is;
            "contradicted" if the data reject E[M] = 0, so that the method is biased; or "no_gain".
        risk_ratio: The predicted excess risk relative to the plain minimum's, with the bias if
            the verdict is "contradicted".
        standard_error: Of `risk_ratio`, without that bias.
        p_value: The test of E[M] = 0.
        moment: M, shape (rows, m), with the effect of estimating θ included.
        adjustment: H(λ), shape (parameters, m).
        shift: H(λ)·M̄ by parameter name, plus the step from θ̂ to the plain minimum.
    """

    name: str
    strength: float | None
    verdict: Verdict
    risk_ratio: float
    standard_error: float
    p_value: float
    moment: Tensor = field(repr=False)
    adjustment: Tensor = field(repr=False)
    shift: dict[str, Tensor] = field(repr=False)

    def __str__(self) -> str:
        where = f" at strength {self.strength:.3g}" if self.strength else ""
        ratio = f"{self.risk_ratio:.3f} ± {self.standard_error:.3f}"
        if self.verdict == "contradicted":
            text = (
                "The method moves the population's optimum. Its bias stays as rows are added, so "
                "only a strength that shrinks with them can help, and to second order."
            )
        elif self.verdict == "improves":
            text = f"Excess risk falls to {ratio} of the plain fit's."
        elif self.strength == 0:
            text = "No strength gives a gain that stands out from sampling error."
        else:
            text = f"Excess risk would be {ratio} of the plain fit's."
        text += f" The test of no bias gives p = {self.p_value:.2g}."
        body = textwrap.fill(text, 96, initial_indent="  ", subsequent_indent="  ")
        return f"{self.name}{where}: {self.verdict}\n{body}"


@dataclass(frozen=True)
class Expansion:
    """A baseline's first-order form for positive strengths.

    Attributes:
        form: `(λ, shares, A) -> (M's own part, B, H)`, where Mᵢ = ownᵢ + B·IFᵢ and A is the plain
            curvature. It is differentiable in the last two, and refuses too extreme a λ.
        strengths: Increasing values of λ that span its useful range.
        reference: The covariance of the error in what M is compared with.
        valid_if_unbiased: False if the form breaks down just where E[M] = 0.
        wary: Whether the search for a strength counts the bias that the data suggest. A fixed
            anchor otherwise gets all the weight whenever the test narrowly passes it.
    """

    form: Callable[[float, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
    strengths: Sequence[float]
    reference: Tensor | None = None
    valid_if_unbiased: bool = True
    wary: bool = False


class Prediction:
    """The first-order form at ±λ. A negative strength reflects the shift, so M serves both."""

    def __init__(self, local: Local, expansion: Expansion, magnitude: float) -> None:
        self.local, self.magnitude = local, magnitude
        self._shares = local.rows.shares.clone().requires_grad_()
        curvature = local.curvature(self._shares)
        self._own, jacobian, self.adjustment = expansion.form(magnitude, self._shares, curvature)
        errors = local.errors(curvature)
        self.moment = self._own + errors @ jacobian.T
        whiten = local.dense.matrix @ local.basis.T
        self._response = response = self.adjustment.T @ whiten
        self._before, self._change = errors @ whiten, self.moment @ response
        reference = expansion.reference
        self._imported = response.T @ (0 * response if reference is None else reference @ response)
        self._noise = self._variance(self._before)

    def gain(self, sign: float) -> Gain:
        """Return the ratio of excess risks if E[M] = 0, with its standard error."""
        variance = self._variance(self._before + sign * self._change) + self._imported.trace()
        ratio = variance / self._noise
        influence = torch.autograd.grad(ratio, self._shares, retain_graph=True)[0]
        error = self.local.rows.sampling_variance(influence[:, None]).sqrt()
        return Gain(float(ratio.detach()), float(error))

    def bias(self) -> float:
        """Return the excess risk that E[M] adds, relative to the plain minimum's."""
        rows, change = self.local.rows, self._change.detach()
        square = rows.mean(change).square().sum() - rows.sampling_variance(change).sum()
        return max(float(square / self._noise.detach()), 0.0)

    @cached_property
    def p_value(self) -> float:
        """The test of E[M] = 0, in the directions that H acts on."""
        rows, response, change = self.local.rows, self._response.detach(), self._change.detach()
        covariance = rows.sampling_covariance(change) + self._imported.detach()
        # A constant M must be rejected, and one whose two parts cancel up to rounding must not.
        size = rows.mean((self._own.detach() @ response).square()).sum()
        floor = torch.finfo(self.local.at.theta.dtype).eps * size
        values, vectors = torch.linalg.eigh(covariance)
        mean = rows.mean(change) @ vectors
        kept = values + mean.square() > floor / rows.effective_count * 100
        if not bool(kept.any()):
            return 1.0
        return Evidence(mean[kept], (values[kept] + floor).diag(), rows.effective_count).p_value()

    def _variance(self, values: Tensor) -> Tensor:
        rows = self.local.rows
        values = rows.centred(values)
        if rows.clusters is None:
            return (self._shares * rows.shares) @ values.square().sum(1)
        sums = rows.cluster_sums(values) / rows.effective_count
        return self._shares @ (values * sums).sum(1)


def analyse(name: str, local: Local, expansion: Expansion, strength: float | None) -> FirstOrder:
    """Judge the given strength, or find the best one."""
    if strength is None:
        prediction, sign, significant = _search(local, expansion)
        gain = prediction.gain(sign)
    else:
        prediction = Prediction(local, expansion, abs(strength) or expansion.strengths[0])
        sign = math.copysign(bool(strength), strength)
        gain = prediction.gain(sign)
        # At the best strength, the gain has half the standard score that it has at small ones.
        significant = 1 - gain.ratio > gain.error * _critical_score(local) / 2
    verdict: Verdict = "no_gain"
    if prediction.p_value < REJECTION_LEVEL:
        verdict, gain = "contradicted", Gain(gain.ratio + abs(sign) * prediction.bias(), gain.error)
    elif significant and 1 - gain.ratio > _SMALLEST_GAIN and expansion.valid_if_unbiased:
        verdict = "improves"
    if strength is None and verdict != "improves":
        sign, gain = 0.0, Gain()
    moment, adjustment = prediction.moment.detach(), sign * prediction.adjustment.detach()
    problem = local.problem
    shift = local.theta - problem.theta + adjustment @ local.rows.mean(moment)
    return FirstOrder(
        name,
        sign * prediction.magnitude,
        verdict,
        gain.ratio,
        gain.error,
        prediction.p_value,
        moment,
        adjustment,
        problem.space.unflatten(shift.to(problem.theta.dtype)),
    )


def _search(local: Local, expansion: Expansion) -> tuple[Prediction, float, bool]:
    """Return the best strength's prediction and sign, and whether any gain is significant."""
    gains: dict[float, Gain] = {}
    costs: dict[float, float] = {}

    def cost(prediction: Prediction, gain: Gain) -> float:
        return gain.ratio + gain.error + (prediction.bias() if expansion.wary else 0)

    def cost_at(magnitude: float, sign: float) -> float:
        try:
            prediction = Prediction(local, expansion, magnitude)
        except UnsupportedError:
            return max(costs.values())
        return cost(prediction, prediction.gain(sign))

    for magnitude in expansion.strengths:
        try:
            prediction = Prediction(local, expansion, magnitude)
        except UnsupportedError:
            if not gains and magnitude == expansion.strengths[-1]:
                raise
            continue
        for sign in (1.0, -1.0):
            gains[sign * magnitude] = prediction.gain(sign)
            costs[sign * magnitude] = cost(prediction, gains[sign * magnitude])
    best = min(costs, key=costs.__getitem__)
    sign, magnitude = math.copysign(1, best), abs(best)
    # Scores are for the gain in precision, 1 / ratio − 1: a ratio that is low by chance has a
    # low standard error too.
    scores = [(1 - gain.ratio) * gain.ratio / max(gain.error, 1e-9) for gain in gains.values()]
    significant = max(scores) > _critical_score(local)
    tried = [strength for strength in gains if strength > 0]
    index = tried.index(magnitude)
    if significant and 0 < index < len(tried) - 1:
        refined = optimize.minimize_scalar(
            cost_at,
            args=(sign,),
            bounds=(tried[index - 1], tried[index + 1]),
            options={"xatol": _STRENGTH_PRECISION * min(magnitude, tried[index + 1] - magnitude)},
        )
        magnitude = float(refined.x) if refined.fun < costs[best] else magnitude
    return Prediction(local, expansion, magnitude), sign, significant


def _critical_score(local: Local) -> float:
    allowance = _SKEW_ALLOWANCE * math.sqrt(len(local.basis) / local.rows.effective_count)
    return float(-special.ndtri(REJECTION_LEVEL / 2)) + allowance
