"""The worst that a correction does to test loss, over ordinary set-ups with true side information.

Each seed picks a real file as the population, a model, a loss, a dtype, a number of rows, a weight
decay, a length of training, the parameters to move and the side information.
"""

import copy
import random
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from torch import Tensor, nn
from torch.nn import functional

import torch_eoplus as eo
from benchmarks import datasets, report

FILES = (*datasets.PACKAGED, "abalone", "airfoil", "california", "kin8nm", "power")
LOSSES = {
    "squared": nn.MSELoss(),
    "Huber": nn.HuberLoss(delta=0.5),
    "absolute": nn.L1Loss(),
    "binary": nn.BCEWithLogitsLoss(),
    "three classes": nn.CrossEntropyLoss(),
}
HIDDEN = {"linear": (), "small network": (12,), "network": (32, 32)}
KNOWN = ("mean", "group means", "shares", "second sample")
MOST_PEOPLE = 8000
FAR_OUT = 10
"""Standard deviations of an input. Such rows are mostly typing errors, and few samples have one."""


@dataclass(frozen=True)
class SetUp:
    """One user's choices."""

    seed: int
    file: str
    model: str
    loss: str
    double: bool
    rows: int
    weight_decay: float
    steps: int
    parameters: str | None
    side: str

    @classmethod
    def drawn(cls, seed: int, files: list[str]) -> "SetUp":
        """Return the set-up of a seed."""
        pick = random.Random(seed).choice
        model, loss = pick(list(HIDDEN)), pick(["squared", "squared", *LOSSES])
        sides = KNOWN + ("teacher", "symmetry", "symmetry") * (loss in ("squared", "Huber"))
        return cls(
            seed,
            pick(files),
            model,
            loss,
            pick([False, False, True]),
            pick([300, 500, 1000, 2000]),
            pick([0, 0, 1e-4, 1e-3, 1e-2]),
            pick([50, 150, 400]),
            pick([None, None, "last_layer"]),
            pick(sides),
        )


@cache
def population(folder: Path | None, file: str) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return inputs, targets, a teacher's predictions, and ten cells of which the last is rare."""
    inputs, targets = datasets.regression(folder, file)
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    kept, taught = order[:MOST_PEOPLE], order[-2000:]
    teacher = HistGradientBoostingRegressor(max_iter=60, random_state=0)
    teacher.fit(inputs[taught].numpy(), targets[taught, 0].numpy())
    inputs, targets = inputs[kept], targets[kept]
    ranks = (inputs[:, 0] + 0.1 * inputs[:, 1]).argsort(stable=True).argsort() / len(inputs)
    cells = torch.where(ranks > 0.997, 9, (9 * ranks).long())
    return inputs, targets, torch.tensor(teacher.predict(inputs.numpy()))[:, None], cells


def prepared(setup: SetUp, folder: Path | None) -> tuple[tuple[Tensor, ...], Any]:
    """Return the population as (inputs, targets, cells), and a true claim about it."""
    inputs, targets, taught, cells = population(folder, setup.file)
    if setup.side == "symmetry":  # Each person twice, with the noise mirrored in the second.
        inputs, cells = inputs.repeat(2, 1), cells.repeat(2)
        targets = torch.cat([targets, 2 * taught - targets])
    dtype = torch.float64 if setup.double else torch.float32
    inputs, targets, taught = inputs.to(dtype), targets.to(dtype), taught.to(dtype)
    if setup.loss == "binary":
        targets = (targets > targets.quantile(0.7)).to(dtype)
    if setup.loss == "three classes":
        targets = torch.bucketize(targets[:, 0], targets.quantile(targets.new_tensor([0.4, 0.8])))
    everyone = (inputs, targets, cells)

    def statistic(batch: Any) -> Tensor:
        return functional.one_hot(batch[1], 3) if setup.loss == "three classes" else batch[1]

    def members(batch: Any) -> Tensor:
        return functional.one_hot(batch[2], 10).bool()

    values, inside = statistic(everyone).double(), members(everyone).double()
    spare = torch.randint(len(inputs), (2000,))
    sides = {
        "mean": lambda: eo.KnownMean(statistic, values.mean(0)),
        "group means": lambda: eo.KnownMean(
            statistic, inside.T @ values / inside.sum(0)[:, None], within=members
        ),
        "shares": lambda: [
            eo.KnownMean(members, inside.mean(0)),
            eo.KnownMean(statistic, values.mean(0)),
        ],
        "second sample": lambda: eo.AuxiliaryMean(statistic, tuple(t[spare] for t in everyone)),
        "teacher": lambda: eo.PredictionPowered(
            lambda batch: batch[3], (inputs[spare], taught[spare], cells[spare], taught[spare])
        ),
        "symmetry": eo.SymmetricNoise,
    }
    return everyone + (taught,) * (setup.side == "teacher"), sides[setup.side]()


