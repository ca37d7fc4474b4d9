"""The paper's linear regression study: excess risk against n, and the best λ against n."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import paper_solvers as fast
from benchmarks import report
from benchmarks.paper_references import linear, shift_of
from torch_eoplus import baselines

NOISES = {"Laplace": stats.laplace(0, 4), "normal": stats.norm(0, 4), "t₄": stats.t(4, 0, 4)}
SIZES = (80, 400, 2000)
DRAWS = {1: 200, 5: 80}
TUNING_DRAWS = {1: 1000, 5: 80}
TUNED = {
    "Tuned χ²": (fast.chi_square_ols, baselines.ChiSquareDRO),
    "Tuned CVaR": (fast.cvar_ols, baselines.CVaR),
}
CORRECTORS: dict[str, dict[str, Any]] = {
    "EO-Chi2": {
        "moments": eo.SymmetricNoise(powers=(3,)),
        "method": eo.Analytic.plug_in(),
        "guard": False,
    },
    "EO-CVaR": {"moments": eo.TailWeighted(), "guard": False},
    "Default": {"moments": eo.SymmetricNoise()},
}
STYLES = {
    "EO": ("black", "-"),
    "Tuned χ²": ("tab:blue", "--"),
    "Tuned CVaR": ("tab:orange", "--"),
    "EO-Chi2": ("tab:blue", "-"),
    "EO-CVaR": ("tab:orange", "-"),
    "Default": ("tab:green", "-"),
}
Results = dict[tuple[int, str, int], dict[str, Any]]


def magnitudes(method: str, features: int) -> Tensor:
    """Return the positive half of the paper's grid; a coarser one for CVaR in five features."""
    if method == "Tuned χ²":
        return torch.arange(1, 81).double() * 0.0025
    return torch.arange(1, 40).double() / 40 if features == 1 else torch.arange(1, 9).double() / 10


def draw(features: int, noise: str, rows: int, draws: int) -> tuple[Tensor, Tensor]:
    """Return the paper's data, whose true coefficients are all one."""
    rng = np.random.default_rng([features, list(NOISES).index(noise), rows])
    shape = (draws, rows, features)
    inputs = np.ones(shape) if features == 1 else rng.normal(1 / features, 1, shape)
    targets = inputs.sum(2) + NOISES[noise].rvs(shape[:2], random_state=rng)
    return torch.from_numpy(inputs), torch.from_numpy(targets)


def excess_risk(theta: Tensor) -> Tensor:
    """Return (θ − θ*)ᵀ·E[xxᵀ]·(θ − θ*) over the last axis."""
    errors = theta - 1
    return errors.square().sum(-1) + (errors.mean(-1).square() if theta.shape[-1] > 1 else 0)


def study(features: int, noise: str, rows: int) -> dict[str, Any]:
    """Return each method's excess risk on each draw, and the tuned methods' strengths."""
    inputs, targets = draw(features, noise, rows, TUNING_DRAWS[features])
    draws, plain = DRAWS[features], fast.least_squares(inputs, targets)
    risks, strengths, gaps = {"EO": excess_risk(plain[:draws]).tolist()}, {}, {}
    for method, (solver, baseline) in TUNED.items():
        grid, chunk = magnitudes(method, features), 100_000 // (rows * features)
        chunks = zip(inputs.split(chunk), targets.split(chunk), strict=True)
        tried = excess_risk(torch.cat([fast.both_signs(solver, *one, grid) for one in chunks]))
        best = int(tried.mean(0).argmin())
        risks[method], strengths[method] = (
            tried[:draws, best].tolist(),
            fast.signed(grid)[best].item(),
        )
        gap = fast.check(solver, baseline, nn.MSELoss(), (inputs, targets), grid[5].item())
        gaps[method] = gap / math.sqrt(np.mean(risks["EO"]) / features)
    for method, options in CORRECTORS.items():
        shifts = [
            shift_of(eo.ControlVariateCorrector(linear(theta), nn.MSELoss(), **options).fit(data))
            for theta, data in zip(
                plain[:draws].numpy(), zip(inputs, targets, strict=True), strict=False
            )
        ]
        risks[method] = excess_risk(plain[:draws] + torch.from_numpy(np.array(shifts))).tolist()
    return {"risks": risks, "strengths": strengths, "gaps": gaps}


