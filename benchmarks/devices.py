"""How often the host waits for the simulated accelerator: python -m benchmarks.devices"""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import report
from tests.devices import simulated

LOSS, DECAY = nn.MSELoss(), 1e-3


def truth(inputs: Tensor) -> Tensor:
    return inputs[:, :1].sin() + 0.5 * inputs[:, 1:2] * inputs[:, 2:3]


def jobs() -> dict[str, Callable[[], object]]:
    """Return calls on a trained 5-32-32-1 MLP. It and all rows are on the device."""
    torch.manual_seed(0)
    inputs = torch.randn(1958, 5)
    targets = truth(inputs) + 0.5 * torch.randn(len(inputs), 1)
    model = nn.Sequential(
        nn.Linear(5, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
    )
    optimizer = torch.optim.Adam(model.parameters(), 0.01, weight_decay=DECAY)
    for _ in range(200):
        optimizer.zero_grad()
        LOSS(model(inputs[:300]), targets[:300]).backward()
        optimizer.step()
    model.to("sim")
    columns = (column.to("sim").split([300, 150, 8, 1500]) for column in (inputs, targets))
    train, held_out, test, (spare, _) = zip(*columns, strict=True)
    teacher = eo.PredictionPowered(lambda batch: truth(batch[0]), (spare, truth(spare)))

    def fit(moments: object) -> object:
        corrector = eo.ControlVariateCorrector(model, LOSS, moments, weight_decay=DECAY)
        return corrector.fit(train, validation=held_out)

    def scores(influence: eo.Influence) -> object:
        influence.scores(test)
        return influence.report

    return {
        "Validated fit, known mean": partial(fit, eo.KnownMean(lambda batch: batch[1], 0.0)),
        "Validated fit, symmetric noise": partial(fit, eo.SymmetricNoise()),
        "Validated fit, teacher": partial(fit, teacher),
        "`scores` by conjugate gradients": partial(
            scores, eo.Influence(model, LOSS, train, solver="cg", damping=0.05)
        ),
    }


def measure(*, float64: bool, sites: bool = False) -> dict[str, tuple[int, int]]:
    """Return each job's syncs and kernels. A solve's name gains its number of iterations."""
    found = {}
    with simulated.hardware(float64=float64), warnings.catch_warnings(action="ignore"):
        for name, job in jobs().items():
            simulated.counts()
            with simulated.sync_sites("torch_eoplus") as lines:
                result = job()
            counts = simulated.counts()
            if isinstance(result, eo.SolveReport):
                name += f", {result.iterations} iterations"
            found[name] = counts["syncs"], counts["kernels"]
            if sites:
                print(name, *(f"{count:5} {line}" for line, count in lines.most_common()), sep="\n")
    return found


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--sites", action="store_true", help="list the lines that wait")
    arguments = parser.parse_args()
    usual, without = measure(float64=True, sites=arguments.sites), measure(float64=False)
    rows = [
        [name, f"{kernels:,}", syncs, syncs_without]
        for (name, (syncs, kernels)), (syncs_without, _) in zip(
            usual.items(), without.values(), strict=True
        )
    ]
    header = ["Call", "Operations", "Syncs", "Syncs with no float64"]
    report.Run("devices", arguments).table("devices-syncs", header, rows)


if __name__ == "__main__":
    main()
