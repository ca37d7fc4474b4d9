"""Each baseline on a linear model, solved by SciPy or statsmodels from another formulation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import statsmodels.api as sm
import torch
from scipy import optimize, special
from statsmodels.sandbox.regression import gmm
from torch import Tensor, nn

import torch_eoplus as eo
from torch_eoplus import baselines

Array = np.ndarray
LOSSES = {"OLS": nn.MSELoss(), "LAD": nn.L1Loss()}
ANCHOR = np.array([0.5, 1.5, -1.0])
WEIGHTING = np.diag([1.0, 2.0, 0.5, 0.05, 0.02, 0.1])


def linear(coefficients: Array, dtype: torch.dtype = torch.float64) -> nn.Linear:
    """Return the model with these coefficients and no intercept."""
    model = nn.Linear(len(coefficients), 1, bias=False, dtype=dtype, device="cpu")
    model.weight.data = torch.tensor(coefficients, dtype=dtype, device="cpu")[None]
    return model


def shift_of(result: eo.Correction | baselines.FirstOrder) -> Array:
    """Return the shift as one vector."""
    return torch.cat([value.flatten() for value in result.shift.values()]).double().numpy()


def regression(rows: int, seed: int, skewed: bool = True) -> tuple[Array, Array, Array]:
    """Return a constant and two features, their targets, and the least-squares coefficients."""
    rng = np.random.default_rng(seed)
    inputs = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2)) * [1, 3]])
    noise = rng.exponential(size=rows) - 1 if skewed else rng.triangular(-2, 0, 2, rows)
    targets = inputs @ [1.0, 2.0, -0.2] + noise
    return inputs, targets, np.linalg.lstsq(inputs, targets)[0]


def epigraph(
    objective: Callable[[Array, Array, float], float],
    inputs: Array,
    targets: Array,
    loss: str,
    bounds: Callable[[Array, Array, float], Array] = lambda theta, tops, extra: np.array([extra]),
    *,
    simplex: bool = False,
) -> Array:
    """Minimise objective(θ, tops, extra) with SLSQP, where tops ≥ the losses and bounds ≥ 0."""
    size = inputs.shape[1]

    def split(point: Array) -> tuple[Array, Array, float]:
        return point[:size], point[size:-1], point[-1]

    def slack(point: Array) -> Array:
        theta, tops, extra = split(point)
        errors = targets - inputs @ theta
        sides = [tops - errors**2] if loss == "OLS" else [tops - errors, tops + errors]
        return np.concatenate([*sides, bounds(theta, tops, extra), theta[: size * simplex]])

    constraints = [{"type": "ineq", "fun": slack}]
    constraints += [{"type": "eq", "fun": lambda point: point[:size].sum() - 1}] * simplex
    theta = np.linalg.lstsq(inputs, targets)[0]
    start = np.concatenate([theta, (targets - inputs @ theta) ** 2 + 1, [1.0]])
    options = {"ftol": 1e-14, "maxiter": 1000}
    result = optimize.minimize(
        lambda point: objective(*split(point)),
        start,
        method="SLSQP",
        constraints=constraints,
        options=options,
    )
    return result.x[:size]


def chi_square(radius: float, inputs: Array, targets: Array, loss: str, **more: bool) -> Array:
    """Solve the dual, min η + √(1 + λ)·‖(ℓ − η)₊‖."""

    def dual(_: Array, tops: Array, level: float) -> float:
        return level + math.sqrt((1 + radius) * np.mean((tops - level) ** 2))

    return epigraph(dual, inputs, targets, loss, lambda _, tops, level: tops - level, **more)


def kullback_leibler(radius: float, inputs: Array, targets: Array, loss: str) -> Array:
    """Solve the dual, min α·λ + α·log mean(exp(ℓ / α))."""

    def dual(_: Array, tops: Array, heat: float) -> float:
        return heat * (radius + special.logsumexp(tops / heat) - math.log(len(tops)))

    return epigraph(dual, inputs, targets, loss, lambda _, tops, heat: np.array([heat - 1e-2]))


def cvar(share: float, inputs: Array, targets: Array, loss: str) -> Array:
    """Solve Rockafellar and Uryasev's program."""

    def program(_: Array, tops: Array, level: float) -> float:
        return level + np.mean(tops - level) / (1 - share)

    return epigraph(program, inputs, targets, loss, lambda _, tops, level: tops - level)