def limit_strength(method: str, noise: str) -> float | None:
    """Return the best λ for a location as n → ∞, from the influence functions in closed form."""
    law = NOISES[noise]
    if noise == "normal":
        return 0.0
    if method == "Tuned χ²":
        if noise == "t₄":
            return None
        second, fourth, sixth = (law.moment(order) for order in (2, 4, 6))
        factor = (fourth - 3 * second**2) / (sixth - 6 * second * fourth + 9 * second**3)
        return -((factor * math.sqrt(fourth - second**2) / (1 - 2 * second * factor)) ** 2)

    def variance(level: float) -> float:
        edge = law.ppf((1 + level) / 2)
        curvature = 1 - level + 2 * edge * law.pdf(edge)
        return 2 * law.expect(np.square, lb=edge) * (1 / curvature**2 - 4 / curvature)

    return -min(magnitudes(method, 1).tolist(), key=variance)


def panels(title: str) -> tuple[Figure, Any]:
    """Return two rows of panels, with one column for each noise."""
    figure = Figure(figsize=(10, 5.8), layout="constrained")
    axes = figure.subplots(2, len(NOISES), sharex=True, sharey="row")
    figure.suptitle(title)
    for panel in axes.flat:
        panel.set_xscale("log")
        panel.set_xticks(SIZES, map(str, SIZES))
        panel.set_xticks([], minor=True)
        panel.grid(alpha=0.25)
    for top, bottom, noise in zip(*axes, NOISES, strict=True):
        top.set_title(f"{noise.replace('normal', 'Normal')} noise")
        bottom.set_xlabel("Rows n")
    return figure, axes


def risk_figure(results: Results, features: int) -> Figure:
    """Plot the excess risk, and below it the ratio to EO's on the same draws."""
    figure, axes = panels(f"Excess risk with {features} feature{'s' * (features > 1)}")
    for top, bottom, noise in zip(*axes, NOISES, strict=True):
        cells = [results[features, noise, rows]["risks"] for rows in SIZES]
        for index, (method, (colour, line)) in enumerate(STYLES.items()):
            style = {"color": colour, "linestyle": line, "linewidth": 1.2, "marker": "."}
            sizes = np.array(SIZES) * 1.02 ** (index - 2.5)
            risks = np.array([cell[method] for cell in cells])
            top.errorbar(SIZES, risks.mean(1), stats.sem(risks, axis=1), label=method, **style)
            ratios = np.array([report.ratio(cell[method], cell["EO"]) for cell in cells])
            bottom.errorbar(sizes, *ratios.T, **style)
        top.set_yscale("log")
    axes[0, 0].set_ylabel("Mean excess risk")
    axes[1, 0].set_ylabel("Ratio to EO")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def strength_figure(results: Results) -> Figure:
    """Plot the grid search's λ for each tuned method."""
    figure, axes = panels("The strength with the least excess risk")
    for row, method in zip(axes, TUNED, strict=True):
        for panel, noise in zip(row, NOISES, strict=True):
            for features, label in ((1, "1 feature"), (5, "5 features")):
                best = [results[features, noise, rows]["strengths"][method] for rows in SIZES]
                panel.plot(SIZES, best, marker="o", markersize=4, label=label)
            limit = limit_strength(method, noise)
            if limit is not None:
                panel.axhline(limit, color="black", linestyle=":", label="n → ∞, 1 feature")
        row[0].set_ylabel(f"Best λ for {method.removeprefix('Tuned ')}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def main() -> None:
    """Print the tables and save the figures."""
    arguments = report.parser(__doc__).parse_args()
    run = report.Run("paper_regression", arguments)
    keys = [(features, noise, rows) for features in DRAWS for noise in NOISES for rows in SIZES]
    results = {key: run.case(" ".join(map(str, key)), study, *key) for key in keys}
    methods = [*TUNED, *CORRECTORS]
    lines = [
        [features, noise, f"{rows:,}", f"{np.mean(risks['EO']):.3g}"]
        + [report.ratio_text(risks[method], risks["EO"]) for method in methods]
        for features, noise, rows in keys
        if rows in (SIZES[0], SIZES[-1]) and (risks := results[features, noise, rows]["risks"])
    ]
    report.show("paper-regression", ["Features", "Noise", "Rows", "EO's risk", *methods], lines)
    lines = [
        [features]
        + [f"{max(results[k]['gaps'][m] for k in keys if k[0] == features):.0e}" for m in TUNED]
        for features in DRAWS
    ]
    report.show("paper-fast-solvers", ["Features", *TUNED], lines)

    folder = report.ROOT / Path("docs/figures" if arguments.write else "outputs/benchmarks")
    figures = {f"risk-{features}": risk_figure(results, features) for features in DRAWS}
    for name, figure in {**figures, "strength": strength_figure(results)}.items():
        figure.savefig(folder / f"paper-{name}.png", dpi=80)
    print(f"\nFigures are in {folder}")


if __name__ == "__main__":
    main()
