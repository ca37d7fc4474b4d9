"""Learned noise scores on linear regression, against Huber's estimator and the paper's plug-in."""

import torch
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import models, report

PARAMETERS = 20
CASES = [
    (5000, "Laplace"),
    (5000, "t₄"),
    (5000, "10% outliers"),
    (5000, "uniform"),
    (5000, "normal"),
    (5000, "exponential"),
    (5000, "mildly skewed"),
    (200, "Laplace"),
    (200, "normal"),
    (200, "exponential"),
]
METHODS = {
    "`SymmetricNoise()`": (eo.SymmetricNoise(), {}),
    "`IndependentNoise()`": (eo.IndependentNoise(), {}),
    "Control": ([], {}),
    "Plug-in, cubic": (eo.SymmetricNoise((3,)), {"method": eo.Analytic.plug_in(), "guard": False}),
}


def huber(inputs: Tensor, targets: Tensor, theta: Tensor) -> Tensor:
    """Return Huber's estimator at 1.345 robust standard deviations, by reweighting."""
    design = models.with_ones(inputs)
    for _ in range(15):
        sizes = (targets - design @ theta).abs()
        weighted = design * (1.345 * sizes.median() / 0.6745 / sizes).clamp(max=1)[:, None]
        theta = torch.linalg.solve(weighted.T @ design, weighted.T @ targets)
    return theta


def draws(rows: int, kind: str, seeds: range) -> dict[str, list[float]]:
    """Return each method's excess risk, which for standard normal inputs is ‖θ − θ*‖²."""
    risks: dict[str, list[float]] = {}
    for seed in seeds:
        torch.manual_seed(seed)
        truth, inputs = torch.randn(PARAMETERS).double(), torch.randn(rows, PARAMETERS - 1).double()
        targets = models.with_ones(inputs) @ truth + models.noise(kind, rows)
        theta = models.least_squares(inputs, targets)
        estimates = {"before": theta, "Huber": huber(inputs, targets, theta)}
        for name, (moments, options) in METHODS.items():
            model = models.linear_model(theta)
            corrector = eo.ControlVariateCorrector(model, nn.MSELoss(), moments, **options)
            estimates[name] = models.corrected_coefficients(corrector.fit((inputs, targets)), theta)
        for name, estimate in estimates.items():
            risks.setdefault(name, []).append(float((estimate - truth).square().sum()))
    return risks


def main() -> None:
    """Run the benchmark."""
    parser = report.parser(__doc__)
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--draws", type=int, default=400)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    run, names = report.Run("linear_noise", arguments), [*METHODS, "Huber"]
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    table = []
    for rows, kind in CASES:
        risks = run.case(f"{rows} {kind}", draws, rows, kind, seeds)
        table.append(
            [f"{rows:,}", kind, *(report.ratio_text(risks[n], risks["before"]) for n in names)]
        )
    run.table("linear-noise", ["Rows", "Noise", *names], table)


if __name__ == "__main__":
    main()
