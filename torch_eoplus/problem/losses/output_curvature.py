"""The curvature of each row's loss in that row's output: the middle of a Gauss-Newton matrix."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eoplus.errors import LimitError
from torch_eoplus.problem.data.rows import Rows
from torch_eoplus.problem.losses.kinks import Kernel, LossSurface
from torch_eoplus.problem.losses.row_loss import RowLoss
from torch_eoplus.problem.losses.wide_roots import Product, WideRoot, wide_root

MOST_METRIC_ELEMENTS = 2**28

_WIDEST_DENSE = 256
"""Beyond this many outputs a row, a k × k matrix for each is the last resort."""


@dataclass(frozen=True)
class OutputCurvature:
    """One positive semi-definite k × k matrix a row, held by a root: Hᵢ = LᵢLᵢᵀ.

    Attributes:
        scale: Shape (rows, k). Alone, Lᵢ = diag(scaleᵢ).
        unit: For a softmax, √probabilities, shape (rows, ..., classes, positions). Then
            Lᵢ = diag(scaleᵢ)·(I − uuᵀ) at each position, with no k × k matrix.
        factor: Otherwise shape (rows, k, k), and Lᵢ = diag(scaleᵢ)·factorᵢ.
        smoothed: Whether the loss has kinks, so that this is a kernel estimate.
        kernel: How that estimate was smoothed. Only the curvature of all the rows has it.
        negative: The curvatures below zero that were left out, shape (rows, k), likewise.
        wide: In place of `factor`, for very many outputs.
    """

    scale: Tensor
    unit: Tensor | None = None
    factor: Tensor | None = None
    smoothed: bool = False
    kernel: Kernel | None = None
    negative: Tensor | None = None
    wide: WideRoot | None = None

    def __getitem__(self, rows: slice | Tensor) -> "OutputCurvature":
        unit = None if self.unit is None else self.unit[rows]
        factor = None if self.factor is None else self.factor[rows]
        wide = None if self.wide is None else self.wide[rows]
        return OutputCurvature(self.scale[rows], unit, factor, self.smoothed, wide=wide)

    def weighted(self, weights: Tensor) -> "OutputCurvature":
        """Return the curvature with row i's matrix multiplied by `weights[i]`, which is ≥ 0."""
        scale = self.scale * weights.sqrt().to(self.scale)[:, None]
        return OutputCurvature(scale, self.unit, self.factor, self.smoothed, wide=self.wide)

    def __call__(self, vectors: Tensor) -> Tensor:
        """Return Hᵢvᵢ for vectors of shape (..., rows, k)."""
        return self.root(self.root_transposed(vectors))

    def diagonal(self) -> Tensor:
        """Return the diagonal of each Hᵢ, shape (rows, k)."""
        if self.wide is not None:
            return self.scale.square() * self.wide.diagonal()
        if self.factor is not None:
            return self.scale.square() * self.factor.square().sum(2)
        return self.scale.square() * (1 if self.unit is None else 1 - self.unit.flatten(1).square())

    def root(self, vectors: Tensor) -> Tensor:
        """Return Lᵢvᵢ."""
        return self._mix(vectors, transposed=False) * self.scale.to(vectors.dtype)

    def root_transposed(self, vectors: Tensor) -> Tensor:
        """Return Lᵢᵀvᵢ."""
        return self._mix(vectors * self.scale.to(vectors.dtype), transposed=True)

    def _mix(self, vectors: Tensor, *, transposed: bool) -> Tensor:
        if self.wide is not None:
            return self.wide.apply(vectors, transposed=transposed)
        if self.factor is not None:
            equation = "nba,...nb->...na" if transposed else "nab,...nb->...na"
            return torch.einsum(equation, self.factor.to(vectors.dtype), vectors)
        if self.unit is None:
            return vectors
        unit = self.unit.to(vectors.dtype)
        grouped = vectors.unflatten(-1, unit.shape[1:])
        return (grouped - unit * (unit * grouped).sum(-2, keepdim=True)).reshape(vectors.shape)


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
    for axis in () if bool(rows.mean(diagonal).any()) else _class_axes(outputs):
        if float(rows.mean(outputs.logsumexp(axis).abs()).max()) < 1e-4:  # Log-probabilities.
            mass = -loss.slopes(outputs, targets).sum(axis, keepdim=True)
            return OutputCurvature((mass * outputs.exp()).clamp(min=0).sqrt().reshape(flat.shape))
    surface = LossSurface(loss, outputs, targets, rows)
    kinks = surface.kinks(diagonal)
    if kinks == "none":
        return smooth
    if kinks == "elsewhere":
        _check_size(flat)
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


