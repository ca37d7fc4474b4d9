"""The curvature around one θ: solves with it, and coordinates in which to measure excess risk."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_eoplus.errors import InputError, SolverError
from torch_eoplus.influence.curvature import Curvature, GaussNewton, GivenCurvature, Hessian
from torch_eoplus.influence.inverse import InverseCurvature, truncated_solve
from torch_eoplus.numerics.draws import seeded
from torch_eoplus.numerics.spectrum import Spectrum, matrix_function
from torch_eoplus.problem.data.tables import as_tensor, require_finite
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.derivatives.row_gradients import RowGradients

CurvatureChoice = str | float | Tensor | Callable[[nn.Module], Any]

MOST_EXACT_DIRECTIONS = 256
_MOST_SKETCH_VALUES = 2**27
_HEAVY_PASS = 10**9
"""Rows times parameters beyond which a pass over the data is costly enough to ration."""
_DENSE_PROBES, _PROBES, _HEAVY_PROBES = 32, 8, 4
"""Random directions for traces and tests. Their cost is a solve or a pass each, so few suffice."""
_LANCZOS_STEPS = 10
"""Products that shape a probe. The damping bounds the spectrum, so that few come close."""
_DAMPING_ROWS, _LEAST_DAMPING = 1.5, 3e-4
"""Damping falls as 1 / rows, like the sampling error, until steps would leave the linear range."""
_HEAVY_DAMPING = 1e-2
"""Strong enough that a costly solve ends in a few iterations."""
_PRECISE, _ROUGH = 1e-10, 1e-3
"""The residual of a damped solve: tight where float64 makes it cheap, else below the noise."""
_DECREMENT_SOLVE = (0.1, 10)
"""The tolerance and the iterations for a network's Newton decrement, of which one digit counts."""
_NULL_EIGENVALUE, _NULL_EIGENVALUE_ROUNDED = 1e-12, 1e-6
"""Gauss-Newton is summed in float64, while a Hessian has the rounding of the model's dtype."""
_HIDDEN_UNITS, _LEAST_COLUMN_SCALE = 4, 0.3
"""A first layer this wide is hidden, and no column of it is damped much less than the typical."""


@dataclass(frozen=True)
class SolveOptions:
    """The options of `Analytic` that concern solves."""

    curvature: CurvatureChoice = "gauss_newton"
    damping: float | None = None
    solver: str = "auto"
    tolerance: float | None = None
    max_iterations: int = 1000
    moore_penrose: bool = False

    def curvature_at(self, at: Linearization) -> Curvature:
        """Return the chosen curvature of the mean loss."""
        if isinstance(self.curvature, str):
            # At a kink autograd's Hessian is zero, and the kernel estimate stands in for it.
            exact = self.curvature == "hessian" and not at.output_curvature.smoothed
            return Hessian(at) if exact else GaussNewton(at)
        with at.problem.model.at(at.theta) as module:
            given = self.curvature(module) if callable(self.curvature) else self.curvature
        matrix, size = as_tensor(given, "`curvature`").double(), len(at.theta)
        require_finite(matrix, "`curvature`")
        matrix = matrix.flatten().expand(size).diag() if matrix.numel() in (1, size) else matrix
        if matrix.shape != (size, size) or (matrix - matrix.T).norm() > 1e-5 * matrix.norm():
            raise InputError(
                f"`curvature` has shape {tuple(matrix.shape)} or is not symmetric. Give a number, "
                f"a diagonal or a symmetric {size} × {size} matrix, in the order of the parameters."
            )
        return GivenCurvature(at, matrix)

    def inverse(self, curvature: Curvature, damping: Tensor, tolerance: float) -> InverseCurvature:
        """Return the checked solver, at `tolerance` unless the user set one."""
        return InverseCurvature(
            curvature,
            damping,
            tolerance=self.tolerance or tolerance,
            solver=self.solver,
            max_iterations=self.max_iterations,
        )


