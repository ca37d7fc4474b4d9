"""A network with a teacher and spare rows, against tuned training on the teacher's labels."""

from pathlib import Path

import numpy as np
import torch
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import datasets, models, outcomes, report, tuning

FILES = ("census2000", "cps1988", "diamonds", "california", "kin8nm", "power")
SOURCES = ("Control", "Good teacher", "Biased teacher", "`CrossFittedTeacher`")
RIVALS = {"Good teacher": "Tuned on its labels", "`CrossFittedTeacher`": "Tuned on a forest's"}

Population = tuple[Tensor, Tensor, Tensor]
"""Inputs, targets and the teacher's predictions."""


def taught(inputs: Tensor, targets: Tensor, binary: bool) -> Population:
    """Fit gradient boosting to a random third of the rows, and return the others."""
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    seen, rest = order.tensor_split([len(order) // 3])
    kind = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
    teacher = kind(random_state=0).fit(inputs[seen], targets[seen])
    spare = inputs[rest]
    predictions = teacher.predict_proba(spare)[:, 1] if binary else teacher.predict(spare)
    return inputs[rest], targets[rest], torch.from_numpy(predictions)


def split(population: Population, seed: int) -> tuple[nn.Module, list[Population]]:
    """Return an untrained network; and training, validation, spare and test rows."""
    torch.manual_seed(seed)
    parts = torch.randperm(len(population[0]))[:12_500].tensor_split([400, 500, 2500])
    splits = [tuple(c[rows].float().reshape(len(rows), -1) for c in population) for rows in parts]
    return models.mlp(population[0].shape[1], (nn.Tanh, nn.ReLU)[seed % 2]), splits


def biased(inputs: Tensor, predictions: Tensor) -> Tensor:
    """Add a level and a slope that are not there."""
    return 0.8 * predictions + 0.3 + 0.4 * inputs[:, 1:2].tanh()


def corrections(population: Population, seed: int) -> outcomes.Draw:
    """Train on the labels alone, and correct with each source."""
    start, (labelled, held, spare, test) = split(population, seed)
    model, draw = outcomes.trained(start, labelled[:2], held[:2], test[:2])
    sources = (
        [],
        eo.PredictionPowered(lambda batch: batch[2], spare[::2]),
        eo.PredictionPowered(lambda batch: biased(*batch[::2]), (spare[0], biased(*spare[::2]))),
        eo.CrossFittedTeacher(spare[0]),
    )
    for name, source in zip(SOURCES, sources, strict=True):
        corrector = eo.ControlVariateCorrector(model, nn.MSELoss(), source)
        draw[name] = outcomes.of_correction(corrector, labelled, held, test[:2])
    return draw


def rivals(population: Population, seed: int) -> outcomes.Draw:
    """Retrain from the same initial weights, with the good teacher's labels and with a forest's."""
    start, (labelled, held, spare, test) = split(population, seed)
    forest = RandomForestRegressor(min_samples_leaf=3, random_state=seed)
    guesses = forest.fit(labelled[0], labelled[1][:, 0]).predict(spare[0])
    draw = {}
    for name, labels in zip(RIVALS.values(), (spare[2], torch.tensor(guesses)), strict=True):
        lessons = (spare[0], labels.float().reshape(-1, 1))
        best = tuning.pseudo_labelling(start, labelled[:2], lessons, held[:2])
        draw[name] = outcomes.of_rival(best, test[:2])
    return draw


def tables(run: report.Run, files: dict[str, list[outcomes.Draw]]) -> None:
    """Report test MSE over the trained network's, the time, and what `loss_ratio` promised."""
    everything = [draw for draws in files.values() for draw in draws]
    packaged = [draw for name in files if name in datasets.PACKAGED for draw in files[name]]
    groups = {**files, "**Mean**": everything, "Packaged files": packaged}
    for label, source, others in (
        ("teacher-network", "Good teacher", ["Control", "Biased teacher"]),
        ("teacher-cross-fitted", "`CrossFittedTeacher`", []),
    ):
        methods, rows = [source, RIVALS[source], *others], []
        for name, draws in groups.items():
            ours, theirs, *rest = (outcomes.ratios(draws, method) for method in methods)
            rows.append([name, *map(outcomes.mean_text, [ours, theirs, ours - theirs, *rest])])
        times = [outcomes.seconds_text(everything, m, RIVALS[source]) for m in methods]
        rows.append(["Time", *times[:2], "", *times[2:]])
        run.table(label, ["Data", *methods[:2], "Difference", *others], rows)
    rows = [[name, *outcomes.promise_cells(everything, [name])] for name in SOURCES]
    rows.append(["**All**", *outcomes.promise_cells(everything, SOURCES)])
    run.table("promise-networks", ["Source", *outcomes.PROMISE_HEADER], rows)
    worst = np.max(outcomes.ratios(everything, "Biased teacher"))
    print(f"\nThe biased teacher's worst single draw: {worst:.3f}")


def network_tables(run: report.Run, folder: Path | None, seeds: range) -> None:
    """Run every draw, and report."""
    files = {}
    for name in datasets.available(folder, FILES):
        inputs, targets = datasets.regression(folder, name)
        population = taught(inputs, targets[:, 0], False)
        files[name] = [
            run.case(f"{name} {seed}", corrections, population, seed)
            | run.case(f"{name} {seed} rivals", rivals, population, seed)
            for seed in seeds
        ]
    tables(run, files)
