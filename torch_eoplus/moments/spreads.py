"""Learning how the size of the noise changes with some features, by projection pursuit.

The log of the spread is a sum of curves, each along one direction in the features. A curve is
added only where it stands out from chance, so even noise gives a constant.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_BINS = 32
"""Curves are compared on this many groups of rows, and have their knots among them."""
_KNOTS = (2, 3, 5, 9)
"""From a line to a wave. A single step is tried too."""
_MOST_CURVES = 8
"""Later ones are too small to change a weighted fit."""
_PRICE = 2.0
"""Akaike's, for each number that a curve or its direction takes from the rows."""
_LARGEST_ERROR = 3.0
"""A size counts as at most this far above its spread, so that outliers do not draw curves."""
_TAIL = 0.005
"""Features and spreads are cut at this quantile, beyond which nothing was learned."""
_NEWTON_STEPS, _RIDGE = 3, 2.0
"""For the joint fit after each new curve. The ridge is worth two rows with no change."""
_SLOPE_SPAN = 0.15
"""A curve's slope is taken over this many standard deviations each way, so a step has one too."""
_FEWEST_ROWS = 40
"""Fewer cannot tell a spread from chance."""


@dataclass(frozen=True)
class _Curve:
    """A broken line in direction·z + bend·mean(z²)."""

    direction: Array
    bend: float
    knots: Array
    may_turn: bool

    def basis(self, z: Array, offset: float = 0.0) -> Array:
        places = z @ self.direction + self.bend * np.mean(z**2, axis=1)
        return _ramps(places + offset, self.knots)


@dataclass(frozen=True)
class Spread:
    """The log of the noise's spread, up to a constant, as a function of (rows, d) features."""

    limits: Array
    centre: Array
    scale: Array
    curves: tuple[_Curve, ...] = ()
    coefficients: Array = field(default_factory=lambda: np.zeros(0))
    lowest: float = -math.inf

    @classmethod
    def learn(cls, features: Array, sizes: Array) -> Self:
        """Fit the residuals' sizes, shape (rows,), by a gamma likelihood with a log link."""
        if len(sizes) < _FEWEST_ROWS or not sizes.any():
            return cls(*np.zeros((3, 0)))
        limits = np.quantile(features, [_TAIL, 1 - _TAIL], axis=0)
        cut = features.clip(*limits)
        spread = cls(limits, cut.mean(0), np.where(limits[1] > limits[0], cut.std(0), np.inf))
        z, sizes = spread._standardised(features), sizes / sizes.mean()
        search, design = _Search(z), np.ones((len(z), 1))
        coefficients = _refitted(design, sizes, np.zeros(1))
        for _ in range(_MOST_CURVES):
            curve = search.best(_errors(sizes, design @ coefficients))
            if curve is None:
                break
            if curve.may_turn:
                curve = search.turned(curve, design @ coefficients, sizes)
            spread = replace(spread, curves=(*spread.curves, curve))
            design = np.hstack([design, curve.basis(z)])
            start = np.append(coefficients, np.zeros(len(curve.knots) - 1))
            coefficients = _refitted(design, sizes, start)
        fitted = design[:, 1:] @ coefficients[1:]
        return replace(spread, coefficients=coefficients[1:], lowest=np.quantile(fitted, _TAIL))

    def __call__(self, features: Array) -> Array:
        """Return shape (rows,)."""
        if not self.curves:
            return np.zeros(len(features))
        z = self._standardised(features)
        fitted: Array = np.hstack([curve.basis(z) for curve in self.curves]) @ self.coefficients
        return fitted.clip(min=self.lowest)

    def _standardised(self, features: Array) -> Array:
        return (features.clip(*self.limits) - self.centre) / self.scale


