import pickle

import numpy as np
import pytest
import torch
from scipy import optimize

import torch_eoplus as eo
from tests import cases
from tests.cases import normal
from tests.helpers import corrected, fit, regression, same_shift


@pytest.mark.parametrize("scale", [0.01, 1, 1e6])
def test_the_simplex_projection_meets_the_optimality_conditions(scale):
    points = scale * normal(20, 6)
    projected = eo.projections.simplex(2.0)({"weights": points})["weights"]
    for point, found in zip(points.numpy(), projected.numpy(), strict=True):
        level = optimize.brentq(
            lambda t, point=point: np.maximum(point - t, 0).sum() - 2, point.max() - 3, point.max()
        )
        assert found == pytest.approx(np.maximum(point - level, 0), abs=1e-8)


def test_a_box_touches_only_the_named_parameters():
    values = {"weight": torch.tensor([-1.0, 0.5, 9.0]), "bias": torch.tensor([-4.0])}
    project = pickle.loads(pickle.dumps(eo.projections.box(0, [1, 1, 2], parameters="weight")))
    assert {n: v.tolist() for n, v in project(values).items()} == {
        "weight": [0, 0.5, 2],
        "bias": [-4],
    }
    assert eo.projections.non_negative()(values)["bias"].tolist() == [0]
    assert values["weight"][0] == -1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eo.projections.box(1, 0), "lower one at most"),
        (lambda: eo.projections.box([0, 0], [1, 1, 1]), "matching shapes"),
        (lambda: eo.projections.box([0, 0])({"value": torch.zeros(3)}), "does not fit"),
        (lambda: eo.projections.simplex(0), "positive"),
        (lambda: eo.projections.simplex(parameters=["w"])({"value": torch.zeros(3)}), "value"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(eo.EOPlusError, match=message):
        call()


def test_a_capacity_caps_the_corrected_order():
    demand = normal(200)
    model, known = cases.order(demand), eo.KnownMean(cases.itself, float(demand.mean()) + 0.1)
    capacity = eo.projections.box(upper=model.value.item() + 0.02)
    free, capped = (
        cases.fit(model, cases.NEWSVENDOR, known, demand, project=p) for p in (None, capacity)
    )
    assert cases.shift(free) > 0.05
    assert float(cases.shift(capped)) == pytest.approx(0.02)


def test_a_constraint_that_never_binds_changes_nothing():
    model, x, y = regression()
    model.weight.data += 0.2
    free = fit(model, eo.SymmetricNoise(), (x, y))
    same_shift(fit(model, eo.SymmetricNoise(), (x, y), project=eo.projections.box(-9, None)), free)


def test_an_infeasible_model_is_projected_even_with_no_gain():
    model, x, y = regression(noise="normal")
    correction = fit(model, [], (x, y), project=eo.projections.box(None, 0.5))
    assert (corrected(model, correction).weight == 0.5).all()
    assert "not feasible" in str(correction)


def test_a_face_that_training_only_neared_is_found():
    data = torch.randn(500, 3).double() + torch.tensor([0.5, 0.5, -2.0])
    known = eo.KnownMean(lambda batch: batch, [0.5, 0.5, -2.0])
    simplex = eo.projections.simplex()
    best = simplex({"value": data.mean(0)})["value"]
    near = best + 1e-4 * torch.tensor([-0.5, -0.5, 1]).double()
    for start in (best, near):
        model = eo.Decision(start)
        correction = fit(model, known, data, project=simplex, guard=False)
        assert correction.adjustment()[2].abs().max() < 1e-3
        assert float(corrected(model, correction).value[0].detach()) == pytest.approx(0.5, abs=1e-3)
