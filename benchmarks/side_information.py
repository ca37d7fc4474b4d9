"""The gain of each kind of side information that has no larger study, on simulated rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from scipy import optimize, stats
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import models, report

LEVEL, INPUTS = 0.8, 4
QUANTILE = float(stats.norm.ppf(LEVEL))

Study = tuple[nn.Module, Any, Any, Any, Tensor]
"""The trained model, its loss, the side information, the rows, and the best parameters."""


def newsvendor(side: Callable[[], Any]) -> Study:
    """Order for 200 days of standard normal demand."""
    demand = torch.randn(200).double()
    order = eo.Decision(demand.quantile(LEVEL, interpolation="higher"))
    return order, eo.PinballLoss(LEVEL), side(), demand, torch.tensor([QUANTILE])


def tail(threshold: float) -> eo.TailProbability:
    """Return the true chance that demand exceeds the threshold."""
    return eo.TailProbability(threshold, float(stats.norm.sf(threshold)))


def auxiliary(rows: int) -> eo.AuxiliaryMean:
    """Return the mean of another sample of demand."""
    return eo.AuxiliaryMean(lambda batch: batch, torch.randn(rows).double())


def true_mean(batch: Any) -> Tensor:
    """Return the regression's mean target."""
    return batch[0].sum(1)


def regression(side: Any, quantile: bool = False) -> Study:
    """Fit a mean or a quantile on 500 rows with standard normal inputs and noise."""
    inputs = torch.randn(500, INPUTS).double()
    targets = true_mean([inputs]) + torch.randn(500)
    best = torch.tensor([1.0] * INPUTS + [QUANTILE * quantile])
    if not quantile:
        theta, loss = models.least_squares(inputs, targets), nn.MSELoss()
    else:
        design = models.with_ones(inputs).T.numpy()
        dual = optimize.linprog(
            -targets.numpy(), A_eq=design, b_eq=0 * design[:, 0], bounds=(LEVEL - 1, LEVEL)
        )
        theta, loss = -torch.tensor(dual.eqlin.marginals), eo.PinballLoss(LEVEL)
    return models.linear_model(theta), loss, side, (inputs, targets), best


def instruments() -> Study:
    """Know that the residual is uncorrelated with x / (1 + x₁²), where the noise grows with x₁."""

    def uncorrelated(model: nn.Module, batch: Any) -> Tensor:
        return batch[0] * (batch[1][:, None] - model(batch[0])) / (1 + batch[0][:, :1] ** 2)

    inputs = torch.randn(500, INPUTS).double()
    targets = true_mean([inputs]) + (0.1 + inputs[:, 0] ** 2).sqrt() * torch.randn(500)
    model = models.linear_model(models.least_squares(inputs, targets))
    return model, nn.MSELoss(), uncorrelated, (inputs, targets), torch.tensor([1.0] * INPUTS + [0])


CASES: dict[tuple[str, str], Callable[[], Study]] = {
    ("`TailProbability` at 1, near the best order", "Order"): partial(
        newsvendor, lambda: tail(1.0)
    ),
    ("`TailProbability` at −1, far from it", "Order"): partial(newsvendor, lambda: tail(-1.0)),
    ("`AuxiliaryMean` of 200 rows", "Order"): partial(newsvendor, lambda: auxiliary(200)),
    ("`AuxiliaryMean` of 4,000 rows", "Order"): partial(newsvendor, lambda: auxiliary(4000)),
    ("`InvariantMean`", "Mean"): partial(regression, eo.InvariantMean(true_mean)),
    ("`InvariantMean`", "Quantile"): partial(regression, eo.InvariantMean(true_mean), True),
    ("A callback", "Mean"): instruments,
}


def draws(study: Callable[[], Study], seeds: range) -> dict[str, list[float]]:
    """Return ‖θ − θ*‖², to which excess risk is proportional in all of these cases."""
    risks: dict[str, list[float]] = {"before": [], "default": [], "unguarded": []}
    for seed in seeds:
        torch.manual_seed(seed)
        model, loss, side, data, best = study()
        theta = nn.utils.parameters_to_vector(model.parameters()).detach()
        estimates = {"before": theta}
        for name, guard in (("default", True), ("unguarded", False)):
            correction = eo.ControlVariateCorrector(model, loss, side, guard=guard).fit(data)
            estimates[name] = models.corrected_coefficients(correction, theta)
        for name, estimate in estimates.items():
            risks[name].append(float((estimate - best).square().sum()))
    return risks


def main() -> None:
    """Run the benchmark."""
    parser = report.parser(__doc__)
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--draws", type=int, default=80)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    run, rows = report.Run("side_information", arguments), []
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    for labels, study in CASES.items():
        risks = run.case(" ".join(labels), draws, study, seeds)
        ratios = [report.ratio_text(risks[n], risks["before"]) for n in ("default", "unguarded")]
        rows.append([*labels, *ratios])
    run.table("side-information", ["Side information", "Model", "Default", "`guard=False`"], rows)


if __name__ == "__main__":
    main()
