"""Known group means on census2000: the gain, the guard, the p-value, and the time against GMM."""

import time

import numpy as np
import torch
from statsmodels.sandbox.regression.gmm import GMM
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import census_bands, models, report

BIASES = (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 1.0)


class LinearStudy:
    """Log income on education, experience and its square, in float64."""

    def __init__(self, census: census_bands.Census) -> None:
        self.census = census
        self.inputs = torch.cat([census.inputs, census.inputs[:, 1:].square()], dim=1).double()
        self.income = census.income.double()
        self.best = models.least_squares(self.inputs, self.income)
        design = models.with_ones(self.inputs)
        self.gram = design.T @ design / len(design)

    def survey(self, seed: int) -> tuple[Tensor, Tensor, Tensor]:
        """Draw 500 people."""
        generator = torch.Generator().manual_seed(seed)
        rows = torch.randint(len(self.inputs), (500,), generator=generator)
        return self.inputs[rows], self.income[rows], self.census.bands[rows]

    def excess(self, theta: Tensor) -> float:
        """Return the population's MSE above that of its own fit."""
        return float((theta - self.best) @ self.gram @ (theta - self.best))

    def correct(
        self, survey: tuple[Tensor, ...], theta: Tensor, bias: float, guard: bool
    ) -> eo.Correction:
        """Correct with means that are `bias` standard deviations of income too high."""
        means = self.census.band_means + bias * self.income.std()
        known = eo.KnownMean(lambda batch: batch[1], means, within=lambda batch: batch[2])
        model = models.linear_model(theta)
        return eo.ControlVariateCorrector(model, nn.MSELoss(), known, guard=guard).fit(survey)

    def draws(self, seeds: range, bias: float, guard: bool) -> dict[str, list[float]]:
        """Return the excess risks and the diagnostics of each survey."""
        columns: dict[str, list[float]] = {"before": [], "after": [], "predicted": [], "p": []}
        for seed in seeds:
            survey = self.survey(seed)
            theta = models.least_squares(*survey[:2])
            correction = self.correct(survey, theta, bias, guard)
            columns["before"].append(self.excess(theta))
            columns["after"].append(self.excess(models.corrected_coefficients(correction, theta)))
            columns["predicted"].append(correction.risk_ratio)
            columns["p"].append(correction.p_value)
        return columns

    def two_step_gmm(self, survey: tuple[Tensor, ...], start: Tensor) -> Tensor:
        """Return statsmodels' estimate from the normal equations and the same known means."""
        design, income = models.with_ones(survey[0]).numpy(), survey[1].numpy()[:, 0]
        known = (survey[2] * (survey[1] - self.census.band_means)).numpy()

        class Stacked(GMM):
            def momcond(self, params: np.ndarray) -> np.ndarray:
                return np.column_stack([design * (income - design @ params)[:, None], known])

        sizes = {"k_moms": design.shape[1] + known.shape[1], "k_params": design.shape[1]}
        fit = Stacked(income, design, None, **sizes).fit(start.numpy(), 2, optim_args={"disp": 0})
        return torch.from_numpy(fit.params)

    def against_gmm(self, seeds: range) -> dict[str, list[float]]:
        """Time both from the least-squares fit, in turn on each survey."""
        columns: dict[str, list[float]] = {"before": [], "gmm": [], "ours": [], "theirs": []}
        for seed in seeds:
            survey = self.survey(seed)
            theta = models.least_squares(*survey[:2])
            model, known = models.linear_model(theta), self.census.published_means()
            start = time.process_time()
            eo.ControlVariateCorrector(model, nn.MSELoss(), known).fit(survey)
            middle = time.process_time()
            estimate = self.two_step_gmm(survey, theta)
            columns["theirs"].append(time.process_time() - middle)
            columns["ours"].append(middle - start)
            columns["before"].append(self.excess(theta))
            columns["gmm"].append(self.excess(estimate))
        return {name: values[1:] for name, values in columns.items()}  # The first warms up.


def network_draws(census: census_bands.Census, seeds: range) -> dict[str, list[float]]:
    """Return an MLP's excess risks: plain, control, and corrected at each bias."""
    population = (census.inputs, census.income)
    floor = models.squared_error(census_bands.fit_everyone(census), population)
    columns: dict[str, list[float]] = {}
    for seed in seeds:
        survey = census_bands.draw_survey(census, seed)
        model = census_bands.train(*survey[:2])
        cases = {"control": [], **{f"{b:g}": census.published_means(b) for b in BIASES[::2]}}
        columns.setdefault("before", []).append(models.squared_error(model, population) - floor)
        for name, moments in cases.items():
            correction = eo.ControlVariateCorrector(model, nn.MSELoss(), moments).fit(survey)
            risk = models.squared_error(model, population, correction) - floor
            columns.setdefault(name, []).append(risk)
    return columns


def main() -> None:
    """Run the benchmark."""
    parser = report.parser(__doc__)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--draws", type=int, default=2000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    run, census = report.Run("census", arguments), census_bands.load_census()
    study = LinearStudy(census)

    def seeds(divisor: int) -> range:
        return range(arguments.first_seed, arguments.first_seed + arguments.draws // divisor)

    def measured(columns: dict[str, list[float]], name: str = "after") -> str:
        return report.ratio_text(columns[name], columns["before"])

    guarded = run.case("linear", study.draws, seeds(1), 0.0, True)
    gmm = run.case("gmm", study.against_gmm, seeds(5))
    network = run.case("network", network_draws, census, seeds(32))
    rows = []
    for bias in BIASES:
        on = guarded if bias == 0 else run.case(f"on {bias}", study.draws, seeds(1), bias, True)
        off = run.case(f"off {bias}", study.draws, seeds(10), bias, False)
        mlp = measured(network, f"{bias:g}") if f"{bias:g}" in network else ""
        rows.append([f"{bias:g}", measured(on), measured(off), mlp])
    run.table("census-bias", ["Bias", "Linear", "Linear, `guard=False`", "MLP"], rows)
    run.table(
        "census-checks",
        ["Check", "Result"],
        [
            ["Control (`moments=[]`), MLP", measured(network, "control")],
            ["Two-step GMM, linear", measured(gmm, "gmm")],
            ["Mean `risk_ratio`, linear", f"{np.mean(guarded['predicted']):.2f}"],
            ["Share of p-values below 0.05", f"{np.mean(np.array(guarded['p']) < 0.05):.1%}"],
            ["Time of `fit` over that of GMM", report.ratio_text(gmm["ours"], gmm["theirs"])],
        ],
    )


if __name__ == "__main__":
    main()
