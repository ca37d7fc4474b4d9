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
from torch_eoplus.moments.terms import RowObjective, Term
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.derivatives.linearization import Linearization

WeightedTerms = Sequence[tuple[float, Term]]

_ROUNDING = 1e-9
"""The variance, for a unit mean square, below which a gap between two means is float32's."""


class SketchedTerm:
    """A term's gradient in the curvature's coordinates.

    Attributes:
        sketch: On the labelled rows, shape (rows, r).
        effective: The same, with the error that θ̂ passes on to it: the paper's M̃.
        mean: Of the whole gradient, unlabelled part included, shape (r,).
        reference: The sampling covariance of the unlabelled part, shape (r, r).
        lacking: What the unlabelled rows add to the labelled part's covariance, if they vary more.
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
        spare = _SpareRows.of(term, curvature, tested)
        self.mean = rows.mean(self.sketch) + spare.mean[:size]
        self.reference = spare.covariance[:size, :size]
        rows = rows.paced_by(tested)
        covariance = rows.sampling_covariance(tested - _response_to_theta(probe, curvature))
        # Few rows often miss a long tail, and then understate the very error that it causes.
        lacking = spare.row_covariance / rows.count - covariance
        lacking *= lacking.diagonal()[:size].sum() > 0
        self.lacking = lacking[:size, :size]
        covariance = covariance + lacking + spare.covariance
        evidence = Evidence(rows.mean(tested) + spare.mean, covariance, rows.effective_count)
        columns = torch.arange(tested.shape[1], device=tested.device)
        # A false claim most often shows in the overall level, where a test has the most power.
        p_values = [evidence[part].p_value() for part in columns.tensor_split([size])]
        self.p_value = combined_p_value([*p_values, *spare.input_p_values])


@dataclass(frozen=True)
class _SpareRows:
    """A term's sketch and slopes on unlabelled rows; zeros if it has none.

    Attributes:
        mean: Over those rows.
        covariance: Of that mean.
        row_covariance: Of one row.
        input_p_values: The test that their inputs look like the labelled ones, if it is made.
    """

    mean: Tensor
    covariance: Tensor
    row_covariance: Tensor
    input_p_values: tuple[float, ...] = ()

    @classmethod
    def of(cls, term: Term, curvature: LocalCurvature, like: Tensor) -> "_SpareRows":
        if term.reference is None:
            zeros = like.new_zeros(like.shape[1], like.shape[1])
            return cls(zeros[0], zeros, zeros)
        problem, objective = term.reference
        at, rows = Linearization(problem, curvature.at.theta), problem.rows
        slopes, responses = objective.slopes(at.outputs), at.push(curvature.directions)
        values = torch.cat([slopes.along(responses, rows), slopes.total], dim=1)
        # A network may gain from other inputs all the same, and validation rows tell if it does.
        tests = (_same_inputs(curvature, responses, rows),) if curvature.exact else ()
        return cls(
            rows.mean(values),
            rows.sampling_covariance(values),
            _row_covariance(values, rows),
            tests,
        )


def _same_inputs(curvature: LocalCurvature, responses: Tensor, spare: Rows) -> float:
    """Test that the first output's mean derivative, for a linear model the input, is the same.

    Another population shows there long before it shows in a teacher's gradients.
    """
    own, other = (one[:, :, 0].T.double() for one in (curvature.responses, responses))
    rows, spare = curvature.rows.paced_by(own), spare.paced_by(other)
    covariance = rows.sampling_covariance(own) + spare.sampling_covariance(other)
    # The second part covers a rare category that one sample is short of, and rounding.
    lacking = _row_covariance(other, spare) / rows.count - rows.sampling_covariance(own)
    values, vectors = torch.linalg.eigh(lacking)
    floor = _ROUNDING * rows.mean(own.square()).mean()
    covariance = covariance + vectors * values.clamp(min=floor) @ vectors.T
    units = min(rows.effective_count, spare.effective_count)
    return Evidence(rows.mean(own) - spare.mean(other), covariance, units).p_value()


def _row_covariance(values: Tensor, rows: Rows) -> Tensor:
    centred = rows.centred(values)
    return rows.cross_moment(centred, centred)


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
