"""Biased samples: networks against raking and retraining, class mixes, and spare inputs."""

import copy
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional

import torch_eoplus as eo
from benchmarks import datasets, models, report, surveys

MSE, CLASSES = nn.MSELoss(), nn.CrossEntropyLoss()
STRENGTHS = {"moderate": 1.0, "strong": 2.0}
DECAYS = (0.0, 3e-3)
PENALTIES = ((0.0, 3.0), (3e-3, 3.0), (0.0, 30.0))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return a result, and the processor's time that it took."""
    start = time.process_time()
    return work(), time.process_time() - start


def fitted(model: nn.Module, side: Any, data: Any, held_out: Any, **options: Any) -> eo.Correction:
    """Return the correction under squared error."""
    return eo.ControlVariateCorrector(model, MSE, side, **options).fit(data, validation=held_out)


def survey_draw(folder: Path | None, file: str, scheme: str, strength: float, seed: int) -> Any:
    """Return each method's squared error on everyone, and times."""
    people = surveys.population(folder, file)
    torch.manual_seed(seed)
    data, held_out = people.draw(scheme, 1000, 250, strength=strength)
    start = models.mlp(data[0].shape[1], (nn.Tanh, nn.ReLU)[seed % 2])
    model, everyone = (
        models.train(start, MSE, data[:2], held_out[:2]),
        (people.inputs, people.targets),
    )
    side = people.shares() + people.means()
    result: dict[str, Any] = {"before": models.squared_error(model, everyone), "refused": False}
    try:
        correction, result["time"] = timed(
            lambda: fitted(model, side, data, held_out, sample="biased")
        )
        alone = fitted(model, side, data, None, sample="biased")
    except eo.EOPlusError:
        correction, alone, result["refused"], result["time"] = None, None, True, 0.0
    control = fitted(model, [], data, held_out, sample="biased")
    for name, one in (("ours", correction), ("alone", alone), ("control", control)):
        result[name] = models.squared_error(model, everyone, one)
    rivals = [
        timed(lambda decay=decay: surveys.retrained(start, people, data, held_out, decay))
        for decay in DECAYS
    ]
    result["raked"], result["raked time"] = (
        models.squared_error(rivals[0][0][0], everyone),
        rivals[0][1],
    )
    result["tuned"] = models.squared_error(min(rivals, key=lambda r: r[0][1])[0][0], everyone)
    result["tuned time"] = sum(seconds for _, seconds in rivals)
    return result


def mean_ratio(draws: list[dict[str, Any]], name: str) -> str:
    """Format the mean of each draw's own ratio, since the files' losses differ in size."""
    return report.ratio_text([d[name] / d["before"] for d in draws], [1] * len(draws), 3)


def time_ratio(draws: list[dict[str, Any]], name: str) -> str:
    """Format the correction's time over a rival's."""
    return f"{sum(d['time'] for d in draws) / sum(d[name] for d in draws):.2f}"


def networks(run: report.Run, folder: Path | None, count: int) -> None:
    """Tabulate by scheme, and by file."""
    files = datasets.available(folder, surveys.FILES)
    cases = [(scheme, word) for word in STRENGTHS for scheme in surveys.SCHEMES[:-1]]
    draws = [
        {
            **run.case(
                f"{file} {scheme} {word} {seed}",
                survey_draw,
                *(folder, file, scheme, STRENGTHS[word], 1000 * index + seed),
            ),
            **{"file": file, "scheme": scheme, "strength": word},
        }
        for seed in range(count)
        for file in files
        for index, (scheme, word) in enumerate([*cases, ("random", "moderate")], start=1)
    ]
    biased = [draw for draw in draws if draw["scheme"] != "random"]
    groups = {
        f"{scheme}, {word}": [d for d in draws if (d["scheme"], d["strength"]) == (scheme, word)]
        for scheme, word in cases
    }
    groups |= {"**All**": biased} | {f"`{f}`": [d for d in biased if d["file"] == f] for f in files}
    groups["Packaged files"] = [draw for draw in biased if draw["file"] in datasets.PACKAGED]
    groups["Random, called biased"] = [draw for draw in draws if draw["scheme"] == "random"]
    names = ("ours", "control", "raked", "tuned")
    header = ["Selection", "Corrected", "Control", "Raked, retrained", "Also tuned"]
    rows = [[label, *(mean_ratio(own, name) for name in names)] for label, own in groups.items()]
    run.table("biased-networks", header, rows)
    answered = [draw for draw in biased if not draw["refused"]]
    times = [time_ratio(answered, name) for name in ("raked time", "tuned time")]
    header = ["Refused", "Without validation", "Time over retraining", "Over that with tuning"]
    refused = f"{len(biased) - len(answered)} of {len(biased)}"
    run.table("biased-time", header, [[refused, mean_ratio(biased, "alone"), *times]])


def labelled(file: str) -> tuple[Tensor, Tensor]:
    """Return digits, or a regression file with its target cut into quarters."""
    if file == "digits":
        pixels, labels = load_digits(return_X_y=True)
        return torch.tensor(pixels / 16).float(), torch.tensor(labels)
    inputs, targets = datasets.regression(None, file)
    edges = targets.quantile(targets.new_tensor([0.25, 0.5, 0.75]))
    return inputs.float(), torch.bucketize(targets[:, 0], edges)