class LocalCurvature(ABC):
    """With A the curvature, an error δ in θ costs δᵀAδ / 2, and a gradient g causes δ = −A⁻¹g.

    `directions` are vectors vᵣ with Σ(vᵣ·g)² equal to that δᵀAδ: exactly for a small model, and on
    average for random probes. The rows' gradients along them, the sketch, then give every trace
    and test with no rows-by-parameters matrix.
    """

    exact = False

    def __init__(self, at: Linearization, options: SolveOptions) -> None:
        self.at, self.options = at, options
        self.problem, self.rows = at.problem, at.problem.rows
        self.operator = options.curvature_at(at)

    @abstractmethod
    def solve(self, vectors: Tensor) -> Tensor:
        """Return A⁻¹v, with the damping, for (r, p) vectors, in float64."""

    @abstractmethod
    def product(self, vectors: Tensor) -> Tensor:
        """Return the product that `solve` inverts."""

    @abstractmethod
    def moved_to(self, at: Linearization) -> "LocalCurvature":
        """Return the same kind of curvature at another θ."""

    @property
    @abstractmethod
    def directions(self) -> Tensor:
        """Shape (r, p)."""

    def sizes(self, shifts: Tensor) -> Tensor:
        """Return δᵀAδ′ for each pair of the (m, p) shifts."""
        return shifts @ self.product(shifts).T

    def sketch(self, slopes: RowGradients, at: Linearization | None = None) -> Tensor:
        """Return the gradients along `directions`, shape (rows, r), on these or `at`'s rows."""
        if at is None:
            return slopes.along(self.responses, self.rows)
        return slopes.along(at.push(self.directions), at.problem.rows)

    @cached_property
    def own_sketch(self) -> Tensor:
        """The sketch of the user's loss."""
        return self.sketch(RowGradients(self.at.slopes.double()))

    def whitened(self, curvatures: Tensor) -> Tensor:
        """Return mean(Jᵢᵀ·diag(curvaturesᵢ)·Jᵢ) in the sketch's coordinates, shape (r, r)."""
        return self.at.pull(self.responses * curvatures).double() @ self.directions.double().T

    def coordinates(self, shifts: Tensor) -> Tensor:
        """Return (m, p) shifts in the sketch's coordinates, where θ̂'s error is −mean(sketch)."""
        return self.product(shifts) @ self.directions.double().T

    @cached_property
    def gradient(self) -> Tensor:
        """The gradient of the user's objective."""
        return self.at.pull(self.at.slopes[None])[0] + self.problem.weight_decay * self.at.theta

    @cached_property
    def noise(self) -> float:
        """Twice the excess risk that sampling causes: tr(A⁻¹·Cov(g)) / n."""
        return float(self.rows.sampling_variance(self.own_sketch).sum())

    @cached_property
    def newton_decrement(self) -> float:
        """Twice the training loss that one more step would remove."""
        step = self.rough_solve(self.gradient[None])[0]
        return abs(float(step.double() @ self.gradient.double()))

    @cached_property
    def leverage(self) -> Tensor:
        """Each output's leverage, shape (rows, k)."""
        whitened = self.at.output_curvature.root_transposed(self.responses)
        return whitened.square().sum(0) * self.rows.shares[:, None]

    @cached_property
    def responses(self) -> Tensor:
        """Each output's derivative along `directions`, shape (r, rows, k)."""
        return self.at.push(self.directions)

    def rough_solve(self, vectors: Tensor) -> Tensor:
        """Return `solve` to about one digit, where that is cheaper."""
        return self.solve(vectors)


class DenseCurvature(LocalCurvature):
    """No damping, and a pseudo-inverse: for a model whose rows pin down its parameters.

    Args:
        face: An orthonormal basis of the directions that a constraint leaves free.
    """

    def __init__(
        self, at: Linearization, options: SolveOptions, face: Tensor | None = None
    ) -> None:
        super().__init__(at, options)
        self.face = face
        matrix = self.operator.matrix
        self.matrix = matrix + torch.full_like(matrix[0], self.problem.weight_decay).diag()
        rounded = isinstance(self.operator, Hessian) and at.theta.dtype != torch.float64
        self.spectrum = Spectrum(
            self.matrix if face is None else face @ self.matrix @ face.T,
            _NULL_EIGENVALUE_ROUNDED if rounded else _NULL_EIGENVALUE,
            # The shortest solution. In scaled units, a standardised category that the sample missed
            # would take half of the intercept's shift, magnified on the rows that have it.
            moore_penrose=True,
        )
        self.root = self.spectrum.root if face is None else self.spectrum.root @ face
        values = self.spectrum.rank * self.rows.count * at.width
        self.exact = self.spectrum.rank <= MOST_EXACT_DIRECTIONS and values <= _MOST_SKETCH_VALUES

    @cached_property
    def is_definite(self) -> bool:
        """Whether the curvature has no negative direction."""
        return bool((self.spectrum.signs > 0).all())

    @property
    def smallest_eigenvalue(self) -> float:
        """Of the curvature scaled to a unit diagonal, null directions apart."""
        return float(self.spectrum.values[0]) if self.spectrum.rank else 0.0

    def require_minimum(self) -> None:
        """Refuse negative curvature, with which the shift would run uphill."""
        if not self.is_definite:
            raise SolverError(
                "The curvature is negative in some direction, so the model is not at a minimum. "
                "Use curvature='gauss_newton', or raise `damping`."
            )

    def solve(self, vectors: Tensor) -> Tensor:
        """Return A⁺v for (r, p) vectors."""
        if self.options.solver in ("auto", "cholesky") or self.face is not None:
            return (vectors.double() @ self.root.T * self.spectrum.signs) @ self.root
        return self._iterative(vectors).double()

    def product(self, vectors: Tensor) -> Tensor:
        """Return Av."""
        return vectors.double() @ self.matrix

    def sizes(self, shifts: Tensor) -> Tensor:
        """Return δᵀAδ′, counting negative curvature as positive."""
        whitened = self.product(shifts) @ self.root.T
        return whitened @ whitened.T

    def moved_to(self, at: Linearization) -> "DenseCurvature":
        return DenseCurvature(at, self.options, self.face)

    @cached_property
    def directions(self) -> Tensor:
        """A root of A⁺, or random mixes of it."""
        if self.exact:
            return self.root
        mixes = seeded(torch.randn, _DENSE_PROBES, len(self.root))
        return mixes.to(self.root) @ self.root / _DENSE_PROBES**0.5

    @cached_property
    def _iterative(self) -> InverseCurvature:
        theta = self.at.theta
        precision = torch.finfo(theta.dtype).eps
        diagonal = self.matrix.diagonal()
        jitter = 10 * precision * torch.where(diagonal > 0, diagonal, 1)
        damping = (self.problem.weight_decay + jitter).to(theta)
        return self.options.inverse(self.operator, damping, precision**0.6)


