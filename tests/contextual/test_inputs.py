import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from tests.contextual.data import LOSS, market
from torch_eoplus import Analytic, Bootstrap, EOPlusError, Fixed, baselines
from torch_eoplus.contextual import (
    Forest,
    Kernel,
    NearestNeighbors,
    Recentered,
    Reweighted,
    Tree,
    WeightedCorrector,
)

DATA = market(rows=60, queries=10)
WEIGHTS = [NearestNeighbors(), Kernel(), Kernel("gaussian"), Tree(), Forest(3)]
METHODS = [
    *(Recentered(folds=2), Analytic(), Bootstrap(replications=10), Fixed(-1), Reweighted()),
    *(baselines.ChiSquareDRO(0.1), baselines.CVaR(0.1), baselines.Regularization(1e-3)),
]


def orders(weights=WEIGHTS[0], loss=LOSS, method=METHODS[0], nonnegative=False, **changes):
    data = vars(DATA) | changes
    corrector = WeightedCorrector(loss, weights, method=method, nonnegative=nonnegative)
    corrector.fit(data["features"], data["demand"], data["mean"])
    return corrector.predict(data["queries"], data["query_mean"])


def frames():
    whole = [
        (table * [9, 9, 2, 1]).astype(int).astype(float) for table in (DATA.features, DATA.queries)
    ]
    types = {"a": "Int64", "b": "int8", "c": "boolean", "d": "Float32"}
    return whole, [pd.DataFrame(table, columns=list(types)).astype(types) for table in whole]


def test_frames_with_any_dtypes_index_and_column_order_match_arrays():
    (features, queries), (frame, query_frame) = frames()
    frame.index = [f"day {day % 7}" for day in range(60)]
    demand = DATA.demand.round()
    messy = orders(
        features=frame,
        demand=pd.Series(demand, index=range(60, 0, -1)).astype("Int64"),
        mean=pd.DataFrame({"forecast": DATA.mean}),
        queries=query_frame[["d", "b", "a", "c"]],
        query_mean=pd.DataFrame({"next": DATA.query_mean}),
    )
    assert torch.equal(messy, orders(features=features, demand=demand, queries=queries))


@pytest.mark.parametrize("names", [["fish", "lamb"], ["fish forecast", "lamb forecast"]])
def test_forecast_columns_are_matched_by_name(names):
    demand, mean, query_mean = (
        np.column_stack([column, 9 * column])
        for column in (DATA.demand, DATA.mean, DATA.query_mean)
    )
    named = orders(
        demand=pd.DataFrame(demand, columns=["fish", "lamb"]),
        mean=pd.DataFrame(mean, columns=names)[names[:: -1 if names[0] == "fish" else 1]],
        query_mean=pd.DataFrame(query_mean, columns=names)[names[::-1]],
    )
    torch.testing.assert_close(named, torch.stack([orders(), 9 * orders()], 1))


def test_sparse_features_match_dense_ones():
    queries = torch.from_numpy(DATA.queries).to_sparse()
    assert torch.equal(orders(features=sparse.csr_matrix(DATA.features), queries=queries), orders())


def test_dtype_and_shape_follow_the_outcomes():
    single = orders(
        features=torch.tensor(DATA.features, dtype=torch.float32, requires_grad=True),
        demand=torch.tensor(DATA.demand, dtype=torch.float32)[:, None],
    )
    torch.testing.assert_close(single, orders().float()[:, None])
    assert orders(queries=np.empty((0, 4)), query_mean=[]).shape == (0,)


@pytest.mark.parametrize(
    "context",
    [
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
    ],
)
@pytest.mark.parametrize("case", range(4))
def test_the_callers_mode_changes_nothing(context, case):
    one = torch.ones(1, 1)
    options = [
        {"weights": Forest(3)},
        {"weights": Kernel(), "method": Bootstrap(replications=5)},
        {"method": Reweighted()},
        {
            "loss": lambda order, demand: ((order - demand)[:, None] @ one).square(),
            "method": Fixed(-1),
        },
    ][case]
    with context():
        inside = orders(demand=torch.from_numpy(DATA.demand).clone(), **options)
    assert torch.equal(inside, orders(**options))


def test_fitting_copies_the_data_and_leaves_random_state_alone():
    features, state = DATA.features.copy(), (torch.get_rng_state(), np.random.get_state()[1].copy())
    corrector = WeightedCorrector(LOSS, Forest(3), method=Bootstrap(replications=5)).fit(
        features, features[:, 0]
    )
    before = corrector.predict(DATA.queries, DATA.query_mean)
    features[:] = 0
    with pytest.raises(EOPlusError):
        corrector.fit(features, [1, 2])
    assert torch.equal(corrector.predict(DATA.queries, DATA.query_mean), before)
    assert torch.equal(torch.get_rng_state(), state[0])
    assert (np.random.get_state()[1] == state[1]).all()


@given(st.sampled_from(WEIGHTS[:3]), st.permutations(range(60)))
def test_row_order_does_not_matter(weights, order):
    shuffled = {name: getattr(DATA, name)[order] for name in ("features", "demand", "mean")}
    torch.testing.assert_close(orders(weights, **shuffled), orders(weights))