class _Search:
    """Finds the curve that best explains some errors, along the features or new directions."""

    def __init__(self, z: Array) -> None:
        values, vectors = np.linalg.eigh(z.T @ z / len(z))
        kept = values > 1e-6
        self.z, self.whitening = z, vectors[:, kept] / np.sqrt(values[kept])
        self.white = z @ self.whitening
        self.axes = _Candidates(np.column_stack([z, np.mean(z**2, axis=1)]))

    def best(self, errors: Array) -> _Curve | None:
        """Return None if no curve is worth its price."""
        width, rank = self.whitening.shape
        if rank == 0 or not errors.std() > 0:
            return None
        errors = (errors - errors.mean()) / errors.std()
        # The errors' slope finds a trend, and their Hessian a valley or a ridge.
        vectors = np.linalg.eigh(self.white.T @ (self.white * errors[:, None]))[1]
        slope = self.white.T @ errors
        found = self.whitening @ np.column_stack([slope, vectors[:, 0], vectors[:, -1]])
        gains, knots = self.axes.best(errors)
        new_gains, new_knots = _Candidates(self.z @ found).best(errors)
        # By chance alone a slope explains about `rank`, and an extreme eigenvector twice that.
        new_gains -= _PRICE * (rank - 1) * np.array([1, 2, 2])
        gains, knots = np.append(gains, new_gains), knots + new_knots
        index = int(gains.argmax())
        if gains[index] <= _PRICE * math.log(len(gains)):
            return None
        directions = np.column_stack([np.eye(width, width + 1), found])
        return _Curve(directions[:, index], float(index == width), knots[index], index > width)

    def turned(self, curve: _Curve, logs: Array, sizes: Array) -> _Curve:
        """Improve a curve's direction by Gauss-Newton steps, on top of the spreads so far."""
        left, coefficients = sizes * np.exp(-logs), np.zeros(len(curve.knots))
        for _ in range(_NEWTON_STEPS):
            design = np.column_stack([np.ones(len(left)), curve.basis(self.z)])
            coefficients = _refitted(design, left, coefficients)
            step = _SLOPE_SPAN * float(np.std(self.z @ curve.direction))
            rise = (curve.basis(self.z, step) - curve.basis(self.z, -step)) @ coefficients[1:]
            turns = self.white * (rise / (2 * _SLOPE_SPAN))[:, None]
            start = np.append(coefficients, np.zeros(turns.shape[1]))
            # In units of the direction's own length, so that the ridge treats all curves alike.
            turn = _refitted(np.hstack([design, turns]), left, start, 1)
            change = self.whitening @ turn[len(coefficients) :] * step / _SLOPE_SPAN
            curve = replace(curve, direction=curve.direction + change)
        return curve


class _Candidates:
    """Columns along which to fit a curve, with the rows grouped by their order in each."""

    def __init__(self, columns: Array) -> None:
        rows, count = columns.shape
        ordered = np.sort(columns, axis=0)
        self.edges = ordered[np.arange(1, _BINS) * rows // _BINS].T
        bins = [np.searchsorted(e, c, "right") for e, c in zip(self.edges, columns.T, strict=True)]
        self.bins = (np.stack(bins) + _BINS * np.arange(count)[:, None]).ravel()
        self.counts = self._sums(np.ones(columns.size))
        places = self._sums(columns.T.ravel()) / self.counts.clip(min=1)
        levels = [np.linspace(_TAIL, 1 - _TAIL, size) for size in _KNOTS]
        self.knots = [ordered[(level * rows).astype(int)].T for level in levels]
        self.bases = [self._orthonormal(_ramps(places, knots)) for knots in self.knots]

    def best(self, errors: Array) -> tuple[Array, list[Array]]:
        """Return for each column its best curve's χ² less its price, and that curve's knots."""
        sums = self._sums(np.tile(errors, len(self.edges)))
        gains = [
            np.sum(np.einsum("cb,cbk->ck", sums, basis) ** 2, axis=1) - _PRICE * basis.shape[2]
            for basis in self.bases
        ]
        below = self.counts.cumsum(1)[:, :-1]
        steps = sums.cumsum(1)[:, :-1] ** 2 / (below * (1 - below / len(errors))).clip(min=1)
        table = np.stack([*gains, steps.max(1) - _PRICE * math.log(_BINS)])
        edge = np.take_along_axis(self.edges, steps.argmax(1)[:, None], axis=1)
        knots = [*self.knots, edge - np.array([2e-6, 1e-6])]
        return table.max(0), [np.unique(knots[k][c]) for c, k in enumerate(table.argmax(0))]

    def _sums(self, values: Array) -> Array:
        sums: Array = np.bincount(self.bins, values, len(self.edges) * _BINS).astype(float)
        return sums.reshape(-1, _BINS)

    def _orthonormal(self, basis: Array) -> Array:
        """Return the same span of each column's centred basis, with unit sums of squares."""
        counts = self.counts[:, :, None]
        basis = basis - (counts * basis).sum(1, keepdims=True) / counts.sum(1, keepdims=True)
        values, vectors = np.linalg.eigh(basis.transpose(0, 2, 1) @ (counts * basis))
        whitened: Array = basis @ (
            vectors / np.sqrt(np.where(values > 1e-6, values, np.inf))[:, None]
        )
        return whitened


def _ramps(values: Array, knots: Array) -> Array:
    """Return, along a new last axis, the rise from 0 to 1 between each two knots."""
    lengths = np.diff(knots)[..., None, :]
    rises = (values[..., None] - knots[..., None, :-1]) / np.where(lengths > 0, lengths, np.inf)
    return rises.clip(0, 1)


def _errors(sizes: Array, logs: Array) -> Array:
    errors: Array = np.minimum(sizes * np.exp(-logs) - 1, _LARGEST_ERROR)
    return errors


def _refitted(
    design: Array, sizes: Array, coefficients: Array, steps: int = _NEWTON_STEPS
) -> Array:
    """Take scoring steps, whose matrix does not change under a log link."""
    penalty = _RIDGE * (np.arange(len(coefficients)) > 0)
    inverse = np.linalg.inv(design.T @ design + np.diag(penalty))
    for _ in range(steps):
        gradient = design.T @ _errors(sizes, design @ coefficients) - penalty * coefficients
        coefficients = coefficients + inverse @ gradient
    return coefficients