def wasserstein(radius: float, inputs: Array, targets: Array, loss: str) -> Array:
    """Order 2 in the 1-norm, where ‖∂ℓ/∂row‖∞ is the loss's slope times max(‖θ‖∞, 1)."""

    def program(theta: Array, tops: Array, largest: float) -> float:
        slope = 2 * math.sqrt(np.mean((targets - inputs @ theta) ** 2)) if loss == "OLS" else 1
        return tops.mean() + radius * slope * largest

    return epigraph(
        program, inputs, targets, loss, lambda theta, _, top: top - np.r_[theta, -theta, 1]
    )


def transfer(factor: float, inputs: Array, targets: Array, loss: str) -> Array:
    """Add the squared distance from `ANCHOR`."""

    def program(theta: Array, tops: Array, _: float) -> float:
        return tops.mean() + factor * np.sum((theta - ANCHOR) ** 2)

    return epigraph(program, inputs, targets, loss)


def elastic_net(factor: float, lasso: bool, inputs: Array, targets: Array, _: str) -> Array:
    """Ridge or lasso from statsmodels, which halves the loss and the ridge penalty."""
    alpha = factor / 2 if lasso else factor
    model = sm.OLS(targets, inputs)
    return model.fit_regularized(alpha=alpha, L1_wt=float(lasso), maxiter=500).params


def james_stein(amount: float, inputs: Array, targets: Array, _: str) -> Array:
    """Shrink statsmodels' least squares."""
    theta = sm.OLS(targets, inputs).fit().params
    return theta * (1 - amount / (theta @ theta))


def cubes(model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
    """The paper's M₁ = x·e³."""
    return batch[0] * (batch[1][:, None] - model(batch[0])) ** 3


def method_of_moments(weighting: Array | None, inputs: Array, targets: Array, _: str) -> Array:
    """Statsmodels' GMM on the gradient and `cubes`; two-step if no weighting is given."""

    class Stacked(gmm.GMM):
        def momcond(self, theta: Array) -> Array:
            errors = (targets - inputs @ theta)[:, None]
            return np.hstack([-2 * inputs * errors, inputs * errors**3])

    model = Stacked(targets, inputs, None, k_moms=6, k_params=3)
    start = np.linalg.lstsq(inputs, targets)[0]
    if weighting is None:
        weighting = np.linalg.inv(np.cov(model.momcond(start).T))
    options = {"xtol": 1e-9, "ftol": 1e-15, "maxiter": 5000, "maxfun": 5000, "disp": False}
    return model.fitgmm(start, weighting, optim_method="nm", optim_args=options)


@dataclass(frozen=True)
class Case:
    """A baseline, and `(inputs, targets, loss) -> θ` that solves the same problem."""

    baseline: baselines.Baseline
    reference: Callable[[Array, Array, str], Array]
    solver: str = "SciPy"
    losses: tuple[str, ...] = ("OLS",)

    def distance(self, loss: str, dtype: torch.dtype, expected: Array, seed: int) -> float:
        """Return the largest difference in a coefficient from the reference's `expected`."""
        inputs, targets, start = regression(ROWS, seed)
        correction = self.baseline.fit(linear(start, dtype), LOSSES[loss], (inputs, targets))
        return float(np.abs(start + shift_of(correction) - expected).max())


ROWS = 41
_BOTH = {"losses": ("OLS", "LAD")}
CASES = {
    "χ²-DRO, λ = 0.1": Case(baselines.ChiSquareDRO(0.1), partial(chi_square, 0.1), **_BOTH),
    "χ²-DRO, λ = 4": Case(baselines.ChiSquareDRO(4), partial(chi_square, 4), **_BOTH),
    "KL-DRO": Case(baselines.KLDRO(0.3), partial(kullback_leibler, 0.3), **_BOTH),
    "CVaR": Case(baselines.CVaR(0.6), partial(cvar, 0.6), **_BOTH),
    "Wasserstein": Case(baselines.WassersteinDRO(0.2), partial(wasserstein, 0.2), **_BOTH),
    "Transfer": Case(
        baselines.Transfer(0.3, anchor={"weight": ANCHOR[None]}), partial(transfer, 0.3), **_BOTH
    ),
    "Ridge": Case(baselines.Regularization(0.3), partial(elastic_net, 0.3, False), "statsmodels"),
    "Lasso": Case(
        baselines.Regularization(1.5, penalty=lambda model: model.weight.abs().sum()),
        partial(elastic_net, 1.5, True),
        "statsmodels",
    ),
    "Shrinkage": Case(baselines.Shrinkage(0.4), partial(james_stein, 0.4), "statsmodels"),
    "GMM, two-step": Case(baselines.GMM(cubes), partial(method_of_moments, None), "statsmodels"),
    "GMM, given C": Case(
        baselines.GMM(cubes, weighting=WEIGHTING),
        partial(method_of_moments, WEIGHTING),
        "statsmodels",
    ),
}
