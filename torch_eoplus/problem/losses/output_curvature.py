"""The curvature of each row's loss in that row's output: the middle of a Gauss-Newton matrix."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eoplus.errors import LimitError
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.losses.kinks import Kernel, LossSurface
from torch_eoplus.problem.losses.row_loss import RowLoss

MOST_METRIC_ELEMENTS = 2**28


@dataclass(frozen=True)
class OutputCurvature:
    """One positive semi-definite k × k matrix a row, held by a root: Hᵢ = LᵢLᵢᵀ.

    Attributes:
        scale: Shape (rows, k). Alone, Lᵢ = diag(scaleᵢ).
        unit: For a softmax, √probabilities, shape (rows, classes, positions). Then
            Lᵢ = diag(scaleᵢ)·(I − uuᵀ) at each position, with no k × k matrix.
        factor: Otherwise shape (rows, k, k), and Lᵢ = diag(scaleᵢ)·factorᵢ.
        smoothed: Whether the loss has kinks, so that this is a kernel estimate.
        kernel: How that estimate was smoothed. Only the curvature of all the rows has it.
        negative: The curvatures below zero that were left out, shape (rows, k), likewise.
    """

    scale: Tensor
    unit: Tensor | None = None
    factor: Tensor | None = None
    smoothed: bool = False
    kernel: Kernel | None = None
    negative: Tensor | None = None

    def __getitem__(self, rows: slice | Tensor) -> "OutputCurvature":
        unit = None if self.unit is None else self.unit[rows]
        factor = None if self.factor is None else self.factor[rows]
        return OutputCurvature(self.scale[rows], unit, factor, self.smoothed)

    def weighted(self, weights: Tensor) -> "OutputCurvature":
        """Return the curvature with row i's matrix multiplied by `weights[i]`, which is ≥ 0."""
        scale = self.scale * weights.sqrt().to(self.scale)[:, None]
        return OutputCurvature(scale, self.unit, self.factor, self.smoothed)

    def __call__(self, vectors: Tensor) -> Tensor:
        """Return Hᵢvᵢ for vectors of shape (..., rows, k)."""
        return self.root(self.root_transposed(vectors))

    def diagonal(self) -> Tensor:
        """Return the diagonal of each Hᵢ, shape (rows, k)."""
        if self.factor is not None:
            return self.scale.square() * self.factor.square().sum(2)
        return self.scale.square() * (1 if self.unit is None else 1 - self.unit.flatten(1).square())

    def root(self, vectors: Tensor) -> Tensor:
        """Return Lᵢvᵢ."""
        return self._mix(vectors, "nab,...nb->...na") * self.scale.to(vectors.dtype)

    def root_transposed(self, vectors: Tensor) -> Tensor:
        """Return Lᵢᵀvᵢ."""
        return self._mix(vectors * self.scale.to(vectors.dtype), "nba,...nb->...na")

    def _mix(self, vectors: Tensor, equation: str) -> Tensor:
        if self.factor is not None:
            return torch.einsum(equation, self.factor.to(vectors.dtype), vectors)
        if self.unit is None:
            return vectors
        unit = self.unit.to(vectors.dtype)
        grouped = vectors.unflatten(-1, unit.shape[1:])
        return (grouped - unit * (unit * grouped).sum(-2, keepdim=True)).flatten(-2)


def loss_curvature(
    loss: RowLoss, outputs: Tensor, targets: Tensor, rows: Rows, parameters: int = 1
) -> OutputCurvature:
    """Return the loss's curvature at `outputs`, which have the model's own shape.

    For a model that ends in a log-softmax or a sigmoid, this is the matrix that makes Gauss-Newton
    the same as for its logits. Negative curvature of a non-convex loss counts as zero. The
    number of `parameters` sets how far a kernel estimate is pooled over the rows.
    """
    flat = outputs.reshape(len(outputs), -1)
    if loss.is_squared:
        return OutputCurvature(torch.full_like(flat, (2 / flat.shape[1]) ** 0.5))
    if loss.family == "probability":
        weight = loss.option("weight")
        weight = torch.ones_like(outputs) * (1 if weight is None else weight.to(outputs))
        variance = (flat * (1 - flat)).clamp(min=torch.finfo(flat.dtype).eps)
        return OutputCurvature((weight.reshape(flat.shape) / variance / flat.shape[1]).sqrt())
    if loss.family == "logits":
        return _softmax_curvature(loss, outputs, targets)
    smooth = _differentiated_curvature(loss, outputs, targets)
    diagonal = smooth.diagonal()
    if _are_log_probabilities(outputs, rows) and not bool(rows.mean(diagonal).any()):
        mass = -loss.slopes(outputs, targets).sum(1, keepdim=True)
        return OutputCurvature((mass * outputs.exp()).clamp(min=0).sqrt().reshape(flat.shape))
    surface = LossSurface(loss, outputs, targets, rows)
    kinks = surface.kinks(diagonal)
    if kinks == "none":
        return smooth
    if kinks == "at_target":
        kernel = surface.residual_kernel(parameters)
    else:
        kernel = surface.searched_kernel(parameters)
    if kinks == "elsewhere" and flat.shape[1] > 1:
        return replace(_coupled_curvature(surface, kernel, smooth), smoothed=True, kernel=kernel)
    own = surface.derivative(kernel.bandwidth) / kernel.bandwidth
    # What autograd sees in every row needs no pooling; what it sees in a few is part of the kink.
    steady = diagonal.double().minimum(own).clamp(min=0) * (rows.mean(diagonal > 0) > 0.5)
    curvature = steady + kernel.pooled(own - steady, rows)
    return OutputCurvature(curvature.clamp(min=0).sqrt(), smoothed=True, kernel=kernel)


