"""A teacher and unlabelled rows: against ppi_py for linear models, and pseudo-labels for an MLP."""

from pathlib import Path

import numpy as np
import ppi_py
import torch
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import datasets, models, report

LINEAR_INPUTS = {"california": [0, 1, 2, 7], "diamonds": [0, 1, 2], "cps1988": [0, 1, 2, 3]}

Population = tuple[Tensor, Tensor, Tensor]
"""Inputs, targets and the teacher's predictions."""


def taught(
    inputs: Tensor, targets: Tensor, binary: bool, columns: slice = slice(None)
) -> Population:
    """Fit gradient boosting to a random third of the rows, and return the others."""
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    seen, rest = order.tensor_split([len(order) // 3])
    kind = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
    teacher = kind(random_state=0).fit(inputs[seen][:, columns], targets[seen])
    spare = inputs[rest][:, columns]
    predictions = teacher.predict_proba(spare)[:, 1] if binary else teacher.predict(spare)
    return inputs[rest], targets[rest], torch.from_numpy(predictions)


def alphafold(folder: Path) -> Population:
    """Return disorder against three modifications of a residue, with AlphaFold as the teacher."""
    table = datasets.read(folder, "ppi_alphafold")
    columns = (["phosphorylated", "ubiquitinated", "acetylated"], "Y", "Yhat")
    inputs, targets, predictions = (torch.tensor(table[c].to_numpy(float)) for c in columns)
    return inputs, targets, predictions


def linear_population(folder: Path, name: str, binary: bool) -> Population:
    """Return a population for a model of a few inputs; the teacher sees them all."""
    if name == "alphafold":
        return alphafold(folder)
    inputs, targets = datasets.regression(folder, name)
    targets = (targets > targets.median()).double() if binary else targets
    inputs, targets, predictions = taught(inputs, targets[:, 0], binary)
    # The largest outliers of some inputs are data errors, and one would decide a mean over draws.
    return inputs[:, LINEAR_INPUTS[name]].clamp(-5, 5), targets, predictions


def draw(population: Population, seed: int, *sizes: int) -> list[Population]:
    """Return independent samples of the given sizes."""
    torch.manual_seed(seed)
    samples = [torch.randint(len(population[0]), (size,)) for size in sizes]
    return [(population[0][i], population[1][i], population[2][i]) for i in samples]


def correct(
    theta: Tensor, labelled: Population, spare: Population, binary: bool, guard: bool
) -> eo.Correction:
    """Correct a linear or logistic fit with the teacher."""
    teacher = eo.PredictionPowered(lambda batch: batch[2], (spare[0], spare[2]))
    loss = nn.BCEWithLogitsLoss() if binary else nn.MSELoss()
    corrector = eo.ControlVariateCorrector(models.linear_model(theta), loss, teacher, guard=guard)
    return corrector.fit(labelled)


def ppi_arguments(labelled: Population, spare: Population) -> list:
    """Return the five arrays that ppi_py's regressions take."""
    arrays = (models.with_ones(labelled[0]), *labelled[1:], models.with_ones(spare[0]), spare[2])
    return [array.numpy() for array in arrays]


def linear_draws(folder: Path, name: str, binary: bool, seeds: range) -> dict[str, list[float]]:
    """Return excess risks with 300 labelled and 3,000 unlabelled rows."""
    population = linear_population(folder, name, binary)
    fit = models.logistic if binary else models.least_squares
    peer = ppi_py.ppi_logistic_pointestimate if binary else ppi_py.ppi_ols_pointestimate
    loss, design = (
        nn.BCEWithLogitsLoss() if binary else nn.MSELoss(),
        models.with_ones(population[0]),
    )
    floor = loss(design @ fit(*population[:2]), population[1])
    risks: dict[str, list[float]] = {}
    for seed in seeds:
        labelled, spare = draw(population, seed, 300, 3000)
        theta = fit(*labelled[:2])
        try:
            estimates = {
                "before": theta,
                "ppi": torch.tensor(peer(*ppi_arguments(labelled, spare))),
            }
        except np.linalg.LinAlgError:
            continue  # The draw is left out for every method; the table counts those kept.
        for label, guard in (("whole", False), ("guarded", True)):
            correction = correct(theta, labelled, spare, binary, guard)
            estimates[label] = models.corrected_coefficients(correction, theta)
        for label, estimate in estimates.items():
            risks.setdefault(label, []).append(
                float(loss(design @ estimate, population[1]) - floor)
            )
    return risks


def network_draw(teachers: dict[str, Population], seed: int) -> dict[str, float]:
    """Return test MSEs with 400 labelled, 100 validation and 3,000 unlabelled rows."""
    results, model = {}, None
    for kind, population in teachers.items():
        order = torch.randperm(len(population[0]), generator=torch.Generator().manual_seed(seed))
        labelled, held, spare, test = (
            tuple(column[rows].float().reshape(len(rows), -1) for column in population)
            for rows in order.tensor_split([400, 500, 3500])
        )
        torch.manual_seed(seed)
        start = models.mlp(labelled[0].shape[1])
        cases = {kind: eo.PredictionPowered(lambda batch: batch[2], (spare[0], spare[2]))}
        if model is None:
            model = models.train(start, nn.MSELoss(), labelled[:2], held[:2])
            results["before"], cases["control"] = models.squared_error(model, test[:2]), []
        mixed = (torch.cat([labelled[0], spare[0]]), torch.cat([labelled[1], spare[2]]))
        pupil = models.train(start, nn.MSELoss(), mixed, held[:2], batch=128)
        results[f"pseudo {kind}"] = models.squared_error(pupil, test[:2])
        for label, moments in cases.items():
            corrector = eo.ControlVariateCorrector(model, nn.MSELoss(), moments)
            results[label] = models.squared_error(
                model, test[:2], corrector.fit(labelled, validation=held)
            )
    return results


def network_teachers(folder: Path, name: str) -> dict[str, Population]:
    """Return a good teacher, and one that adds a level and a slope that are not there."""
    inputs, targets = datasets.regression(folder, name)
    inputs, targets, predictions = taught(inputs, targets[:, 0], False)
    biased = 0.8 * predictions + 0.3 + 0.4 * inputs[:, 1].tanh()
    return {"good": (inputs, targets, predictions), "biased": (inputs, targets, biased)}


def linear_table(run: report.Run, folder: Path, seeds: range) -> None:
    """Report excess risk over that of the labelled rows alone."""
    rows, differences = [], []
    for name in ("california", "diamonds", "cps1988", "alphafold"):
        for model in ("linear", "logistic"):
            risks = run.case(
                f"{name} {model}", linear_draws, folder, name, model == "logistic", seeds
            )
            gaps = [
                ours - theirs for ours, theirs in zip(risks["whole"], risks["ppi"], strict=True)
            ]
            columns = (risks["whole"], risks["ppi"], gaps, risks["guarded"])
            rows.append(
                [
                    name,
                    model,
                    len(gaps),
                    *(report.ratio_text(c, risks["before"], 3) for c in columns),
                ]
            )
            differences.append(report.ratio(gaps, risks["before"]))
    gaps, errors = torch.tensor(differences).T
    rows.append(
        ["**Mean**", "", "", "", "", f"{gaps.mean():.3f} ± {errors.norm() / len(gaps):.3f}", ""]
    )
    header = ["Data", "Model", "Draws", "`guard=False`", "`ppi_py`", "Difference", "Default"]
    run.table("teacher-linear", header, rows)


def network_table(run: report.Run, folder: Path, seeds: range) -> None:
    """Report test MSE over the uncorrected network's."""
    rows, names = [], ["control", "good", "pseudo good", "biased", "pseudo biased"]
    for name in ("california", "diamonds", "power"):
        teachers = network_teachers(folder, name)
        results = [run.case(f"{name} {seed}", network_draw, teachers, seed) for seed in seeds]
        before = [result["before"] for result in results]
        rows.append([name, *(report.ratio_text([r[n] for r in results], before, 3) for n in names)])
    header = [
        "Data",
        "Control",
        "Good teacher",
        "Its pseudo-labels",
        "Biased teacher",
        "Its pseudo-labels",
    ]
    run.table("teacher-network", header, rows)


def main() -> None:
    """Run the benchmark."""
    parser = report.parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of real data")
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--draws", type=int, default=200, help="for the linear models")
    parser.add_argument("--seeds", type=int, default=10, help="for the networks")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    run, first = report.Run("teachers", arguments), arguments.first_seed
    if arguments.draws:
        linear_table(run, arguments.data, range(first, first + arguments.draws))
    if arguments.seeds:
        network_table(run, arguments.data, range(first, first + arguments.seeds))


if __name__ == "__main__":
    main()
