"""sample="biased", against raking by hand, weighted least squares and Bayes' rule."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_eoplus as eo
from benchmarks import models
from tests.helpers import converge, corrected, fit, flat, small_network
from torch_eoplus import plots

EXACT = eo.BiasedSample(max_weight=None, ridge=0)
REGIONS, SEXES = {"N": 0.5, "S": 0.3, "W": 0.2}, {"F": 0.6, "M": 0.4}


def survey(rows=600, chances=(0.2, 0.3, 0.5)):
    region = torch.multinomial(torch.tensor(chances), rows, replacement=True)
    sex = torch.rand(rows) < 0.3 + 0.2 * region
    x = torch.randn(rows, 2).double()
    y = x.sum(1) + region * (1 + x[:, 0]) + sex + torch.randn(rows)
    names = np.array(list(REGIONS))[region], np.array(list(SEXES))[sex.long()]
    frame = pd.DataFrame({"region": names[0], "sex": names[1], "pay": y})
    return models.linear_model(models.least_squares(x, y)), (x, y, frame)


def margins():
    return [eo.KnownShares(REGIONS, by="region"), eo.KnownShares(SEXES, by="sex")]


def raked(frame, start=None):
    """Iterative proportional fitting."""
    weights = pd.Series(np.ones(len(frame)) if start is None else start)
    for _ in range(60):
        for by, table in (("region", REGIONS), ("sex", SEXES)):
            weights *= frame[by].map(table) / weights.groupby(frame[by]).transform("sum")
    return torch.tensor(weights.to_numpy() * len(frame))


def weighted_least_squares(x, y, weights):
    root = weights.sqrt()[:, None]
    return torch.linalg.lstsq(models.with_ones(x) * root, y[:, None] * root).solution[:, 0]


def parameters(model, correction):
    return flat(corrected(model, correction).parameters())


def test_weights_are_those_of_raking_and_the_model_is_their_fit():
    model, (x, y, frame) = survey()
    correction = fit(model, margins(), (x, y, frame), sample=EXACT)
    weights = raked(frame)
    torch.testing.assert_close(correction.row_weights, weights, rtol=1e-6, atol=0)
    torch.testing.assert_close(parameters(model, correction), weighted_least_squares(x, y, weights))
    balance = correction.balance
    assert balance.effective_rows == pytest.approx(
        float(weights.sum() ** 2 / weights.square().sum())
    )
    north = balance.cells[0]
    assert (north.label, north.claimed) == ("region=N", 0.5)
    assert (north.before, north.after) == pytest.approx(((frame.region == "N").mean(), 0.5))
    assert correction.verdict == "improves" and correction.loss_ratio < 0.9
    assert "cannot reject" in " ".join(str(correction).split())


def test_design_weights_are_the_start():
    _, (x, y, frame) = survey()
    design = 1 + 3 * torch.rand(len(x)).double()
    model = models.linear_model(weighted_least_squares(x, y, design))
    data = (x, y, frame.assign(design=design))
    correction = fit(model, margins(), data, weights="design", sample=EXACT)
    torch.testing.assert_close(correction.row_weights, raked(frame, design), rtol=1e-6, atol=0)


def test_standard_errors_are_those_of_a_calibrated_regression():
    """Deville and Särndal's: the influence's residual on the margins, times the weights."""
    model, (x, y, frame) = survey(4000)
    correction, weights = fit(model, margins(), (x, y, frame), sample=EXACT), raked(frame)
    design, shares = models.with_ones(x), weights[:, None] / len(x)
    errors = y - design @ weighted_least_squares(x, y, weights)
    influence = design * errors[:, None] @ torch.linalg.inv(design.T @ (design * shares))
    cells = torch.tensor(pd.get_dummies(frame[["region", "sex"]]).to_numpy(float))[:, :-1]
    slopes = torch.linalg.lstsq(cells * shares.sqrt(), influence * shares.sqrt()).solution
    expected = ((influence - cells @ slopes) * shares).square().sum(0).sqrt()
    torch.testing.assert_close(flat(correction.standard_errors()), expected, rtol=0.01, atol=0)
    assert expected[-1] < 0.9 * (influence * shares).square().sum(0).sqrt()[-1]


def test_a_random_sample_gets_the_ordinary_correction():
    model, data = survey(3000, tuple(REGIONS.values()))
    side = eo.KnownShares(REGIONS, by="region")
    ordinary = flat(fit(model, side, data, guard=False).shift)
    assert (
        flat(fit(model, side, data, sample="biased").shift) - ordinary
    ).norm() < 0.1 * ordinary.norm()


def test_a_contradicted_claim_points_here():
    model, data = survey()
    assert 'sample="biased"' in str(fit(model, margins(), data))


def test_a_callback_that_depends_on_the_model_holds_at_the_end():
    _, (x, y, frame) = survey()
    instrument = torch.tensor((frame.region == "W").to_numpy()) * 0.3 + x[:, 0].square()
    model = models.linear_model(models.least_squares(x, y))

    def orthogonal(model, batch):
        return (batch[1] - model(batch[0])[:, 0]) * batch[2]

    correction = fit(model, orthogonal, (x, y, instrument), sample=EXACT)
    weights, moved = correction.row_weights, corrected(model, correction)
    gaps = [float(weights @ orthogonal(m, (x, y, instrument)).detach()) for m in (model, moved)]
    assert abs(gaps[1]) < 0.02 * abs(gaps[0])
    torch.testing.assert_close(
        flat(moved.parameters()), weighted_least_squares(x, y, weights), atol=1e-3, rtol=0
    )


def test_a_second_sample_of_the_same_size_removes_nearly_all_of_the_bias():
    model, (x, y, _) = survey()
    other = torch.randn(600).double() + 1
    correction = fit(model, eo.AuxiliaryMean(lambda b: b[1], (x, other)), (x, y), sample="biased")
    (cell,) = correction.balance.cells
    assert abs(cell.after - other.mean()) < 0.05 * abs(cell.before - other.mean())


def test_a_vague_claim_moves_little_and_widens_the_interval():
    model, (x, y, _) = survey()
    sure, vague, useless = (
        fit(model, eo.KnownMean(lambda b: b[1], 1.0, standard_error=error), (x, y), sample="biased")
        for error in (0.0, 0.2, 50.0)
    )
    assert flat(useless.shift).norm() < 0.01 * flat(sure.shift).norm()
    assert vague.standard_errors()["bias"] > 1.3 * sure.standard_errors()["bias"]


def test_weights_are_bounded():
    model, data = survey()
    free, bounded = (
        fit(model, eo.KnownMean("pay", -1.0), data, sample=eo.BiasedSample(max_weight=bound))
        for bound in (None, 6)
    )
    assert free.row_weights.max() > 8
    assert bounded.row_weights.max() == pytest.approx(6) == bounded.balance.largest_weight
    assert bounded.balance.cells[0].after == pytest.approx(-1, abs=0.06)


@pytest.mark.parametrize(
    ("side", "message"),
    [
        (eo.KnownMean("pay", {"N": 0.3, "S": 150.0, "W": 2.7}, by="region"), "reach region=S"),
        (eo.KnownMean("pay", -40.0), "reach pay"),
        (eo.KnownMean(lambda b: torch.zeros(len(b[0])), 0.3, name="east"), "No row is in .* east"),
        (eo.KnownMean(lambda b: 1 + torch.zeros(len(b[0])), 3.0, name="size"), "reach .* size"),
        ([eo.KnownMean("pay", 1.0), eo.KnownMean("pay", 2.5)], "agree with each other"),
        (eo.SymmetricNoise(), "Add a KnownMean"),
    ],
)
def test_totals_that_cannot_be_met_are_refused_by_name(side, message):
    model, data = survey()
    with pytest.raises(eo.EOPlusError, match=message):
        fit(model, side, data, sample="biased")


def test_too_few_effective_rows_are_refused():
    model, data = survey(200, (0.04, 0.46, 0.5))
    with pytest.raises(eo.EOPlusError, match=r"worth of \d+ rows.*region=N"):
        fit(model, eo.KnownShares(REGIONS, by="region"), data, sample=EXACT)


def test_thin_and_small_missed_cells_are_left_out():
    model, (x, y, frame) = survey()
    cell = torch.tensor(frame.region.map({"N": 0, "S": 1, "W": 2}).to_numpy())
    shares = eo.KnownMean(lambda b: functional.one_hot(b[2], 4), [0.49, 0.294, 0.196, 0.02])
    thin = eo.KnownMean(lambda b: b[1], 99.0, within=lambda b: b[0][:, 0] >= x[:, 0].max())
    correction = fit(model, [shares, thin], (x, y, cell), sample=EXACT)
    after = [cell.after for cell in correction.balance.cells[:3]]
    assert after == pytest.approx([0.5, 0.3, 0.2], abs=0.01)
    assert "too few rows: column 3 of KnownMean; group 0" in correction.findings.notes[0]


def test_finish_false_adds_the_weights_effect_alone():
    exact, data = survey()
    model = copy.deepcopy(exact)
    model.weight.data[0, 1] += 0.3
    kept, whole = (
        flat(fit(m, margins(), data, sample="biased", finish=False).shift) for m in (model, exact)
    )
    torch.testing.assert_close(kept, whole)


def test_noise_claims_join_in():
    model, (x, _, frame) = survey(1500)
    y = x.sum(1) + models.noise("10% outliers", len(x))
    model = models.linear_model(models.least_squares(x, y))
    plain, both = (
        fit(model, side, (x, y, frame), sample="biased")
        for side in (margins(), [*margins(), eo.SymmetricNoise()])
    )
    assert (flat(both.standard_errors()) < 0.8 * flat(plain.standard_errors())).all()


def selected_on_the_target(rows, strength=2):
    x = torch.randn(4 * rows, 2)
    y = x[:, 0].sin() + x[:, 1] + torch.randn(4 * rows)
    chosen = torch.multinomial((strength * (y - 1)).sigmoid(), rows)
    return (x[chosen], y[chosen]), (x, y[:, None])


@pytest.mark.parametrize("validated", [False, True])
def test_a_network_is_moved_to_the_population(validated):
    (data, everyone), (held_out, _) = selected_on_the_target(500), selected_on_the_target(200)
    model = small_network(*data, steps=60, width=32)
    side = eo.KnownMean(lambda b: b[1], everyone[1].mean())
    correction = fit(model, side, data, sample="biased", validation=held_out if validated else None)
    ratio = models.squared_error(model, everyone, correction) / models.squared_error(
        model, everyone
    )
    assert ratio < 0.8
    assert (correction.loss_ratio is not None) == validated


def test_the_promise_holds_where_the_table_describes_the_selection():
    # For normal rows, a chance of exp(y / 2) is what tilting to the mean undoes.
    x = torch.randn(20_000, 2)
    y = x.sum(1) + torch.randn(20_000)
    rows = torch.multinomial((y / 2).exp(), 1500, replacement=True)
    data, held_out = ((x[part], y[part]) for part in rows.split(750))
    model, everyone = small_network(*data, steps=60, width=32), (x, y[:, None])
    side = eo.KnownMean(lambda b: b[1], y.mean())
    correction = fit(model, side, data, sample="biased", validation=held_out)
    after, before = (models.squared_error(model, everyone, one) for one in (correction, None))
    assert after / before < 0.9
    assert correction.loss_ratio == pytest.approx(after / before, abs=0.1)


@pytest.mark.parametrize(
    ("strength", "options", "smooths"),
    [
        (0.3, {}, True),
        (2, {}, False),
        (0.3, {"finish": False}, False),
        (0.3, {"method": eo.Analytic(ridge=False)}, False),
    ],
)
def test_validation_rows_also_clear_roughness_unless_the_weights_are_very_uneven(
    strength, options, smooths
):
    data, everyone = selected_on_the_target(200 if strength < 1 else 300, strength)
    held_out = selected_on_the_target(600, strength)[0]
    model = small_network(*data, steps=800, width=64)
    side = eo.KnownMean(lambda b: b[1], everyone[1].mean())
    plain, validated = (
        models.squared_error(
            model, everyone, fit(model, side, data, sample="biased", validation=rows, **options)
        )
        for rows in (None, held_out)
    )
    assert validated < 0.97 * plain if smooths else validated == plain


def test_validation_rows_that_are_clearly_worse_off_veto():
    data, everyone = selected_on_the_target(500)
    model = small_network(*data, steps=60, width=32)
    x = data[0] - 0.6
    held_out = (x, model(x).detach()[:, 0] + 0.1 * torch.randn(500))
    side = eo.KnownMean(lambda b: b[1], everyone[1].mean())
    assert fit(model, side, data, sample="biased", validation=held_out).verdict == "no_gain"


def classes(rows, shares):
    labels = torch.multinomial(torch.tensor(shares), rows, replacement=True)
    return torch.randn(rows, 3) + 1.5 * functional.one_hot(labels, 3), labels


class Bayes(nn.Module):
    """The true logits for even classes, times `confidence`, beside idle parameters."""

    def __init__(self, confidence):
        super().__init__()
        self.head, self.body = nn.Linear(200, 3), nn.Linear(3, 200)
        self.body.weight.data, self.body.bias.data = torch.eye(200, 3), torch.zeros(200)
        self.head.weight.data = 1.5 * confidence * torch.eye(3, 200)
        self.head.bias.data = torch.zeros(3)

    def forward(self, inputs):
        return self.head(self.body(inputs))


@pytest.mark.parametrize("held_out_shares", [None, [1.0, 1.0, 1.0], [0.8, 0.15, 0.05]])
def test_a_class_mix_is_changed_by_bayes_rule(held_out_shares):
    shares = [0.8, 0.15, 0.05]
    data, (x, labels) = classes(600, [1.0, 1.0, 1.0]), classes(20_000, shares)
    model = Bayes(2.0 if held_out_shares else 1.0)
    held_out = held_out_shares and classes(1000, held_out_shares)
    side = eo.KnownShares(shares, by=lambda batch: batch[1])
    correction = fit(
        model, side, data, nn.CrossEntropyLoss(), sample="biased", validation=held_out, finish=True
    )
    best = functional.cross_entropy(1.5 * x + torch.tensor(shares).log(), labels)
    assert functional.cross_entropy(corrected(model, correction)(x), labels) < 1.03 * best


def test_logistic_regression_is_the_weighted_fit():
    x, labels = classes(800, [1.0, 1.0, 0.0])
    x, y, loss = x.double(), labels.double()[:, None], nn.BCEWithLogitsLoss()
    model = models.linear_model(models.logistic(x, y[:, 0]))
    correction = fit(model, eo.KnownMean(lambda b: b[1], 0.1), (x, y), loss, sample=EXACT)
    weights, reference = (
        torch.where(y > 0, 0.1 / y.mean(), 0.9 / (1 - y.mean())),
        copy.deepcopy(model),
    )
    converge(
        reference, lambda: functional.binary_cross_entropy_with_logits(reference(x), y, weights)
    )
    torch.testing.assert_close(
        parameters(model, correction), flat(reference.parameters()), atol=2e-3, rtol=0
    )


def test_the_diagnostics_are_saved_and_plotted(tmp_path):
    model, data = survey()
    correction = fit(model, margins(), data, sample="biased")
    correction.save(tmp_path / "biased.npz")
    loaded = eo.Correction.load(tmp_path / "biased.npz")
    assert loaded.findings == correction.findings
    assert loaded.row_weights.equal(correction.row_weights)
    before, after = (np.abs(line.get_xdata()) for line in plots.balance(loaded).lines[:2])
    assert before[0] == before.max() > 0.5 and after.max() < 0.01


@pytest.mark.parametrize(
    "options", [{"sample": "skewed"}, {"sample": "biased", "method": eo.Bootstrap()}]
)
def test_bad_options(options):
    model, data = survey()
    with pytest.raises(eo.EOPlusError, match=r"sample|Analytic"):
        fit(model, margins(), data, **options)
