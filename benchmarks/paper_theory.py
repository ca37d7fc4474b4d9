"""The paper's closed-form claims: when χ²-EO+ gains, the constants C_EO, and a general risk."""

import math
from collections import Counter
from typing import Any

import numpy as np
import torch
from scipy import integrate, optimize, special, stats
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import paper_solvers as fast
from benchmarks import report
from benchmarks.paper_references import LOSSES, linear
from torch_eoplus import baselines

NOISES = {
    "uniform": stats.uniform(-1, 2),
    "normal": stats.norm(),
    "Laplace": stats.laplace(),
    "exponential": stats.expon(-1),
    "t₁₀": stats.t(10),
}
PAPER = {"LAD": ("uniform", "normal", "t₁₀"), "OLS": ("uniform", "Laplace", "t₁₀")}
SOLVERS = {"OLS": fast.chi_square_ols, "LAD": fast.chi_square_lad}
COST, PRICE, DEMAND = 1.0, 5.0, stats.norm(10, 3)
BEST_ORDER = DEMAND.ppf(1 - COST / PRICE)


def locations(noise: str, draws: int, rows: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return a constant input, and noise as the targets."""
    targets = torch.from_numpy(NOISES[noise].rvs((draws, rows), random_state=rng))
    return torch.ones_like(targets)[..., None], targets


def excess_risk(loss: str, noise: str, theta: np.ndarray) -> np.ndarray:
    """Return the population's excess risk of a location."""
    if loss == "OLS":
        return theta**2
    grid = NOISES[noise].median() + np.linspace(-3, 3, 60_001)
    risk = integrate.cumulative_trapezoid(2 * NOISES[noise].cdf(grid) - 1, grid, initial=0)
    return np.interp(theta, grid, risk - risk.min())


def condition(loss: str, noise: str) -> float:
    """Return the paper's non-orthogonality term: excess kurtosis, or 1 − 2·E|ε|·f(0)."""
    law = NOISES[noise]
    if loss == "OLS":
        return float(law.stats("k"))
    return 1 - 4 * law.expect(lambda value: value, lb=0) * law.pdf(0)


def advice(loss: str, noise: str, rows: int, draws: int) -> list[tuple[str, float, float]]:
    """Return the library's verdict, strength and predicted ratio on each of some data sets."""
    found = []
    for targets in locations(noise, draws, rows, np.random.default_rng(0))[1]:
        model = eo.Decision(targets.mean() if loss == "OLS" else targets.median())
        one = baselines.ChiSquareDRO().first_order(model, LOSSES[loss], targets)
        found.append((one.verdict, one.strength or 0.0, one.risk_ratio))
    return found


def simulate(loss: str, noise: str, rows: int, draws: int) -> list[float]:
    """Return the λ that is best on `draws` data sets, and its ratio and error on as many others."""
    rng, magnitudes = np.random.default_rng(1), torch.from_numpy(np.geomspace(1e-7, 0.16, 24))
    chunk = 1000 if rows < 1000 else 100

    def risks(magnitudes: Tensor) -> np.ndarray:
        chunks = (locations(noise, chunk, rows, rng) for _ in range(draws // chunk))
        solved = torch.cat([fast.both_signs(SOLVERS[loss], *one, magnitudes) for one in chunks])
        return excess_risk(loss, noise, solved[..., 0].numpy())

    data = locations(noise, 1, 101, rng)
    assert fast.check(SOLVERS[loss], baselines.ChiSquareDRO, LOSSES[loss], data, 0.1) < 1e-5
    best = float(fast.signed(magnitudes)[risks(magnitudes).mean(0).argmin()])
    fresh = risks(magnitudes.new_tensor([abs(best)]))
    return [best, *report.ratio(fresh[:, 2 if best > 0 else 0], fresh[:, 1])]


def best_strength(rows: int) -> float:
    """Return the best λ for least squares under exponential noise, which is negative."""
    data = locations("exponential", 10_000, rows, np.random.default_rng(2))

    def risk(log_magnitude: float) -> float:
        magnitude = data[1].new_tensor([math.exp(log_magnitude)])
        errors = fast.both_signs(fast.chi_square_ols, *data, magnitude)[..., 0]
        # The mean's expected error is known to be zero, which removes most simulation noise.
        return float((errors[:, 0] - errors[:, 1].mean()).square().mean())

    return -math.exp(optimize.minimize_scalar(risk, bounds=(-14, -2), options={"xatol": 0.05}).x)


def newsvendor_risk(order: np.ndarray) -> np.ndarray:
    """Return the expected cost Z of an order."""
    score = (order - DEMAND.mean()) / DEMAND.std()
    leftover = DEMAND.std() * (score * special.ndtr(score) + stats.norm.pdf(score))
    return (COST - PRICE) * order + PRICE * leftover


def orders(draws: int, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the empirical best orders, and the errors in the mean demand."""
    demand = DEMAND.rvs((draws, rows), random_state=np.random.default_rng(seed))
    order = np.quantile(demand, 1 - COST / PRICE, axis=1, method="inverted_cdf")
    return order, demand.mean(1) - DEMAND.mean()


def library_constant(model: nn.Module, loss: nn.Module, data: Any, curvature: float) -> float:
    """Return n·tr(A·Cov θ̂) / 2 from the library's covariance, for a true A = curvature·I."""
    control = eo.ControlVariateCorrector(model, loss, []).fit(data)
    return control.findings.rows * curvature * float(control.covariance().trace()) / 2


def least_squares_constant(draws: int, rows: int) -> list[float]:
    """Return the paper's C_EO, n times the mean excess risk, its error, and the library's value."""
    size, sigma, generator = 5, 2.0, torch.Generator().manual_seed(3)

    def draw(count: int, rows: int) -> tuple[Tensor, Tensor]:
        values = torch.randn(count, rows, size + 1, generator=generator).double()
        return values[..., :size], sigma * values[..., size]

    errors = torch.cat([fast.least_squares(*draw(100, rows)) for _ in range(draws // 100)])
    scaled = rows * errors.square().sum(1).numpy()
    inputs, targets = draw(1, 200_000)
    model = linear(fast.least_squares(inputs, targets)[0].numpy())
    estimate = library_constant(model, nn.MSELoss(), (inputs[0], targets[0]), 2)
    return [size * sigma**2, scaled.mean(), stats.sem(scaled), estimate]


def newsvendor_constant(draws: int, rows: int) -> list[float]:
    """Return the same for the newsvendor."""
    found = np.concatenate([orders(1000, rows, seed)[0] for seed in range(draws // 1000)])
    scaled = rows * (newsvendor_risk(found) - newsvendor_risk(BEST_ORDER))
    density = DEMAND.pdf(BEST_ORDER)
    demand = DEMAND.rvs(200_001, random_state=np.random.default_rng(4))
    model = eo.Decision(np.quantile(demand, 1 - COST / PRICE, method="inverted_cdf"))
    estimate = library_constant(model, eo.NewsvendorLoss(COST, PRICE), demand, PRICE * density)
    return [
        COST * (PRICE - COST) / (2 * PRICE * density),
        scaled.mean(),
        stats.sem(scaled),
        estimate,
    ]


def general_risk(draws: int, rows: int) -> list[float]:
    """For g(z) = log(1 + exp(z − Z*)), whose slope at Z* is ½, and a known mean of demand.

    Returns:
        The change in E[g] at H = −1 over ½ the change in E[Z], its error, n times the change in
        E[g], its error, and the H that minimises E[g].
    """
    order, drift = orders(draws, rows, 5)

    def excess(adjustment: float) -> np.ndarray:
        return newsvendor_risk(order + adjustment * drift) - newsvendor_risk(BEST_ORDER)

    change = np.logaddexp(0, excess(-1)) - np.logaddexp(0, excess(0))
    best = optimize.minimize_scalar(lambda h: np.logaddexp(0, excess(h)).mean(), bounds=(-3, 1)).x
    agreement = report.ratio(change, (excess(-1) - excess(0)) / 2)
    return [*agreement, rows * change.mean(), rows * stats.sem(change), best]


def gains_table(run: report.Run) -> None:
    """Print the paper's table of first-order gains, by verdict and by simulation.

    The paper needs a condition to be non-zero: the excess kurtosis for least squares, and
    1 − 2·E|ε|·f(0) for least absolute deviations. The verdict is `first_order`'s on five sets of
    rows. The simulation picks λ on some draws, and measures it on as many others.
    """
    lines, agreed = [], Counter[str]()
    for loss, gaining in PAPER.items():
        for noise in NOISES:
            found = run.case(f"advice {loss} {noise}", advice, loss, noise, 20_001, 5)
            verdict, count = Counter(one[0] for one in found).most_common(1)[0]
            strength, predicted = np.median([one[1:] for one in found], axis=0)
            few = run.case(f"few {loss} {noise}", simulate, loss, noise, 101, 4000)
            many = run.case(f"many {loss} {noise}", simulate, loss, noise, 2001, 4000)
            # A first-order gain is one that does not fade as the rows grow.
            gains = 1 - many[1] > max(3 * many[2], (1 - few[1]) / 2)
            agreed["verdict"] += (verdict == "improves") == (noise in gaining)
            agreed["simulation"] += gains == (noise in gaining)
            term = "skewed" if noise == "exponential" else f"{condition(loss, noise):z.2f}"
            advised = f"{predicted:.2f} at {strength:.2g}" if verdict == "improves" else ""
            claims = ["yes" if claim else "no" for claim in (noise in gaining, gains)]
            ratios = [f"{one[1]:.3f} ± {one[2]:.3f} at {one[0]:.2g}" for one in (few, many)]
            seen = f"`{verdict}`, {count} of {len(found)}"
            lines.append([loss, noise, term, claims[0], seen, advised, claims[1], *ratios])
    totals = [f"**{agreed[kind]} of 10**" for kind in ("verdict", "simulation")]
    lines.append(["**Agree**", "", "", "", totals[0], "", totals[1], "", ""])
    header = ["Loss", "Noise", "Condition", "Paper", "Verdict", "Predicted ratio, at λ"]
    report.show("paper-gains", [*header, "Simulation", "101 rows", "2,001 rows"], lines)


def main() -> None:
    """Print the tables."""
    run = report.Run("paper_theory", report.parser(__doc__).parse_args())
    gains_table(run)

    found = {rows: run.case(f"order {rows}", best_strength, rows) for rows in (50, 100, 200)}
    lines = [
        [n, f"{best:.2g}", f"{n * best:.3f}", f"{n * n * best:.1f}"] for n, best in found.items()
    ]
    report.show("paper-order", ["Rows n", "Best λ", "n·λ", "n²·λ"], lines)

    constants = {
        "Least squares, p·σ²": run.case("ols", least_squares_constant, 4000, 2000),
        "Newsvendor, c(p − c) / (2p·f(θ*))": run.case(
            "newsvendor", newsvendor_constant, 20_000, 2001
        ),
    }
    lines = [
        [name, f"{paper:.2f}", f"{mean:.2f} ± {error:.2f}", f"{library:.2f}"]
        for name, (paper, mean, error, library) in constants.items()
    ]
    header = ["C_EO", "Paper", "n · mean excess risk", "From `covariance()`"]
    run.table("paper-constants", header, lines)

    limit = -PRICE * DEMAND.pdf(BEST_ORDER) * DEMAND.var() / 4
    lines = []
    for rows in (11, 51, 251, 1251):
        agreement, error, change, spread, best = run.case(f"g {rows}", general_risk, 20_000, rows)
        cells = [f"{agreement:.3f} ± {error:.3f}", f"{change:.2f} ± {spread:.2f}", f"{best:.2f}"]
        lines.append([f"{rows:,}", *cells])
    lines.append(["Paper's limit", "1", f"{limit:.2f}", "-1"])
    report.show(
        "paper-general-risk", ["Rows n", "ΔE[g] / (g′·ΔE[Z])", "n·ΔE[g]", "Best H for g"], lines
    )


if __name__ == "__main__":
    main()
