"""Each feature as a function of where it runs. The results must not depend on that."""

import copy
from dataclasses import dataclass
from functools import cache

import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import torch_eoplus as eo
from torch_eoplus import baselines, contextual, metrics
from torch_eoplus.check_device import trained

MSE, ENTROPY, DECAY = nn.MSELoss(), nn.CrossEntropyLoss(), 1e-3


@dataclass(frozen=True)
class Place:
    """Calling it copies a model or tensors to a device, in a dtype."""

    device: str
    dtype: torch.dtype

    def __call__(self, value):
        if isinstance(value, tuple):
            return tuple(map(self, value))
        if isinstance(value, nn.Module):
            return copy.deepcopy(value).to(self.device, self.dtype)
        return value.to(self.device, self.dtype if value.is_floating_point() else None)


def truth(x):
    return x[:, :1] + torch.sin(2 * x[:, 1:2]) + 0.5 * x[:, 2:3] * x[:, :1]


def teacher(batch):
    return truth(batch[0])


def target(batch):
    return batch[1]


def draw(count, seed, kind="curved"):
    generator = torch.Generator().manual_seed(seed)
    x, noise = (torch.randn(count, width, generator=generator) for width in (3, 1))
    if kind == "classes":
        return x, torch.bucketize((truth(x) + 0.7 * noise)[:, 0], torch.tensor([-0.5, 0.5]))
    if kind == "heavy":
        return x, x[:, :1] + 0.3 * noise**3
    if kind == "uneven":
        return x, x[:, :1] + noise * x[:, 1:2].exp()
    return x, truth(x) + 0.5 * noise


@cache
def setting(model, kind):
    """Return a trained model, its loss and its rows."""
    torch.manual_seed(0)
    width, loss = (3, ENTROPY) if kind == "classes" else (1, MSE)
    loss = eo.PinballLoss(0.7) if model == "quantile" else loss
    layers = nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, width)
    module = nn.Sequential(*layers) if model == "network" else nn.Linear(3, width)
    rows = draw(200, 0, kind)
    return trained(module, loss, rows, DECAY), loss, rows


def corrected(place, moments, model="linear", kind="curved", *, rows=None, fit=None, **options):
    module, loss, own = setting(model, kind)
    module = place(module)
    corrector = eo.ControlVariateCorrector(
        module, options.pop("loss", loss), moments, weight_decay=DECAY, **options
    )
    return corrector.fit(place(own) if rows is None else rows(own), **(fit or {})), module


def shift(*args, **kwargs):
    return flat(corrected(*args, **kwargs)[0].shift)


def flat(named):
    return torch.cat([value.flatten() for value in named.values()])


def mean(place, **options):
    return eo.KnownMean(target, place(torch.zeros(1)), **options)


def taught(place):
    spare = place(draw(600, 2)[0])
    return eo.PredictionPowered(teacher, (spare, truth(spare)))


def validated(kind="curved"):
    return {"validation": draw(120, 1, kind)}


def with_frame(rows):
    x, y = rows
    side = ["left" if value < 0 else "right" for value in x[:, 0].tolist()]
    return x, y, pd.DataFrame({"side": side, "size": y[:, 0].double().numpy()})


def tables():
    return [
        eo.KnownShares({"left": 0.5, "right": 0.5}, by="side"),
        eo.KnownMean("size", {"left": -0.8, "right": 0.8}, by="side", standard_error=0.01),
    ]


