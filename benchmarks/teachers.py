"""A teacher and unlabelled rows: against ppi_py for linear models, and pseudo-labels for an MLP."""

from pathlib import Path

import numpy as np
import ppi_py
import torch
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import datasets, models, outcomes, report
from benchmarks.teacher_networks import Population, network_tables, taught

LINEAR_INPUTS = {
    "census2000": [0, 1],
    "cps1988": [0, 1, 2, 3],
    "diamonds": [0, 1, 2],
    "california": [0, 1, 2, 7],
}
SHIFTS = (0.1, 0.2, 0.4)
"""In standard deviations. The guard's worst case lies between the first and the last."""


def alphafold(folder: Path) -> Population:
    """Return disorder against three modifications of a residue, with AlphaFold as the teacher."""
    table = datasets.read(folder, "ppi_alphafold")
    columns = (["phosphorylated", "ubiquitinated", "acetylated"], "Y", "Yhat")
    inputs, targets, predictions = (torch.tensor(table[c].to_numpy(float)) for c in columns)
    return inputs, targets, predictions


def linear_population(folder: Path | None, name: str, binary: bool) -> Population:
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
    theta: Tensor, labelled: Population, spare: Population, binary: bool, method: str
) -> eo.Correction:
    """Correct a linear or logistic fit with the teacher, or with one of its own."""
    teacher = eo.PredictionPowered(lambda batch: batch[2], (spare[0], spare[2]))
    source = eo.CrossFittedTeacher(spare[0]) if method == "own" else teacher
    model, loss = models.linear_model(theta), nn.BCEWithLogitsLoss() if binary else nn.MSELoss()
    return eo.ControlVariateCorrector(model, loss, source, guard=method != "whole").fit(labelled)


def ppi_arguments(labelled: Population, spare: Population) -> list:
    """Return the five arrays that ppi_py's regressions take."""
    arrays = (models.with_ones(labelled[0]), *labelled[1:], models.with_ones(spare[0]), spare[2])
    return [array.numpy() for array in arrays]


def linear_draws(
    population: Population,
    binary: bool,
    seeds: range,
    methods: tuple[str, ...],
    tilt: tuple[str, float] | None = None,
) -> list[outcomes.Draw]:
    """Return each method's loss on the population, and its excess over that of the best fit."""
    fit = models.logistic if binary else models.least_squares
    peer = ppi_py.ppi_logistic_pointestimate if binary else ppi_py.ppi_ols_pointestimate
    loss = nn.BCEWithLogitsLoss() if binary else nn.MSELoss()
    design = models.with_ones(population[0])
    best = design @ fit(*population[:2])
    chances = tilt and tilted(population, best.sigmoid() if binary else best, *tilt)
    floor, draws = float(loss(best, population[1])), []

    def outcome(theta: Tensor) -> outcomes.Outcome:
        error = float(loss(design @ theta, population[1]))
        return {"error": error, "excess": error - floor}

    for seed in seeds:
        labelled, spare = draw(population, seed, 300, 3000)
        if chances is not None:
            rows = torch.multinomial(chances, len(spare[0]), replacement=True)
            spare = tuple(column[rows] for column in population)
        theta = fit(*labelled[:2])
        try:
            theirs = torch.tensor(peer(*ppi_arguments(labelled, spare)))
        except np.linalg.LinAlgError:
            continue  # The draw is left out for every method.
        draws.append({"before": outcome(theta), "ppi": outcome(theirs)})
        for method in methods:
            correction = correct(theta, labelled, spare, binary, method)
            ours = models.corrected_coefficients(correction, theta)
            draws[-1][method] = outcome(ours) | outcomes.promised(correction)
    return draws


def tilted(population: Population, fitted: Tensor, kind: str, size: float) -> Tensor:
    """Return chances that move the first input, or the part of the teacher that no fit explains."""
    values = population[0][:, 0] if kind == "input" else population[2] - fitted
    return (size * datasets.standardised(values).clamp(-3, 3)).exp()