def trained(setup: SetUp, inputs: Tensor, targets: Tensor) -> nn.Module:
    """Train with Adam on all the rows at once."""
    widths = (inputs.shape[1], *HIDDEN[setup.model], 3 if setup.loss == "three classes" else 1)
    activation = (nn.Tanh, nn.ReLU)[setup.seed % 2]
    layers = [m for pair in zip(widths, widths[1:]) for m in (nn.Linear(*pair), activation())]  # noqa: B905, RUF007
    model = nn.Sequential(*layers[:-1]).to(inputs.dtype)
    rate = {"linear": 0.05, "small network": 0.02, "network": 0.005}[setup.model]
    optimizer = torch.optim.Adam(
        model.parameters(), rate, weight_decay=setup.weight_decay, fused=True
    )
    for _ in range(setup.steps):
        optimizer.zero_grad()
        LOSSES[setup.loss](model(inputs), targets).backward()
        optimizer.step()
    return model


def outcomes(setup: SetUp, folder: Path | None = None) -> list[dict[str, Any]]:
    """Return what a fit without validation rows does, and then one with them."""
    torch.manual_seed(setup.seed)
    everyone, side = prepared(setup, folder)
    data, held_out = (
        tuple(column[rows] for column in everyone)
        for rows in torch.randint(len(everyone[0]), (setup.rows * 5 // 4,)).split(setup.rows)
    )
    model = trained(setup, *data[:2])
    return [outcome(setup, model, side, data, rows, everyone) for rows in (None, held_out)]


def outcome(
    setup: SetUp, model: nn.Module, side: Any, data: Any, validation: Any, everyone: Any
) -> dict[str, Any]:
    """Return the verdict, and the loss on the whole population over the uncorrected model's."""
    loss, moved = LOSSES[setup.loss], copy.deepcopy(model)
    corrector = eo.ControlVariateCorrector(
        model, loss, side, parameters=setup.parameters, weight_decay=setup.weight_decay
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        correction = corrector.fit(data, validation=validation)
    correction.apply(moved)

    def ratio(rows: Tensor | slice) -> float:
        with torch.no_grad():
            before, after = (loss(m(everyone[0][rows]), everyone[1][rows]) for m in (model, moved))
        return float(after / before)

    ratios = {"ratio": ratio(slice(None)), "usual": ratio(everyone[0].abs().amax(1) < FAR_OUT)}
    return {**ratios, "verdict": correction.verdict, "warned": bool(caught)}


def main() -> None:
    """Run the set-ups, and publish the worst."""
    parser = report.parser(__doc__)
    datasets.add_argument(parser)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1500), help="first and end")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    run, files = report.Run("safety", arguments), datasets.available(arguments.data, FILES)
    setups = [SetUp.drawn(seed, files) for seed in range(*arguments.seeds)]
    results = [run.case(str(setup), outcomes, setup, arguments.data) for setup in setups]
    rows = []
    for index, validation in enumerate(("no", "yes")):
        for model in HIDDEN:
            own = [(r[index], s) for r, s in zip(results, setups, strict=True) if s.model == model]
            ratios = np.array([result["ratio"] for result, _ in own])
            worst = own[ratios.argmax()][1]
            rows.append(
                [
                    validation,
                    model,
                    len(own),
                    report.ratio_text(ratios, np.ones_like(ratios), 3),
                    int((ratios > 1.03).sum()),
                    f"{ratios.max():.3f}",
                    f"{worst.file}, {worst.rows} rows, {worst.loss}, {worst.side}",
                    f"{max(result['usual'] for result, _ in own):.3f}",
                    sum(result["verdict"] == "mismatch" for result, _ in own),
                ]
            )
    header = ["Validation", "Model", "Set-ups", "Mean", "Over 1.03", "Worst", "Where"]
    run.table("safety", [*header, "Worst, usual rows", "Mismatch"], rows)


if __name__ == "__main__":
    main()
