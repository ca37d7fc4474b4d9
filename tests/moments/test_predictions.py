import pytest
import torch
from torch import nn

import torch_eoplus as eo
from benchmarks import models
from tests import cases
from tests.helpers import converge, corrected, fit, flat, regression, same_shift, small_network


def curved(x):
    return x.sum(1) + x[:, 0].square() - 1


def test_a_teacher_for_a_mean_is_the_regression_estimator():
    x, spare = torch.randn(100).double(), torch.randn(900).double()
    y = x + 0.5 * torch.randn(100)
    teacher = eo.PredictionPowered(lambda batch: 2 * batch[0] + 3, (spare, 2 * spare + 3))
    covariance = torch.cov(torch.stack([x, y]), correction=0) / 100
    slope = covariance[0, 1] / (covariance[0, 0] + spare.var(correction=0) / 900)
    shift = fit(eo.Decision(y.mean()), teacher, (x, y), guard=False).shift["value"]
    assert shift.item() == pytest.approx((slope * (spare.mean() - x.mean())).item())


@pytest.mark.parametrize("adjustment", ["pooled", "full"])
def test_a_bias_that_the_model_can_express_costs_nothing(adjustment):
    x, spare = torch.randn(300, 2).double(), torch.randn(3000, 2).double()
    y = curved(x) + 0.3 * torch.randn(300)
    model, method = (
        models.linear_model(models.least_squares(x, y)),
        eo.Analytic(adjustment=adjustment),
    )
    good, biased = (
        fit(
            model,
            eo.PredictionPowered(lambda b, t=t: t(b[0]), (spare, t(spare))),
            (x, y),
            method=method,
            guard=False,
        )
        for t in (curved, lambda x: curved(x) + 5 - 3 * x[:, 1])
    )
    same_shift(biased, good, 1e-6)
    truth = torch.tensor([1.0, 1.0, 0.0])
    before, after = ((flat(m.parameters()) - truth).norm() for m in (model, corrected(model, good)))
    assert after < 0.6 * before


def test_spare_rows_from_another_population_are_contradicted():
    x, spare = torch.randn(300, 2).double(), torch.randn(3000, 2).double() + 1
    y = curved(x) + 0.3 * torch.randn(300)
    teacher = eo.PredictionPowered(lambda batch: curved(batch[0]), (spare, curved(spare)))
    correction = fit(models.linear_model(models.least_squares(x, y)), teacher, (x, y))
    assert correction.verdict == "contradicted"
    assert not flat(correction.shift).any()


@pytest.mark.parametrize("soft", [True, False])
def test_a_teacher_for_three_classes(soft):
    def chances(x):
        return (4 * torch.stack([x[:, 0].square(), x[:, 1].abs(), x.sum(1)], 1)).softmax(1)

    def teach(x):
        return chances(x) if soft else chances(x).argmax(1)

    loss, everyone = nn.CrossEntropyLoss(), torch.randn(20_000, 2).double()
    best = nn.Linear(2, 3).double()
    converge(best, lambda: loss(best(everyone), chances(everyone)))
    before = after = 0
    for x in torch.randn(8, 200, 2).double():
        y, model = torch.multinomial(chances(x), 1)[:, 0], nn.Linear(2, 3).double()
        converge(model, lambda: loss(model(x), y))  # noqa: B023
        teacher = eo.PredictionPowered(
            lambda b: teach(b[0]), (everyone[:4000], teach(everyone[:4000]))
        )
        better = corrected(model, fit(model, teacher, (x, y), loss, guard=False))
        risks = [loss(m(everyone), chances(everyone)).item() for m in (model, better, best)]
        before, after = before + risks[0] - risks[2], after + risks[1] - risks[2]
    assert after < 0.8 * before


def test_an_exact_invariant_mean_removes_the_noise():
    model, x, y = regression()
    better = corrected(
        model, fit(model, eo.InvariantMean(lambda b: b[0].sum(1)), (x, y), guard=False)
    )
    expected = torch.tensor([1.0, 1.0, 1.0, 0.0]).double()
    assert (flat(better.parameters()) - expected).norm() < 0.05 * (
        flat(model.parameters()) - expected
    ).norm()
    wrong = fit(model, eo.InvariantMean(lambda b: b[0].sum(1) + 0.5), (x, y))
    assert wrong.verdict == "contradicted"


def test_unlabelled_inputs_remove_what_the_mean_alone_cannot():
    x, spare = torch.randn(300, 2).double(), torch.randn(30_000, 2).double()
    y = curved(x) + 0.5 * torch.randn(300)
    model = models.linear_model(models.least_squares(x, y))
    errors = []
    for unlabeled in (None, spare):
        source = eo.InvariantMean(lambda batch: curved(batch[0]), unlabeled=unlabeled)
        better = corrected(model, fit(model, source, (x, y), guard=False))
        errors.append((flat(better.parameters()) - torch.tensor([1.0, 1.0, 0.0])).norm())
    assert errors[1] < 0.4 * errors[0]


