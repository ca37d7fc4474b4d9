"""The pooled adjustment H = h·A⁻¹: one number h for each term, by the paper's own criterion.

A full H for gradient-shaped moments has p² entries, and estimating them costs more than it gains
unless rows far outnumber p².
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from torch_eoplus.methods.evidence import Evidence, combined_p_value
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.methods.moment_fit import Gain
from torch_eoplus.methods.spare_rows import SpareRows, at_least
from torch_eoplus.moments.terms import RowObjective, Term
from torch_eoplus.problem.derivatives.row_gradients import RowGradients

WeightedTerms = Sequence[tuple[float, Term]]


class SketchedTerm:
    """A term's gradient in the curvature's coordinates.

    Attributes:
        sketch: On the labelled rows, shape (rows, r).
        effective: The same, with the error that θ̂ passes on to it: the paper's M̃.
        mean: Of the whole gradient, unlabelled part included, shape (r,).
        reference: The sampling covariance of the unlabelled part, shape (r, r).
        lacking: What the labelled part's covariance lacks, by the spare rows or the claim itself.
        p_value: The test that the gradient has mean zero.
    """

    def __init__(self, term: Term, curvature: LocalCurvature) -> None:
        self.term = term
        rows, at = curvature.rows, curvature.at
        objective = term.on(at.problem)
        self.sketch = curvature.sketch(objective.slopes(at.outputs))
        size = self.sketch.shape[1]
        self.effective = self.sketch - _response_to_theta(objective, curvature)[:, :size]
        probe = term.probe or objective
        slopes = probe.slopes(at.outputs)
        tested = torch.cat([curvature.sketch(slopes), slopes.total], dim=1)
        spare = SpareRows.of(term, curvature, tested)
        self.mean = rows.mean(self.sketch) + spare.mean[:size]
        self.reference = spare.covariance[:size, :size]
        rows = rows.paced_by(tested)
        covariance = rows.sampling_covariance(tested - _response_to_theta(probe, curvature))
        # Few rows often miss a long tail or a rare event, and understate the error that it causes.
        floor = (spare.row_covariance + _claimed_covariance(term, curvature)) / rows.count
        lacking = (floor - covariance)[:size, :size]
        self.lacking = lacking * (lacking.trace() > 0)
        mean, p_values = rows.mean(tested) + spare.mean, []
        # A false claim most often shows in the overall level, where a test has the most power.
        for part in (slice(size), slice(size, None)):
            own = covariance[part, part]
            own = at_least(own, floor[part, part]) if floor.any() else own
            total = own + spare.covariance[part, part]
            p_values.append(Evidence(mean[part], total, rows.effective_count).p_value())
        self.p_value = combined_p_value([*p_values, *spare.input_p_values])


@dataclass(frozen=True)
class PooledFit:
    """Terms with their coefficients h.

    Attributes:
        parts: The terms in the curvature's coordinates.
        coefficients: One h for each.
        reference: The covariance that unlabelled rows add to the estimate, shape (r, r).
        spread: The covariance of the shift if the claims are true, shape (r, r).
        seen: The squared size of the shift.
    """

    parts: Sequence[SketchedTerm]
    coefficients: Sequence[float]
    gain: Gain
    reference: Tensor
    spread: Tensor
    seen: float

    @property
    def latest_cut(self) -> float | None:
        """The earliest that any term in use asks of the guard; None is its ordinary rule."""
        cuts = [term.latest_cut for _, term in self.terms()]
        return None if None in cuts else min(filter(None, cuts), default=None)

    def terms(self, scale: float = 1.0) -> WeightedTerms:
        """Return the terms with their coefficients times `scale`, leaving out those at zero."""
        pairs = zip(self.coefficients, self.parts, strict=True)
        return [(scale * h, part.term) for h, part in pairs if scale * h != 0]


def fit_pooled(
    parts: Sequence[SketchedTerm], curvature: LocalCurvature, clip: float | None
) -> PooledFit:
    """Choose the h that minimise the variance of the corrected gradient, in the risk's norm."""
    rows, own = curvature.rows, curvature.own_sketch
    stack = torch.stack([own, *(part.sketch for part in parts)])
    traces = rows.sampling_traces(stack).cpu().numpy()
    quadratic = traces[1:, 1:] + np.diag([float(part.reference.trace()) for part in parts])
    bounds = np.array([part.term.bounds for part in parts]).reshape(-1, 2).T
    bounds = bounds if clip is None else bounds.clip(-clip, clip)
    coefficients = _bounded_minimum(quadratic, traces[0, 1:], bounds).tolist()
    shift, effective = 0 * own, 0 * own
    mean, reference = 0 * own[0], own.new_zeros(own.shape[1], own.shape[1])
    lacking = 0 * reference
    for h, part in zip(coefficients, parts, strict=True):
        shift, mean = shift + h * part.sketch, mean + h * part.mean
        effective = effective + h * part.effective
        reference, lacking = reference + h**2 * part.reference, lacking + h**2 * part.lacking
    bread = _inverse_curvature(zip(coefficients, parts, strict=True), curvature)
    mean, effective, reference = mean @ bread, effective @ bread, bread @ reference @ bread
    ratio, error = rows.variance_ratio((own + shift) @ bread, own)
    ratio *= 1 + sum(h * part.term.optimism for h, part in zip(coefficients, parts, strict=True))
    ratio += float(reference.trace()) / curvature.noise if curvature.noise > 0 else 0
    spread = rows.sampling_covariance(effective) + reference + bread @ lacking @ bread
    return PooledFit(parts, coefficients, Gain(ratio, error), reference, spread, float(mean @ mean))


