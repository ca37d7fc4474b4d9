"""Fits that run alike in one process and over ranks. `shard` cuts out the caller's rows."""

from unittest import mock

import pandas as pd
import torch
from sklearn.linear_model import LinearRegression
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_eoplus as eo
from torch_eoplus.problem.data import batches

FITS = {}


def scenario(function):
    FITS[function.__name__] = function
    return function


def regression(rows, seed=0):
    generator = torch.Generator().manual_seed(seed)
    inputs, noise, spread = torch.randn(3, rows, 3, generator=generator, dtype=torch.float64)
    noise = noise[:, :1] * (0.9 * spread[:, :1]).exp()
    return inputs, inputs @ inputs.new_tensor([[1.0], [-2.0], [0.5]]) + noise


def linear(data):
    inputs, targets = data[:2]
    design = torch.cat([inputs, torch.ones_like(inputs[:, :1])], dim=1)
    solution = torch.linalg.solve(design.T @ design, design.T @ targets)
    model = nn.Linear(3, 1).double()
    model.load_state_dict({"weight": solution[:3].T, "bias": solution[3]})
    return model


def network(data):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 24), nn.Tanh(), nn.Linear(24, 1)).double()
    for _ in range(60):
        slopes = torch.autograd.grad(nn.MSELoss()(model(data[0]), data[1]), model.parameters())
        for parameter, slope in zip(model.parameters(), slopes, strict=True):
            parameter.data -= 0.05 * slope
    return model


def truth(batch):
    return batch[0] @ batch[0].new_tensor([[1.0], [-2.0], [0.5]])


def noise(batch):
    return batch[1] - truth(batch)


def cubed_residual(model, batch):
    return (batch[1] - model(batch[0])) ** 3 * batch[0]


KNOWN = eo.KnownMean(noise, 0.0)


def fit(model, moments, data, group, loss=None, **options):
    keys = ("method", "project", "guard", "sample", "finish")
    own = {key: options.pop(key) for key in keys & options.keys()}
    corrector = eo.ControlVariateCorrector(model, loss or nn.MSELoss(), moments, **own)
    return corrector.fit(data, process_group=group, **options)


@scenario
def known_mean(shard, group):
    data = regression(301)
    return fit(linear(data), KNOWN, shard(data), group)


@scenario
def callback_with_hessian(shard, group):
    data = regression(301)
    method = eo.Analytic.plug_in()
    return fit(linear(data), [cubed_residual, KNOWN], shard(data), group, method=method)


@scenario
def weights_and_clusters_that_span_ranks(shard, group):
    data = (*regression(301), torch.arange(301) % 3 * 0.5, torch.arange(301) % 70)
    options = {"weights": lambda batch: batch[2], "clusters": lambda batch: batch[3]}
    return fit(linear(data), KNOWN, shard(data), group, **options)


@scenario
def tables_whose_labels_differ_between_ranks(shard, group):
    data, regions = regression(301), ["North"] * 100 + ["South"] * 201
    shares = eo.KnownShares({"south": "70%", "north": "30%"}, by="region")
    means = eo.KnownMean(noise, {"South": 0.0, "North": 0.0}, by="region")
    rows = shard((*data, pd.DataFrame({"region": regions})))
    return fit(linear(data), [shares, means], rows, group, guard=False)


@scenario
def biased_sample(shard, group):
    data = regression(301)
    side = [eo.KnownMean(lambda b: b[1], 0.5), eo.KnownShares([3, 7], by=lambda b: b[0][:, 0] > 0)]
    return fit(linear(data), side, shard(data), group, sample="biased")


@scenario
def biased_sample_of_a_network(shard, group):
    data, side = regression(301), eo.KnownMean(lambda b: b[1], 0.5)
    held_out = shard(regression(101, seed=1))
    return fit(network(data), side, shard(data), group, sample="biased", validation=held_out)


@scenario
def auxiliary_sample(shard, group):
    data = regression(301)
    return fit(linear(data), eo.AuxiliaryMean(noise, shard(regression(900, 1))), shard(data), group)


@scenario
def auxiliary_sample_whole_on_every_rank(shard, group):
    data = regression(301)
    return fit(linear(data), eo.AuxiliaryMean(noise, regression(900, 1)), shard(data), group)


@scenario
def streamed_loader_whole_on_every_rank(shard, group):
    data = regression(301)
    with mock.patch.object(batches, "DATA_BUDGET", 0):
        return fit(linear(data), KNOWN, DataLoader(TensorDataset(*data), 160), group)