class DampedCurvature(LocalCurvature):
    """For a model that its rows do not pin down, such as a network.

    Attributes:
        units: A curvature scale for each parameter, such that the Gauss-Newton matrix in these
            units has trace 1. Damping in them does not depend on the units of the data.
        damping: What is added to the curvature's diagonal, weight decay included.
    """

    def __init__(self, at: Linearization, options: SolveOptions) -> None:
        super().__init__(at, options)
        self.gauss_newton = GaussNewton(at)
        self.units = self._units()
        self.is_heavy = self.rows.count * len(at.theta) > _HEAVY_PASS
        light = max(_DAMPING_ROWS / self.rows.count, _LEAST_DAMPING)
        self.level = _HEAVY_DAMPING if self.is_heavy else light
        damping = options.damping
        own = self.level * self.units if damping is None else torch.full_like(self.units, damping)
        self.damping = own + self.problem.weight_decay

    def solve(self, vectors: Tensor) -> Tensor:
        """Return (A + damping)⁻¹v for (r, p) vectors."""
        return self._inverse(vectors).double()

    def product(self, vectors: Tensor) -> Tensor:
        """Return (A + damping)·v."""
        return self.operator.product(vectors).double() + self.damping * vectors

    def sizes(self, shifts: Tensor) -> Tensor:
        """Return δᵀAδ′ without the damping, which is no part of the risk."""
        return shifts @ self.gauss_newton.product(shifts).double().T

    def moved_to(self, at: Linearization) -> "DampedCurvature":
        return DampedCurvature(at, self.options)

    @cached_property
    def directions(self) -> Tensor:
        """Random vectors with covariance (A + damping)⁻¹·A·(A + damping)⁻¹.

        They are drawn among the parameters, so they do not depend on the order of the rows.
        """
        count, scale = _HEAVY_PROBES if self.is_heavy else _PROBES, self.damping.rsqrt()
        generator = torch.Generator().manual_seed(0)
        shape = (count, len(scale))
        signs = 2 * torch.randint(2, shape, generator=generator, device="cpu").to(scale) - 1
        probes = matrix_function(
            lambda vectors: scale * self.gauss_newton.product(scale * vectors),
            lambda values: values.clamp(min=0).sqrt() / (values + 1),
            signs,
            steps=_LANCZOS_STEPS,
        )
        return probes * scale / count**0.5

    @cached_property
    def _inverse(self) -> InverseCurvature:
        precise = self.at.theta.dtype == torch.float64 and not self.is_heavy
        return self.options.inverse(self.operator, self.damping, _PRECISE if precise else _ROUGH)

    def rough_solve(self, vectors: Tensor) -> Tensor:
        return truncated_solve(self.gauss_newton, self.damping, vectors, *_DECREMENT_SOLVE)

    def _units(self) -> Tensor:
        """Give each tensor one scale, and each input column of the first its own.

        A scale for every parameter would leave rarely active units almost undamped.
        """
        diagonal = self.gauss_newton.diagonal()
        scales = {}
        space = self.problem.space
        weights = space.unflatten(self.at.theta)
        for index, (name, part) in enumerate(space.unflatten(diagonal).items()):
            is_input = index == 0 and part.ndim == 2
            mean = _input_scales(part, weights[name]) if is_input else part.mean()
            scales[name] = (torch.where(mean > 0, mean, 1) * part.numel() ** 0.5).expand_as(part)
        units = self.problem.space.flatten(scales)
        return units * (diagonal / units).sum().clamp(min=1e-10)


def _input_scales(curvatures: Tensor, weights: Tensor) -> Tensor:
    """Return a curvature scale for each column of the first weight matrix.

    An input that barely varies in training, such as a rare category, would let its weights grow
    at no cost and wreck the rows where it does vary. So a hidden layer's weights may not change
    much more, for their own size, in one column than in the typical one.
    """
    scales, sizes = curvatures.mean(0), weights.square().mean(0)
    if len(weights) >= _HIDDEN_UNITS:
        floor = _LEAST_COLUMN_SCALE * (scales * sizes).median() / sizes
        scales = torch.where(sizes > 0, scales.maximum(floor), scales)
    return torch.where(scales > 0, scales, scales.mean())