def _class_axes(outputs: Tensor) -> list[int]:
    """Return the axes that could hold classes: the second, as torch has it, and the last."""
    axes = sorted({1, outputs.ndim - 1}) if outputs.ndim > 1 else []
    return [axis for axis in axes if outputs.shape[axis] > 1]


def _product_of(loss: RowLoss, outputs: Tensor, targets: Tensor) -> Product:
    """Multiply by each row's Hessian, through differences where autograd cannot, as for CTC."""
    shape, point = (len(outputs), outputs[0].numel()), outputs.detach().requires_grad_()
    with torch.enable_grad():
        slopes = loss.slopes(point, targets).reshape(shape)

    def exact(direction: Tensor) -> Tensor:
        if not slopes.requires_grad:
            return torch.zeros_like(slopes)
        found = torch.autograd.grad(
            slopes, point, direction.expand(shape), True, materialize_grads=True
        )
        return found[0].reshape(shape)

    def difference(direction: Tensor) -> Tensor:
        step = torch.finfo(outputs.dtype).eps ** (1 / 3)
        move = step * direction.reshape(outputs.shape[1:])
        rise = loss.slopes(outputs + move, targets) - loss.slopes(outputs - move, targets)
        return rise.reshape(shape) / (2 * step)

    if loss.family is not None:
        return exact
    try:
        exact(outputs.new_ones(shape[1]))
    except RuntimeError:
        return difference
    # The backward pass of an autograd.Function may hide its second derivative with no error.
    return difference if loss.has_custom_backward(outputs, targets) else exact


def _as_softmax(outputs: Tensor, axis: int, product: Product) -> OutputCurvature | None:
    """Return the curvature if it is a cross-entropy's over `axis`, whatever the loss is called."""
    chances, steps = outputs.softmax(axis), torch.arange(outputs[0].numel(), device=outputs.device)
    pairs = []
    for probe in (steps.mul(2.4).cos().to(outputs), steps.mul(1.7).sin().to(outputs)):
        move = probe.reshape(outputs.shape[1:])
        unit_mass = chances * (move - (chances * move).sum(axis, keepdim=True))
        pairs.append((product(probe).reshape(outputs.shape), unit_mass))
    found, form = (torch.stack(column) for column in zip(*pairs, strict=True))
    over = (0, axis + 1)
    mass = (found * form).sum(over, keepdim=True) / form.square().sum(over, keepdim=True)
    mass = mass.nan_to_num(0, 0, 0).clamp(min=0)
    gaps, sizes = (x.square().sum(0).flatten(1).sum(1) for x in (found - mass * form, found))
    if not bool((gaps <= 1e-7 * (sizes + sizes.mean())).all()):
        return None
    unit = chances.double().sqrt().reshape(*outputs.shape[: axis + 1], -1)
    return OutputCurvature((mass[0] * chances).double().sqrt().flatten(1), unit=unit)


def _differentiated_curvature(loss: RowLoss, outputs: Tensor, targets: Tensor) -> OutputCurvature:
    flat = outputs.reshape(len(outputs), -1)
    width, product = flat.shape[1], _product_of(loss, outputs, targets)
    diagonal = product(flat.new_ones(width))
    probe = torch.linspace(1, 2, width, dtype=flat.dtype, device=flat.device).square()
    elementwise = width == 1 or loss.family == "elementwise"
    if elementwise or torch.allclose(product(probe), diagonal * probe, rtol=1e-5, atol=0):
        return OutputCurvature(diagonal.clamp(min=0).sqrt(), negative=diagonal.clamp(max=0))
    for axis in _class_axes(outputs):
        if softmax := _as_softmax(outputs, axis, product):
            return softmax
    if width > _WIDEST_DENSE or flat.numel() * width > MOST_METRIC_ELEMENTS:
        wide = wide_root(
            lambda rows: _product_of(loss, outputs[rows], targets[rows]),
            outputs,
            MOST_METRIC_ELEMENTS,
        )
        if wide is not None:
            return OutputCurvature(torch.ones_like(flat), wide=wide)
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
            "Use fewer rows, curvature='hessian', or a loss of torch.nn such as CrossEntropyLoss."
        )