def _claimed_covariance(term: Term, curvature: LocalCurvature) -> Tensor | float:
    """Return the covariance of one row's sketch and slopes, where the claim fixes it."""
    if term.null_slopes is None:
        return 0.0
    values = torch.cat([curvature.sketch(RowGradients(term.null_slopes)), term.null_slopes], dim=1)
    return curvature.rows.cross_moment(values, values)


def _inverse_curvature(
    parts: Iterable[tuple[float, SketchedTerm]], curvature: LocalCurvature
) -> Tensor:
    """Return what turns the corrected gradient into a shift, in the sketch's coordinates.

    It is the identity unless a term reweights the rows, and random probes cannot give it.
    """
    matrix = curvature.own_sketch.new_ones(curvature.own_sketch.shape[1]).diag()
    for h, part in parts:
        if part.term.reweights and curvature.exact:
            extra = part.term.on(curvature.problem).curvatures(curvature.at.outputs)
            matrix = matrix if extra is None else matrix + h * curvature.whitened(extra)
    return torch.linalg.pinv(matrix, hermitian=True)


def _response_to_theta(objective: RowObjective, curvature: LocalCurvature) -> Tensor:
    """Return J·A⁻¹gᵢ for the objective's sketch and slopes, shape (rows, r + k).

    J is zero unless the noise's spread changes with the input, and random probes cannot give it.
    """
    at, own = curvature.at, curvature.own_sketch
    curvatures = objective.curvatures(at.outputs) if curvature.exact else None
    if curvatures is None:
        return own.new_zeros(len(own), own.shape[1] + at.width)
    levels = curvature.rows.mean((curvature.responses * curvatures).transpose(0, 1))
    return own @ torch.cat([curvature.whitened(curvatures), levels], dim=1)


def _bounded_minimum(quadratic: np.ndarray, linear: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Minimise hᵀQh + 2hᵀb within bounds of shape (2, terms)."""
    solution = np.zeros_like(linear)
    live = np.diag(quadratic) > 0
    if live.any():
        size = np.sqrt(np.diag(quadratic)[live])
        scaled = quadratic[np.ix_(live, live)] / size / size[:, None]
        root = np.linalg.cholesky(scaled + 1e-10 * np.eye(len(size)))
        target = -np.linalg.solve(root, linear[live] / size)
        length = np.linalg.norm(target) or 1.0
        limits = tuple(bounds[:, live] * size / length)
        solution[live] = lsq_linear(root.T, target / length, limits, "bvls").x * length / size
    return solution