def design(place):
    def rows(own):
        return place((*own, 1 + own[0][:, 0].abs() / 4, torch.arange(len(own[0])) // 4))

    labels = {"weights": lambda batch: batch[2], "clusters": lambda batch: batch[3]}
    return shift(place, mean(place), rows=rows, fit=labels)


def least_squares(model, data):
    x, y = (column.cpu() for column in data)
    solution = torch.linalg.lstsq(functional.pad(x, (0, 1), value=1), y).solution
    model.load_state_dict({"weight": solution[:3].T, "bias": solution[3]})


def own_loss(place):
    scale = place(torch.full((1,), 2.0))
    return shift(place, mean(place), loss=lambda out, y: (scale * (out - y)).square().mean() / 4)


def baseline(make):
    def case(place):
        module, loss, rows = setting("linear", "curved")
        return flat(make(place).fit(place(module), loss, place(rows), weight_decay=DECAY).shift)

    return case


def residual(model, batch):
    return model(batch[0]) - truth(batch[0])


def shares(place):
    return eo.KnownMean(lambda batch: functional.one_hot(batch[1], 3), [0.35, 0.3, 0.35])


SHIFTS = {
    "a known mean": lambda p: shift(p, mean(p)),
    "float64 rows from a loader": lambda p: shift(
        p, mean(p), rows=lambda own: DataLoader(TensorDataset(*(t.double() for t in own)), 64)
    ),
    "a mean with spare rows": lambda p: shift(p, mean(p, unlabeled=p(draw(400, 2)[0]))),
    "an auxiliary mean": lambda p: shift(p, eo.AuxiliaryMean(target, p(draw(2000, 3)))),
    "a tail": lambda p: shift(p, eo.TailProbability(0.0, 0.5), "quantile", guard=False),
    "a callback": lambda p: shift(p, residual, guard=False),
    "a family": lambda p: shift(
        p, eo.MomentFamily(lambda s: lambda _, b: (s * b[1]).tanh(), bounds=(0.1, 2)), guard=False
    ),
    "tables": lambda p: shift(p, tables(), rows=with_frame),
    "weights and clusters": design,
    "time order": lambda p: shift(p, [mean(p), taught(p)], fit={"time_ordered": True}),
    "a projection": lambda p: shift(
        p, mean(p), project=eo.projections.box(p(torch.tensor(-2.0)), 0.9)
    ),
    "the user's loss": own_loss,
    "a classifier": lambda p: shift(p, shares(p), kind="classes"),
    "the Hessian": lambda p: shift(p, mean(p), method=eo.Analytic(curvature="hessian")),
    "a fixed adjustment": lambda p: shift(
        p, mean(p), method=eo.Fixed(p(torch.tensor([0.0, 0, 0, -1]))), guard=False
    ),
    "the bootstrap": lambda p: shift(p, mean(p), method=eo.Bootstrap(replications=40)),
    "a split bootstrap": lambda p: shift(
        p, mean(p), method=eo.Bootstrap(replications=20, split=0.5), guard=False
    ),
    "the user's refit": lambda p: shift(
        p, mean(p), method=eo.Bootstrap(replications=20, refit=least_squares)
    ),
    "symmetric noise": lambda p: shift(p, eo.SymmetricNoise(), kind="heavy"),
    "independent noise": lambda p: shift(p, eo.IndependentNoise(), kind="heavy"),
    "uneven noise": lambda p: shift(p, eo.UnevenNoise(), kind="uneven"),
    "robust moments": lambda p: shift(
        p, [eo.LossCovariance(), eo.TailWeighted()], kind="heavy", guard=False
    ),
    "an invariant mean": lambda p: shift(p, eo.InvariantMean(teacher)),
    "a teacher": lambda p: shift(p, taught(p)),
    "a cross-fitted teacher": lambda p: shift(
        p, eo.CrossFittedTeacher(p(draw(400, 2)[0]), Ridge(1000.0), folds=2), guard=False
    ),
    "a biased sample": lambda p: shift(p, tables(), rows=with_frame, sample="biased"),
    "a biased class mix": lambda p: shift(
        p,
        eo.KnownShares({0: 0.5, 1: 0.3, 2: 0.2}, by=target),
        "network",
        "classes",
        sample="biased",
    ),
    "a biased sample for a network": lambda p: shift(
        p, eo.KnownMean(target, 0.3), "network", sample="biased", fit=validated()
    ),
    "a network": lambda p: shift(p, mean(p), "network", guard=False),
    "a last layer": lambda p: shift(p, mean(p), "network", parameters="last_layer", guard=False),
    "a validated network": lambda p: shift(p, mean(p), "network", fit=validated()),
    "a network with a teacher": lambda p: shift(p, taught(p), "network", fit=validated()),
    "a network with heavy noise": lambda p: shift(
        p, eo.SymmetricNoise(), "network", "heavy", fit=validated("heavy")
    ),
    "GMM": baseline(lambda p: baselines.GMM(mean(p), weighting=p(torch.eye(5)))),
    "chi-square DRO": baseline(lambda p: baselines.ChiSquareDRO(0.05)),
    "CVaR": baseline(lambda p: baselines.CVaR(0.2)),
    "Wasserstein DRO": baseline(lambda p: baselines.WassersteinDRO(0.1)),
    "regularization": baseline(lambda p: baselines.Regularization(0.1)),
}


def influence(place, kind="curved", **options):
    module, loss, rows = setting("network", kind)
    return eo.Influence(place(module), loss, rows, **options)


def scores(kind="curved", **options):
    return lambda place: influence(place, kind, **options).scores(draw(6, 4, kind))


def through(build, shape):
    def case(place):
        torch.manual_seed(0)
        model, x, y = build(), torch.randn(40, *shape), torch.randint(2, (40,))
        found = eo.Influence(place(model), ENTROPY, (x[4:], y[4:]), solver="cg")
        return found.scores((x[:4], y[:4]))

    return case


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.LSTM(3, 4, batch_first=True), nn.Linear(4, 2)

    def forward(self, x):
        return self.head(self.body(x)[0][:, -1])


def convolutional():
    layers = nn.Conv2d(2, 3, 3), nn.BatchNorm2d(3), nn.Tanh(), nn.Flatten(), nn.Linear(27, 2)
    return nn.Sequential(*layers)


def transformer():
    encoder = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True, activation="gelu")
    return nn.Sequential(encoder, nn.Flatten(), nn.Linear(12, 2))


def language(**options):
    def case(place):
        transformers = pytest.importorskip("transformers")
        torch.manual_seed(0)
        sizes = {"n_positions": 8, "n_embd": 8, "n_layer": 1, "n_head": 2}
        model = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=11, **sizes))
        texts = [{"input_ids": ids, "labels": ids} for ids in torch.randint(11, (7, 4)).split(6)]
        found = eo.Influence(place(model), None, texts[0], damping=30.0, **options)
        return found.scores(texts[1])

    return case