@scenario
def padded_and_shuffled_sampler(shard, group):
    data = regression(301)
    rows = TensorDataset(*data)
    sampler = group and DistributedSampler(rows, group.size(), group.rank())
    return fit(linear(data), KNOWN, DataLoader(rows, 32, sampler=sampler, drop_last=True), group)


@scenario
def newsvendor(shard, group):
    demand = 10 + regression(301)[0][:, 0]
    model, known = eo.Decision(demand.quantile(0.6)), eo.KnownMean(lambda batch: batch[0], 10.0)
    return fit(model, known, shard((demand,)), group, eo.NewsvendorLoss(cost=2, price=5))


@scenario
def classifier_with_a_class_on_one_rank(shard, group):
    inputs = regression(300)[0]
    labels = (inputs[:, 0] + regression(300, 2)[0][:, 0]).argsort().argsort() // 100
    order = labels.argsort(stable=True)
    torch.manual_seed(0)
    shares = eo.KnownMean(lambda batch: nn.functional.one_hot(batch[1], 3), [0.34, 0.32, 0.34])
    data = shard((inputs[order], labels[order]))
    return fit(nn.Linear(3, 3).double(), shares, data, group, nn.CrossEntropyLoss(), finish=True)


@scenario
def projection(shard, group):
    def project(parameters):
        return {**parameters, "weight": parameters["weight"].clamp(min=-1.5)}

    data = regression(301)
    return fit(linear(data), KNOWN, shard(data), group, project=project)


@scenario
def network_by_conjugate_gradients(shard, group):
    data = regression(301)
    method = eo.Analytic(solver="cg", damping=0.05)
    return fit(network(data), KNOWN, shard(data), group, method=method)


@scenario
def family_and_tail_weighted(shard, group):
    data = regression(301)
    family = eo.MomentFamily([eo.TailWeighted(0.8), eo.LossCovariance(), cubed_residual])
    return fit(linear(data), family, shard(data), group)


@scenario
def moment_with_a_jump_under_l1(shard, group):
    def signs(model, batch):
        return (batch[1] - model(batch[0])).sign() * batch[0][:, :1].square()

    data = regression(301)
    return fit(linear(data), [signs, KNOWN], shard(data), group, nn.L1Loss(), guard=False)


@scenario
def learned_symmetric_score(shard, group):
    data = regression(301)
    return fit(linear(data), eo.SymmetricNoise(), shard(data), group)


@scenario
def learned_independent_score(shard, group):
    data = regression(301)
    return fit(linear(data), eo.IndependentNoise(), shard(data), group)


@scenario
def learned_teacher(shard, group):
    def curved(batch):
        return truth(batch) + batch[0][:, :1].square()

    data, spare = regression(301), regression(900, 1)
    teacher = eo.PredictionPowered(curved, shard((spare[0], curved(spare))))
    return fit(linear(data), [teacher, eo.InvariantMean(truth)], shard(data), group)


@scenario
def learned_cross_fitted_teacher_of_a_network(shard, group):
    data, spare, held_out = (regression(rows, rows) for rows in (101, 300, 100))
    teacher = eo.CrossFittedTeacher(shard(spare[:1]), LinearRegression(), folds=2)
    options = {"method": eo.Analytic(steps=4, damping=0.05), "validation": shard(held_out)}
    return fit(network(data), teacher, shard(data), group, **options)


@scenario
def learned_network_steps_with_validation(shard, group):
    data, held_out = regression(301), shard(regression(200, 1))
    method = eo.Analytic(steps=4)
    model = network(data)
    return fit(model, eo.SymmetricNoise(), shard(data), group, method=method, validation=held_out)


SOLVERS = ("auto", "cholesky", "row_cholesky", "cg")


def approximate_influence(path, shard, group):
    """Keeps some of the lines, and scores through a file at `path`."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 5)).double()
    data, test = ((regression(n, n)[0], torch.arange(n) % 5) for n in (61, 5))
    given = model, nn.CrossEntropyLoss(), shard(data)
    eo.Influence(*given, solver="approximate", effort=0.1, process_group=group).save(path)
    engine = eo.Influence.load(path, *given, process_group=group)
    by_row = torch.cat([engine.scores(test).T, engine.self_influence()[:, None]], dim=1)
    return by_row, engine.report.score_error


def influence(solver, shard, group):
    data, test = regression(61), regression(5, 1)
    options = {"solver": solver, "tolerance": 1e-11, "damping": 0.1, "process_group": group}
    engine = eo.Influence(network(data), nn.MSELoss(), shard(data), **options)
    by_row = {
        "scores": engine.scores(test).T,
        "self_influence": engine.self_influence(),
        "parameter_influence": torch.cat(list(engine.parameter_influence(chunk_size=30))),
    }
    return by_row, tuple(engine.top_k(test, 20))