def test_an_invariant_mean_moves_a_quantile_one_for_one_under_normal_noise():
    y = torch.randn(20_000).double()
    source = eo.InvariantMean(lambda batch: torch.full_like(batch, 0.01))
    shift = fit(eo.Decision(y.quantile(0.8)), source, y, eo.PinballLoss(0.8), guard=False).shift
    assert shift["value"].item() == pytest.approx(0.01 - y.mean().item(), rel=0.1)


@pytest.mark.parametrize(("bias", "most"), [(0.0, 0.5), (2.0, 1.0)])
def test_a_network_learns_from_a_good_teacher_and_survives_a_biased_one(bias, most):
    x = torch.randn(2200, 3)
    y = curved(x) + 0.5 * torch.randn(2200)
    model = small_network(x[:120], y[:120], 80)

    def teach(x):
        return curved(x) + bias * (1 + (3 * x[:, 1]).sin())

    teacher = eo.PredictionPowered(lambda batch: teach(batch[0]), (x[200:1200], teach(x[200:1200])))
    correction = fit(model, teacher, (x[:120], y[:120]), validation=(x[120:200], y[120:200]))
    test = (x[1200:], curved(x[1200:])[:, None])
    assert models.squared_error(model, test, correction) <= most * models.squared_error(model, test)


def test_a_teacher_rescues_a_group_that_shows_one_class():
    def draw(rows):
        group, hidden = (torch.rand(rows, 1) < 0.1).double(), torch.randn(rows).double()
        return group, (4 * hidden - 2).sigmoid()

    (x, chance), spare = draw(300), draw(3000)
    y = torch.bernoulli(chance)
    keep = (x[:, 0] == 0) | (y == 0)
    data, loss = (x[keep], y[keep], chance[keep]), nn.BCEWithLogitsLoss()
    model = models.linear_model(models.logistic(*data[:2]).clamp(min=-8))
    assert not flat(fit(model, [], data, loss).shift).any()
    fit(model, eo.PredictionPowered(lambda b: b[2], spare), data, loss, guard=False).apply(model)
    assert abs(model.weight.item()) < 1.5


@pytest.mark.parametrize("guard", [True, False])
@pytest.mark.parametrize("one_class_group", [0, 1])
def test_a_teacher_rescues_a_fit_in_which_a_group_shows_one_class(one_class_group, guard):
    """Group 0 has no dummy, so its infinite direction mixes the parameters."""
    rates = torch.tensor([0.3, 0.3, 0.3], dtype=torch.float64)
    rates[one_class_group] = 0.1
    sizes = torch.where(rates == 0.1, 15, 200)
    group = torch.arange(3).repeat_interleave(sizes)
    x = (group[:, None] == torch.tensor([1, 2])).double()
    y = torch.bernoulli(rates[group]) * (group != one_class_group)
    logits = torch.stack([y[group == g].mean() for g in range(3)]).logit().clamp(min=-32)
    model = models.linear_model(torch.cat([logits[1:] - logits[0], logits[:1]]))
    teacher = eo.InvariantMean(lambda batch: rates[(batch[0][:, 0] + 2 * batch[0][:, 1]).long()])
    correction = fit(model, teacher, (x, y), nn.BCEWithLogitsLoss(), guard=guard)
    fitted = corrected(model, correction)(x[group == one_class_group]).sigmoid().detach()
    assert 0.01 < float(fitted.mean()) < 0.2


@pytest.mark.parametrize("classes", [1, 2])
@pytest.mark.parametrize(("claimed", "is_rejected"), [(0.95, False), (0.5, True)])
def test_a_group_that_shows_one_class_is_tested_by_its_claimed_rate(classes, claimed, is_rejected):
    """At a rate of 0.95, 32 ones in a row have a chance of 0.19."""
    x = (torch.arange(232) < 32).double()[:, None]
    y = torch.maximum(x[:, 0], torch.arange(232) % 2)
    model = nn.Linear(1, classes).double()
    nn.init.zeros_(model.bias)
    model.weight.data = torch.tensor([[0.0], [4.0]]).double()[-classes:]

    def rates(batch):
        rate = 0.5 + (claimed - 0.5) * batch[0]
        return torch.cat([1 - rate, rate], dim=1)[:, -classes:]

    y, loss = (y, nn.BCEWithLogitsLoss()) if classes == 1 else (y.long(), nn.CrossEntropyLoss())
    p_value = fit(model, eo.InvariantMean(rates), (x, y), loss, finish=False).p_value
    assert p_value < 1e-3 if is_rejected else p_value > 0.05


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(4))
def test_a_teacher_that_the_model_can_copy_gives_no_shift(dtype, seed):
    torch.manual_seed(seed)
    model, data = cases.regression(200)
    spare, data = torch.randn(900, 2, dtype=dtype), tuple(column.to(dtype) for column in data)
    teacher = eo.PredictionPowered(lambda batch: batch[0].sum(1), (spare, spare.sum(1)))
    assert cases.shift(cases.fit(model.to(dtype), nn.MSELoss(), teacher, data)).abs().max() < 1e-6