def intervals(place):
    correction, module = corrected(place, mean(place))
    limits = (
        *correction.output_intervals(module, draw(5, 4)[0]),
        *correction.confidence_intervals()["weight"],
        flat(correction.standard_errors()),
    )
    matrices = correction.covariance(), correction.adjustment()
    return torch.cat([part.cpu().flatten() for part in (*limits, *matrices)])


def comparison(place):
    correction, module = corrected(place, mean(place))
    found = metrics.compare(correction, module, MSE, draw(100, 4), metrics.PinballCost(0.7))
    return torch.tensor([found.change, *found.interval, float(found.after["PinballCost"]) / 100])


def streamed_metrics(place):
    values = []
    x, y = place(draw(50, 4))
    for metric, inputs in (
        (metrics.NewsvendorCost(1, 3), (x[:, :1], y)),
        (metrics.MomentTest(3, standard_error=place(torch.tensor(0.01))), (x,)),
    ):
        metric.to(place.device)
        values += [metric(*inputs), metric(*(2 * part for part in inputs)), metric.compute()]
        metric.reset()
        metric.update(*inputs)
        values.append(metric.compute())
    return torch.stack(values)


def decisions(weights, loss=None):
    def case(place):
        (x, y), (queries, _) = place(draw(120, 0)), place(draw(6, 4))
        corrector = contextual.WeightedCorrector(loss or eo.NewsvendorLoss(1, 3), weights)
        return corrector.fit(x, y, truth(x)).predict(queries, truth(queries))

    return case


APPROXIMATE = {
    "scores": scores("classes", solver="approximate"),
    "refined scores": scores(solver="approximate", effort=3, check=False),
    "self-influence": lambda p: influence(p, solver="approximate", check=False).self_influence(),
    "a language model": language(solver="approximate", check=False),
}

SCORES = {
    "conjugate gradients": scores(solver="cg"),
    "a measurement": scores(measurement=lambda output, _: output[:, 0]),
    "a language model": language(),
    "Cholesky": scores(solver="cholesky"),
    "Cholesky of the rows": scores(solver="row_cholesky"),
    "streamed rows": scores(solver="cg", cache_bytes=0, damping=0.1),
    "the Hessian": scores(curvature="hessian", solver="cg", damping=1.0),
    "a classifier": scores("classes", solver="cg"),
    "self-influence": lambda p: influence(p).self_influence(),
    "top rows": lambda p: influence(p).top_k(draw(6, 4), 3).values,
    "a solve": lambda p: influence(p).solve(torch.arange(353.0).double().cos().numpy()),
    "a convolution": through(convolutional, (2, 5, 5)),
    "an LSTM": through(Recurrent, (3, 3)),
    "a transformer": through(transformer, (3, 4)),
    "intervals": intervals,
    "a comparison": comparison,
    "streamed metrics": streamed_metrics,
    "decisions from neighbours": decisions(contextual.NearestNeighbors(15)),
    "decisions from a tree": decisions(contextual.Tree()),
}
