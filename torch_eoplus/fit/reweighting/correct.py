"""The whole fit of a biased sample. θ̂ + Ĥ·M̄ is its first-order term."""

from collections.abc import Sequence
from dataclasses import replace

from torch_eoplus.errors import InputError, UnsupportedError
from torch_eoplus.findings import Estimate
from torch_eoplus.fit.guard import review_terms
from torch_eoplus.fit.mismatch import find_mismatch
from torch_eoplus.fit.newton import moment_context
from torch_eoplus.fit.report import refusal
from torch_eoplus.fit.reweighting.balance import balance, fault
from torch_eoplus.fit.reweighting.claims import Claims
from torch_eoplus.fit.reweighting.follow import damped_fit, smoothed, weighted_minimum
from torch_eoplus.fit.reweighting.options import BiasedSample
from torch_eoplus.fit.reweighting.report import Followed, report
from torch_eoplus.fit.reweighting.tilt import Tilt, reweighted, tilt
from torch_eoplus.fit.start import starting_point, stepper_at
from torch_eoplus.fit.stepper import Stepper
from torch_eoplus.fit.task import Task
from torch_eoplus.methods.analytic import Analytic
from torch_eoplus.methods.base import Method
from torch_eoplus.methods.local_curvature import DampedCurvature, DenseCurvature, LocalCurvature
from torch_eoplus.moments.base import Moment, SideInformation
from torch_eoplus.moments.family import MomentFamily
from torch_eoplus.moments.terms import GradientShaped
from torch_eoplus.problem.derivatives.linearization import Linearization

_ROUNDS, _SETTLED = 10, 1e-6
"""A claim that depends on θ is balanced again at each new minimum, until the weights stay."""


def correct_biased(task: Task, method: Method, sample: BiasedSample) -> Estimate:
    """Return the θ that fits the population which the side information describes."""
    shaped, explicit = _split(task.sources, method)
    start = starting_point(replace(task, constraint=None), method.options)
    if cause := find_mismatch(replace(start, task=task)):
        return refusal(start, cause)

    context = moment_context(start.curvature)
    moments = [source.moment(context) for source in explicit]
    weights, minimum = _balanced(start, moments, sample)
    held_out = None
    if task.validation is not None:  # Balanced by themselves, so they may be biased or not.
        claims = Claims.held_out(moments, task.validation, (minimum or start.curvature).at.theta)
        held_out = (
            task.validation,
            tilt(claims, replace(sample, ridge=BiasedSample.ridge)).factors,
        )
    theta = minimum.at.theta if minimum else damped_fit(start, weights.factors, held_out)

    population = reweighted(task.problem, weights.factors)
    followed = Followed(theta, population, held_out and reweighted(*held_out), minimum)
    if minimum is None and followed.validation is not None:
        theta, optimism = smoothed(start, theta, population, followed.validation)
        followed = replace(followed, theta=theta, optimism=optimism)
    if shaped:  # These hold in the population, for which the rows now stand.
        followed = _with_terms(followed, shaped, start)
    return report(task, start, weights, followed)


def _split(
    sources: Sequence[SideInformation], method: Method
) -> tuple[list[GradientShaped], list[SideInformation]]:
    """Return the claims that are shaped like a gradient, and those that set the weights."""
    if not isinstance(method, Analytic) or any(isinstance(s, MomentFamily) for s in sources):
        raise UnsupportedError(
            "A biased sample is reweighted, so there is no Ĥ to bootstrap, fix or select for. "
            "Use method=Analytic(), and list the claims without a MomentFamily."
        )
    shaped = [source for source in sources if isinstance(source, GradientShaped)]
    explicit = [source for source in sources if source not in shaped]
    if shaped and not explicit:
        raise InputError(
            f"{shaped[0].name} does not say how the sample differs from the population. Add a "
            'KnownMean, KnownShares or AuxiliaryMean, or use sample="random".'
        )
    return shaped, explicit


def _balanced(
    start: Stepper[LocalCurvature], moments: Sequence[Moment], sample: BiasedSample
) -> tuple[Tilt, DenseCurvature | None]:
    """Return the weights, and for an identified model the minimum that they lead to."""
    problem, curvature, earlier = start.task.problem, start.curvature, None
    for _ in range(_ROUNDS):
        weights = tilt(Claims.at(moments, curvature, problem), sample)
        if cause := fault(weights, balance(weights)):
            raise InputError(cause)
        population = reweighted(problem, weights.factors)
        minimum = weighted_minimum(start, population, curvature.at.theta)
        if minimum is None or all(moment.cells is not None for moment in moments):
            break
        shares = population.rows.shares
        if earlier is not None and problem.ranks.sum((shares - earlier).abs().sum()) < _SETTLED:
            break
        curvature, earlier = minimum, shares
    return weights, minimum


def _with_terms(
    followed: Followed, shaped: Sequence[GradientShaped], start: Stepper[LocalCurvature]
) -> Followed:
    options, guard = start.options, start.task.guard
    curvature: LocalCurvature = followed.minimum or DampedCurvature(
        Linearization(followed.population, followed.theta), options.solves
    )
    terms = review_terms(shaped, curvature, options.clip, guard)
    descent = stepper_at(
        Task(followed.population, shaped, guard=guard), options, curvature
    ).minimise(terms)
    return replace(followed, theta=descent.theta, objective=terms.objective, reports=terms.reports)
