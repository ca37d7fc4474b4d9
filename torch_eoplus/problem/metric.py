"""The curvature of each row's loss in that row's output: the middle of a Gauss-Newton matrix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eoplus.errors import LimitError
from torch_eoplus.problem.losses import RowLoss
from torch_eoplus.problem.rows import Rows
from torch_eoplus.problem.smoothing import has_kinks, kernel_curvature

MOST_METRIC_ELEMENTS = 2**28


@dataclass(frozen=True)
class OutputMetric:
    """One positive semi-definite k × k matrix a row, held by a root: Hᵢ = LᵢLᵢᵀ.

    Attributes:
        scale: Shape (rows, k). Alone, Lᵢ = diag(scaleᵢ).
        unit: For a softmax, √probabilities, shape (rows, classes, positions). Then
            Lᵢ = diag(scaleᵢ)·(I − uuᵀ) at each position, with no k × k matrix.
        factor: Otherwise shape (rows, k, k), and Lᵢ = diag(scaleᵢ)·factorᵢ.
        smoothed: Whether the loss has kinks, so that this is a kernel estimate.
    """

    scale: Tensor
    unit: Tensor | None = None
    factor: Tensor | None = None
    smoothed: bool = False

    def __getitem__(self, rows: slice | Tensor) -> "OutputMetric":
        unit = None if self.unit is None else self.unit[rows]
        factor = None if self.factor is None else self.factor[rows]
        return OutputMetric(self.scale[rows], unit, factor, self.smoothed)

    def weighted(self, weights: Tensor) -> "OutputMetric":
        """Return the metric with row i's matrix multiplied by `weights[i]`, which is ≥ 0."""
        scale = self.scale * weights.sqrt().to(self.scale)[:, None]
        return OutputMetric(scale, self.unit, self.factor, self.smoothed)

    def __call__(self, vectors: Tensor) -> Tensor:
        """Return Hᵢvᵢ for vectors of shape (..., rows, k)."""
        return self.root(self.root_transposed(vectors))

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


def loss_metric(loss: RowLoss, outputs: Tensor, targets: Tensor, rows: Rows) -> OutputMetric:
    """Return the loss's curvature at `outputs`, which have the model's own shape.

    For a model that ends in a log-softmax or a sigmoid, this is the matrix that makes Gauss-Newton
    the same as for its logits. Negative curvature of a non-convex loss counts as zero.
    """
    flat = outputs.reshape(len(outputs), -1)
    if loss.family == "probability":
        weight = loss.option("weight")
        weight = torch.ones_like(outputs) * (1 if weight is None else weight.to(outputs))
        variance = (flat * (1 - flat)).clamp(min=torch.finfo(flat.dtype).eps)
        return OutputMetric((weight.reshape(flat.shape) / variance / flat.shape[1]).sqrt())
    if loss.family == "logits":
        return _softmax_metric(loss, outputs, targets)
    if has_kinks(loss, outputs, targets, rows):
        if _are_log_probabilities(outputs, rows):
            mass = -loss.slopes(outputs, targets).sum(1, keepdim=True)
            return OutputMetric((mass * outputs.exp()).clamp(min=0).sqrt().reshape(flat.shape))
        return OutputMetric(kernel_curvature(loss, outputs, targets, rows).sqrt(), smoothed=True)
    return _differentiated_metric(loss, outputs, targets)


def _softmax_metric(loss: RowLoss, outputs: Tensor, targets: Tensor) -> OutputMetric:
    """Return mass·(diag(p) − ppᵀ); class weights and `ignore_index` only change the mass."""
    probabilities = outputs.double().softmax(1).reshape(len(outputs), outputs.shape[1], -1)
    # The slope is mass·p − c with c fixed, so two choices of p reveal the mass.
    certain = torch.zeros_like(outputs)
    certain[:, 0] = 100
    mass = (loss.slopes(certain, targets) - loss.slopes(-certain, targets))[:, :1].clamp(min=0)
    scale = (mass.reshape(len(outputs), 1, -1) * probabilities).sqrt()
    return OutputMetric(scale.flatten(1), unit=probabilities.sqrt())


def _are_log_probabilities(outputs: Tensor, rows: Rows) -> bool:
    if outputs.ndim < 2 or outputs.shape[1] < 2:
        return False
    return float(rows.mean(outputs.logsumexp(1).abs()).max()) < 1e-4


def _differentiated_metric(loss: RowLoss, outputs: Tensor, targets: Tensor) -> OutputMetric:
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
        return OutputMetric(diagonal.clamp(min=0).sqrt())
    if flat.numel() * width > MOST_METRIC_ELEMENTS:
        raise LimitError(
            f"This loss couples a row's {width} outputs, so its curvature takes "
            f"{flat.numel() * width:,} numbers; the limit is {MOST_METRIC_ELEMENTS:,}. "
            "Use curvature='hessian', or a loss of torch.nn such as CrossEntropyLoss."
        )
    basis = torch.eye(width, dtype=flat.dtype, device=flat.device)
    values, vectors = torch.linalg.eigh(torch.stack([product(e) for e in basis], dim=1))
    noise = values[:, -1:] * width * torch.finfo(flat.dtype).eps
    values = torch.where(values > noise.abs(), values, 0)
    return OutputMetric(torch.ones_like(flat), factor=vectors * values.sqrt()[:, None])