@given(st.sampled_from(WEIGHTS), st.sampled_from(METHODS[:6]), st.integers(-10, 10))
def test_units_do_not_matter(weights, method, power):
    unit, units = 10.0**power, np.array([1e-12, 1e9, 1, 10.0**power])
    changes = {name: getattr(DATA, name) * unit for name in ("demand", "mean", "query_mean")}
    changes |= {name: (getattr(DATA, name) + 1e4) * units for name in ("features", "queries")}
    rescaled = orders(weights, method=method, **changes) / unit
    torch.testing.assert_close(rescaled, orders(weights, method=method))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0.0, 0.7])
def test_constant_demand_is_ordered_exactly(method, level):
    steady = {"demand": np.full(60, level), "mean": np.full(60, level)}
    for weights in WEIGHTS[1::2]:
        result = orders(weights, method=method, query_mean=np.full(10, level), **steady)
        np.testing.assert_allclose(result, level, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_intermittent_demand_and_far_queries_give_sound_orders(method):
    demand, queries = (
        (DATA.demand - 12).clip(0).round(),
        DATA.queries * np.logspace(0, 9, 10)[:, None],
    )
    forecasts = {"mean": (DATA.mean - 11.5).clip(0), "query_mean": np.linspace(0, 1, 10)}
    for weights in WEIGHTS[1:4]:
        result = orders(weights, LOSS, method, True, demand=demand, queries=queries, **forecasts)
        assert ((result >= 0) & (result <= demand.max() + 1)).all()


@pytest.mark.parametrize("weights", WEIGHTS)
def test_constant_features_are_ignored(weights):
    constant = {
        "features": np.full((60, 2), 0.1),
        "queries": DATA.queries[:, :2],
        "query_mean": None,
    }
    assert (orders(weights, **constant) == np.sort(DATA.demand)[47]).all()


def test_a_constant_feature_does_not_narrow_a_box():
    box = Kernel(standardize=False)
    wider = np.c_[DATA.features, np.zeros(60)], np.c_[DATA.queries, np.full(10, 0.5)]
    torch.testing.assert_close(orders(box, features=wider[0], queries=wider[1]), orders(box))


def test_orders_can_be_kept_non_negative():
    low = {"method": Fixed(-1), "query_mean": np.linspace(-9, 9, 10)}
    assert orders(**low).min() < 0
    assert torch.equal(orders(nonnegative=True, **low), orders(**low).clamp(0))


FRAME, QUERIES = frames()[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"features": FRAME, "queries": QUERIES.rename(columns={"b": "z"})}, r"\['b'\].*\['z'\]"),
        ({"features": FRAME, "queries": QUERIES.assign(z=1)}, r"unknown \['z'\]"),
        ({"features": FRAME[["a"]], "queries": QUERIES["b"]}, r"\['a'\].*\['b'\]"),
        ({"features": FRAME.assign(shop="north")}, "'shop'.*text"),
        ({"features": FRAME.assign(a=FRAME["a"].where(FRAME.index != 7))}, "'a'.*row 7"),
        ({"queries": DATA.queries[0]}, r"shape \(1, 4\)"),
        ({"features": DATA.features * 1e200}, "Rescale"),
        ({"demand": DATA.demand[1:]}, "59 rows"),
        ({"demand": np.ones((60, 2, 2))}, r"\(60, 2, 2\)"),
        ({"demand": np.ones((60, 257))}, "limit of 256"),
        ({"mean": np.r_[DATA.mean[1:], np.nan]}, "`mean`.*row 59"),
        ({"query_mean": DATA.mean}, "60 rows"),
        ({"query_mean": torch.nn.Linear(4, 1)}, "Pass its values"),
        ({"features": np.empty((0, 4)), "demand": [], "mean": None}, "no rows"),
        ({"method": "analytic"}, "torch_eoplus.contextual"),
        ({"method": baselines.KLDRO(0.1)}, "ChiSquareDRO"),
        ({"method": Analytic(clip=2)}, "options of Analytic"),
        ({"method": Analytic(curvature=torch.ones(2))}, "options of Analytic"),
        ({"method": Bootstrap(refit=print)}, "Leave `refit` out"),
        ({"method": Bootstrap(replications=1)}, "≥ 2"),
        ({"method": baselines.CVaR()}, r"CVaR\(0.1\)"),
        ({"method": baselines.Regularization(1, penalty=abs)}, "penalty to the loss"),
        ({"method": Bootstrap(replications=10**9)}, "Lower `replications`"),
        ({"weights": Forest(10**9)}, "Lower n_estimators"),
        ({"weights": lambda queries: queries}, "two tensors"),
        ({"weights": Forest}, "Give an instance"),
        ({"loss": "newsvendor"}, "Give an instance"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(EOPlusError, match=message):
        orders(**changes)


@pytest.mark.parametrize(
    "build",
    [
        lambda: NearestNeighbors(0),
        lambda: Kernel("triangle"),
        lambda: Kernel(bandwidth=float("nan")),
        lambda: Tree(min_samples_leaf=0.5),
        lambda: Forest(max_features=3),
        lambda: Recentered(folds=1),
        lambda: Fixed(float("inf")),
        lambda: baselines.CVaR(1),
        lambda: WeightedCorrector(LOSS, Tree()).predict(DATA.queries),
    ],
)
def test_bad_options_are_refused(build):
    with pytest.raises(EOPlusError):
        build()
