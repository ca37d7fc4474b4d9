"""The whole fit."""

from dataclasses import replace

from torch_eoplus.findings import Estimate
from torch_eoplus.fit.acceptance import accept, checked
from torch_eoplus.fit.guard import review_moments, review_terms
from torch_eoplus.fit.mismatch import find_mismatch
from torch_eoplus.fit.report import refusal, report
from torch_eoplus.fit.selection import select_moments
from torch_eoplus.fit.start import starting_point
from torch_eoplus.fit.task import Task
from torch_eoplus.methods.base import Method


def correct(task: Task, method: Method) -> Estimate:
    """Return Π(θ̂ + Ĥ·M̄) and what is known of it, leaving the model as it is."""
    shaped, explicit = method.split(task.sources, task.problem)
    stepper = starting_point(task, method.options, shaped)  # Identified or flexible, decided once.
    if cause := find_mismatch(stepper):
        return refusal(stepper, cause)

    # Claims shaped like a gradient become terms of the loss, with Ĥ = h·A⁻¹.
    terms = review_terms(shaped, stepper.curvature, method.options.clip, task.guard)
    descent = stepper.minimise(terms)

    # The others are fitted against the corrected gradient, so that no gain counts twice.
    estimator = method.estimator(descent.point, task.constraint)
    chosen = select_moments(explicit, estimator, task.guard, method.options)
    moments = review_moments(chosen, estimator, task.guard)
    proposal = stepper.add_shift(descent, moments)

    accepted = accept(checked(proposal, stepper), task)  # Real losses, projection, validation.
    return report(stepper, estimator, terms, moments, accepted)


def correct_unconstrained_first(task: Task, method: Method) -> Estimate:
    """Ignore a constraint that does not bind, since under one the fit takes a single step."""
    constraint = task.constraint
    if constraint and method.options.ignores_slack and constraint.is_slack(task.problem.theta):
        free = correct(replace(task, constraint=None), method)
        if constraint(free.theta).equal(free.theta):
            return free
    return correct(task, method)
