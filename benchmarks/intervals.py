"""Coverage and width of 95% intervals, and their width against ppi_py's."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ppi_py
import torch
from torch import Tensor, nn

import torch_eoplus as eo
from benchmarks import census_bands, datasets, models, report, teachers
from benchmarks.census import LinearStudy
from benchmarks.time_order import limits

Fit = Callable[[bool | None], eo.Correction]
"""Returns the correction with the guard on or off, or for None the control."""

Draw = Callable[[int], tuple[Fit, Tensor, Callable[[], Tensor] | None]]
"""Returns a seed's fit, the true parameters, and ppi_py's limits where it applies."""


def known_means(study: LinearStudy, seed: int) -> tuple[Fit, Tensor, None]:
    """Draw a survey of the census."""
    survey = study.survey(seed)
    model = models.linear_model(models.least_squares(*survey[:2]))
    return _fitter(model, nn.MSELoss(), study.census.published_means(), survey), study.best, None


def clustered(seed: int) -> tuple[Fit, Tensor, None]:
    """Draw 80 clusters of 5 to 15 rows that share an input and an effect, with a known mean."""
    torch.manual_seed(seed)
    cluster = torch.arange(80).repeat_interleave(torch.randint(5, 16, (80,)))
    inputs = torch.stack([torch.randn(80)[cluster], torch.randn(len(cluster))], dim=1).double()
    targets = 0.3 * inputs.sum(1) + torch.randn(80)[cluster] + torch.randn(len(cluster))
    model = models.linear_model(models.least_squares(inputs, targets))
    known, data = eo.KnownMean(lambda batch: batch[1], 0.0), (inputs, targets, cluster)
    fit = _fitter(model, nn.MSELoss(), known, data, lambda batch: batch[2])
    return fit, torch.tensor([0.3, 0.3, 0.0]), None


def taught(population: teachers.Population, seed: int) -> tuple[Fit, Tensor, Callable[[], Tensor]]:
    """Draw 300 labelled and 3,000 unlabelled rows, for a logistic model or a mean."""
    labelled, spare = teachers.draw(population, seed, 300, 3000)
    teacher = eo.PredictionPowered(lambda batch: batch[2], (spare[0], spare[2]))
    if population[0].ndim == 1:
        fit = _fitter(eo.Decision(labelled[1].mean()), nn.MSELoss(), teacher, labelled)
        arrays = [column.numpy() for column in (*labelled[1:], spare[2])]
        peer, truth = partial(ppi_py.ppi_mean_ci, *arrays), population[1].mean()[None]
    else:
        model = models.linear_model(models.logistic(*labelled[:2]))
        fit = _fitter(model, nn.BCEWithLogitsLoss(), teacher, labelled)
        peer = partial(ppi_py.ppi_logistic_ci, *teachers.ppi_arguments(labelled, spare))
        truth = models.logistic(*population[:2])
    return fit, truth, lambda: torch.tensor(np.array(peer(alpha=0.05)))


def _fitter(
    model: nn.Module,
    loss: nn.Module,
    moments: object,
    data: tuple,
    clusters: Callable | None = None,
) -> Fit:
    def fit(guard: bool | None) -> eo.Correction:
        chosen = [] if guard is None else moments
        corrector = eo.ControlVariateCorrector(model, loss, chosen, guard=bool(guard))
        return corrector.fit(data, clusters=clusters)

    return fit


def draws(draw: Draw, seeds: range) -> dict[str, list[float]]:
    """Return coverage on every draw; the guard and the widths take the first quarter."""
    columns: dict[str, list[float]] = {}
    for index, seed in enumerate(seeds):
        fit, truth, peer = draw(seed)
        intervals = {"off": limits(fit(False))}
        if index < len(seeds) / 4:
            intervals |= {"on": limits(fit(True)), "plain": limits(fit(None))}
            intervals |= {"peer": peer()} if peer else {}
        for name, (lower, upper) in intervals.items():
            covered = (lower <= truth) & (truth <= upper)
            columns.setdefault(f"{name} covers", []).append(float(covered.double().mean()))
            columns.setdefault(f"{name} width", []).append(float((upper - lower).mean()))
    return columns


def main() -> None:
    """Run the benchmark."""
    parser = report.parser(__doc__)
    datasets.add_argument(parser)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--draws", type=int, default=2000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    cases = {
        "Known means, census": partial(known_means, LinearStudy(census_bands.load_census())),
        "Known mean, 80 clusters": clustered,
    }
    if arguments.data is not None:
        inputs, *rest = teachers.alphafold(arguments.data)
        galaxies = datasets.read(arguments.data, "ppi_galaxies")[["Yhat", "Y", "Yhat"]].to_numpy()
        cases["Teacher, alphafold"] = partial(taught, (inputs[:, :1], *rest))
        cases["Teacher, galaxies"] = partial(taught, tuple(torch.tensor(galaxies).T))
    run, rows = report.Run("intervals", arguments), []
    for name, draw in cases.items():
        found = run.case(
            name, draws, draw, range(arguments.first_seed, arguments.first_seed + arguments.draws)
        )
        row = [name]
        for key in ("off covers", "on covers", "peer covers"):
            values = found.get(key)
            row.append(
                f"{np.mean(values):.1%} ± {np.std(values) / len(values) ** 0.5:.1%}"
                if values
                else ""
            )
        for key in ("plain width", "peer width"):
            values = found.get(key)
            row.append(
                report.ratio_text(found["off width"][: len(values)], values, 3) if values else ""
            )
        rows.append(row)
    header = [
        "Covers, `guard=False`",
        "Covers, guard on",
        "Covers, `ppi_py`",
        "Width over uncorrected",
        "Width over `ppi_py`'s",
    ]
    run.table("intervals", ["Case", *header], rows)


if __name__ == "__main__":
    main()