def _coupled_curvature(
    surface: LossSurface, kernel: Kernel, smooth: OutputCurvature
) -> OutputCurvature:
    """Add the kinks of a loss that mixes a row's outputs, such as a portfolio's shortfall.

    Moving output j across a kink changes the slopes by a multiple of the kink's normal. The outer
    products of those normals, weighted by entry j, sum to the curvature and keep it semi-definite.
    """
    bandwidth, like = kernel.bandwidth, smooth.scale.double()
    _check_size(like)
    total = like.new_zeros(*like.shape, len(bandwidth))
    hidden = torch.zeros_like(total)
    for index, move in enumerate(bandwidth.diag()):
        # In units of the bandwidths, so that no output dominates through its units.
        total[:, index] = smooth(move.expand_as(like)) * bandwidth
        normal = surface.derivative(move) * bandwidth - total[:, index]
        weight = normal[:, index].clamp(min=0) / normal.square().sum(1).clamp(min=1e-300)
        hidden += weight[:, None, None] * normal[:, :, None] * normal[:, None]
    factor = _root(total + kernel.pooled(hidden, surface.rows))
    return OutputCurvature(torch.ones_like(like) / bandwidth, factor=factor)


def _softmax_curvature(loss: RowLoss, outputs: Tensor, targets: Tensor) -> OutputCurvature:
    """Return mass·(diag(p) − ppᵀ); class weights and `ignore_index` only change the mass."""
    probabilities = outputs.double().softmax(1).reshape(len(outputs), outputs.shape[1], -1)
    # The slope is mass·p − c with c fixed, so two choices of p reveal the mass.
    certain = torch.zeros_like(outputs)
    certain[:, 0] = 100
    mass = (loss.slopes(certain, targets) - loss.slopes(-certain, targets))[:, :1].clamp(min=0)
    scale = (mass.reshape(len(outputs), 1, -1) * probabilities).sqrt()
    return OutputCurvature(scale.flatten(1), unit=probabilities.sqrt())


def _are_log_probabilities(outputs: Tensor, rows: Rows) -> bool:
    if outputs.ndim < 2 or outputs.shape[1] < 2:
        return False
    return float(rows.mean(outputs.logsumexp(1).abs()).max()) < 1e-4


def _differentiated_curvature(loss: RowLoss, outputs: Tensor, targets: Tensor) -> OutputCurvature:
    flat = outputs.reshape(len(outputs), -1)
    width = flat.shape[1]
    pull = torch.func.vjp(lambda output: loss.slopes(output, targets), outputs)[1]

    def product(direction: Tensor) -> Tensor:
        result: Tensor = pull(direction.expand_as(flat).reshape(outputs.shape))[0]
        return result.reshape(flat.shape)

    diagonal = product(flat.new_ones(width))
    probe = torch.linspace(1, 2, width, dtype=flat.dtype, device=flat.device).square()
    elementwise = width == 1 or loss.family == "elementwise"
    if elementwise or torch.allclose(product(probe), diagonal * probe, rtol=1e-5, atol=0):
        return OutputCurvature(diagonal.clamp(min=0).sqrt(), negative=diagonal.clamp(max=0))
    _check_size(flat)
    basis = torch.eye(width, dtype=flat.dtype, device=flat.device)
    matrices = torch.stack([product(e) for e in basis], dim=1)
    return OutputCurvature(torch.ones_like(flat), factor=_root(matrices))


def _root(matrices: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrices)
    noise = values[:, -1:] * values.shape[1] * torch.finfo(values.dtype).eps
    return vectors * torch.where(values > noise.abs(), values, 0).sqrt()[:, None]


def _check_size(flat: Tensor) -> None:
    width = flat.shape[1]
    if flat.numel() * width > MOST_METRIC_ELEMENTS:
        raise LimitError(
            f"This loss couples a row's {width} outputs, so its curvature takes "
            f"{flat.numel() * width:,} numbers; the limit is {MOST_METRIC_ELEMENTS:,}. "
            "Use curvature='hessian', or a loss of torch.nn such as CrossEntropyLoss."
        )