def excess(draws: list[outcomes.Draw], method: str, less: str | None = None) -> tuple[float, float]:
    """Return a method's excess risk, perhaps less another's, over that of the labels alone."""
    values = [one[method]["excess"] - (one[less]["excess"] if less else 0) for one in draws]
    return report.ratio(values, [one["before"]["excess"] for one in draws])


def text(*estimates: tuple[float, float]) -> str:
    """Format the mean of independent estimates with its standard error."""
    values, errors = np.array(estimates).T
    return f"{values.mean():.3f} ± {np.linalg.norm(errors) / len(errors):.3f}"


def linear_table(run: report.Run, cases: dict[str, Population], seeds: range) -> None:
    """Report excess risk over that of the labelled rows alone, and what `loss_ratio` promised."""
    columns = [("guarded",), ("ppi",), ("guarded", "ppi"), ("whole",)]
    estimates, by_model = {}, {"linear": [], "logistic": []}
    for key, population in cases.items():
        binary = key.endswith("logistic")
        draws = run.case(key, linear_draws, population, binary, seeds, ("guarded", "whole"))
        estimates[key] = [excess(draws, *column) for column in columns]
        by_model[key.split()[-1]] += draws
    rows = [[key, *map(text, row)] for key, row in estimates.items()]
    rows.append(["**Mean**", *(text(*column) for column in zip(*estimates.values(), strict=True))])
    run.table(
        "teacher-linear", ["Case", "Default", "`ppi_py`", "Difference", "`guard=False`"], rows
    )
    rows = [[name, *outcomes.promise_cells(draws, ["guarded"])] for name, draws in by_model.items()]
    run.table("promise-linear", ["Model", *outcomes.PROMISE_HEADER], rows)


def harder_table(run: report.Run, cases: dict[str, Population], seeds: range) -> None:
    """Report the worst excess risk with spare rows from elsewhere, and that with no teacher."""
    rows = []
    for key, population in cases.items():
        rows.append([key])
        for kind in ("input", "residual"):
            arguments = (linear_draws, population, False, seeds, ("guarded",))
            found = [run.case(f"{key} {kind} {s}", *arguments, (kind, s)) for s in SHIFTS]
            rows[-1] += [text(max(excess(one, m) for one in found)) for m in ("guarded", "ppi")]
        few = seeds[: max(len(seeds) // 3, 2)]
        draws = run.case(f"{key} own", linear_draws, population, False, few, ("own",))
        rows[-1].append(text(excess(draws, "own")))
    header = ["Input shifted", "`ppi_py`", "Residual shifted", "`ppi_py`", "`CrossFittedTeacher`"]
    run.table("teacher-shifted", ["Case", *header], rows)


def linear_tables(run: report.Run, folder: Path | None, seeds: range) -> None:
    """Run every linear and logistic case."""
    cases = {
        f"{name}, {model}": linear_population(folder, name, model == "logistic")
        for name in datasets.available(folder, (*LINEAR_INPUTS, "alphafold"))
        for model in ("linear", "logistic")
    }
    linear_table(run, cases, seeds)
    linear = {key: one for key, one in cases.items() if key.endswith("linear")}
    harder_table(run, linear, seeds[: max(len(seeds) // 4, 2)])


def main() -> None:
    """Run the benchmark."""
    parser = report.parser(__doc__)
    datasets.add_argument(parser)
    parser.add_argument("--first-seed", type=int, default=200_000)
    parser.add_argument("--draws", type=int, default=200, help="for the linear models")
    parser.add_argument("--seeds", type=int, default=6, help="for the networks")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    first = arguments.first_seed
    if arguments.draws:
        seeds = range(first, first + arguments.draws)
        linear_tables(report.Run("teachers", arguments), arguments.data, seeds)
    if arguments.seeds:
        seeds = range(first, first + arguments.seeds)
        network_tables(report.Run("teacher_networks", arguments), arguments.data, seeds)


if __name__ == "__main__":
    main()