def calibrated(logits: Tensor, labels: Tensor, biases: bool) -> Callable[[Tensor], Tensor]:
    """Fit a temperature, and with `biases` an offset for each class."""
    scale, offsets = (
        torch.ones((), requires_grad=True),
        torch.zeros(logits.shape[1], requires_grad=biases),
    )
    optimizer = torch.optim.LBFGS([scale, offsets][: 1 + biases], line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = CLASSES(scale * logits + offsets, labels)
        value.backward()
        return value

    optimizer.step(closure)
    return lambda other: (scale * other + offsets).detach()


def class_draw(file: str, seed: int) -> dict[str, float]:
    """Return log losses where the classes were sampled evenly, and their true shares fall off."""
    inputs, labels = labelled(file)
    torch.manual_seed(seed)
    count, order = int(labels.max()) + 1, torch.randperm(len(labels))
    shares = torch.logspace(0, -1.3, count)[torch.randperm(count)]
    shares /= shares.sum()
    data, held_out, test = (
        (inputs[rows], labels[rows]) for rows in (order[:800], order[800:1000], order[1000:])
    )
    start = nn.Sequential(*models.mlp(inputs.shape[1], nn.ReLU)[:-1], nn.Linear(32, count))
    model = models.train(start, CLASSES, data, held_out)
    weights = (shares / test[1].bincount(minlength=count))[test[1]]

    def log_loss(logits: Tensor) -> float:
        return float(weights @ functional.cross_entropy(logits.detach(), test[1], reduction="none"))

    result = {"before": log_loss(model(test[0]))}
    side = eo.KnownShares(shares.tolist(), by=lambda batch: batch[1])
    for name, rows in (("ours", held_out), ("alone", None)):
        moved = copy.deepcopy(model)
        corrector = eo.ControlVariateCorrector(model, CLASSES, side, sample="biased")
        corrector.fit(data, validation=rows).apply(moved)
        result[name] = log_loss(moved(test[0]))
    for name, own in (("temperature", data[1]), ("offsets", held_out[1])):
        calibration = calibrated(model(held_out[0]).detach(), held_out[1], name == "offsets")
        prior = (shares / own.bincount(minlength=count)).log()
        result[name] = log_loss(calibration(model(test[0])) + prior)
    return result


def class_mixes(run: report.Run, count: int) -> None:
    """Tabulate against calibrating and then correcting the prior."""
    groups = {
        file: [run.case(f"classes {file} {seed}", class_draw, file, seed) for seed in range(count)]
        for file in ("digits", "census2000", "cps1988", "diamonds")
    }
    groups["**All**"] = [draw for own in groups.values() for draw in own]
    names = ("ours", "alone", "temperature", "offsets")
    header = ["File", "Corrected", "No validation", "Temperature, then prior", "With offsets too"]
    rows = [[file, *(mean_ratio(own, name) for name in names)] for file, own in groups.items()]
    run.table("class-mix", header, rows)


def spare_draw(folder: Path | None, file: str, seed: int) -> dict[str, float]:
    """Return squared errors for a random sample with known means and 2,000 spare inputs."""
    people = surveys.population(folder, file)
    torch.manual_seed(seed)
    data, held_out, spare = people.draw("random", 500, 125, 2000)
    start = models.mlp(data[0].shape[1], (nn.Tanh, nn.ReLU)[seed % 2])
    model, everyone = (
        models.train(start, MSE, data[:2], held_out[:2]),
        (people.inputs, people.targets),
    )
    result = {"before": models.squared_error(model, everyone)}
    unlabeled = (spare[0], 0 * spare[1], spare[2].drop(columns="y"))
    for name, side in (
        ("control", []),
        ("plain", people.means()),
        ("ours", people.means(unlabeled)),
    ):
        correction, result["time"] = timed(lambda side=side: fitted(model, side, data, held_out))
        result[name] = models.squared_error(model, everyone, correction)
    rivals, result["tuned time"] = timed(
        lambda: [surveys.matched(start, people, data, held_out, spare, *own) for own in PENALTIES]
    )
    best = min(rivals, key=lambda rival: models.squared_error(rival, held_out[:2]))
    return result | {"tuned": models.squared_error(best, everyone)}


def spare_inputs(run: report.Run, folder: Path | None, count: int) -> None:
    """Tabulate against tuned retraining with a matching penalty."""
    groups = {
        file: [run.case(f"spare {file} {s}", spare_draw, folder, file, s) for s in range(count)]
        for file in datasets.available(folder, surveys.FILES)
    }
    groups["**All**"] = [draw for own in groups.values() for draw in own]
    names = ("control", "plain", "ours", "tuned")
    header = [
        "File",
        "Control",
        "Known means",
        "With spare inputs",
        "Tuned penalty",
        "Time over it",
    ]
    rows = [
        [file, *(mean_ratio(own, name) for name in names), time_ratio(own, "tuned time")]
        for file, own in groups.items()
    ]
    run.table("spare-means", header, rows)


def main() -> None:
    """Run one study, or all."""
    parser = report.parser(__doc__)
    datasets.add_argument(parser)
    parser.add_argument("--study", choices=["networks", "classes", "spare"])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", eo.EOPlusWarning)
    studies = {
        "networks": lambda run: networks(run, arguments.data, 2),
        "classes": lambda run: class_mixes(run, 5),
        "spare": lambda run: spare_inputs(run, arguments.data, 4),
    }
    for name in [arguments.study] if arguments.study else studies:
        studies[name](report.Run(f"biased-{name}", arguments))


if __name__ == "__main__":
    main()
