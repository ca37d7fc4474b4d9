"""Simulated demand whose best orders are known."""

from types import SimpleNamespace

import numpy as np
from scipy import stats

from torch_eoplus import NewsvendorLoss

LOSS = NewsvendorLoss(cost=1, price=5)


def market(rows=200, queries=100, seed=0, uneven=False):
    random = np.random.default_rng(seed)
    features = random.random((rows + queries, 4))
    mean = 10 + features @ [2.0, 1.5, -1.0, 1.0]
    spread = 0.2 + 2 * features[:, 1] if uneven else np.ones(len(mean))
    demand = mean + spread * random.normal(size=len(mean))
    return SimpleNamespace(
        features=features[:rows],
        demand=demand[:rows],
        mean=mean[:rows],
        queries=features[rows:],
        query_mean=mean[rows:],
        query_spread=spread[rows:],
    )


def excess_cost(orders, data):
    def cost(z):
        return z + 5 * (stats.norm.pdf(z) - z * stats.norm.sf(z))

    z = (orders.numpy() - data.query_mean) / data.query_spread
    return np.mean(data.query_spread * (cost(z) - cost(stats.norm.ppf(0.8))))


def weighted_quantiles(demand, weights, level=0.8):
    return np.array(
        [np.quantile(demand, level - 1e-9, weights=row, method="inverted_cdf") for row in weights]
    )


def everyone(queries, features):
    return queries.new_ones(len(queries), len(features))


def smooth(queries, features):
    return (-4 * (queries[:, None] - features).square().sum(2)).exp()


def smooth_weights(data):
    weights = np.exp(-4 * ((data.queries[:, None] - data.features) ** 2).sum(2))
    return weights / weights.sum(1, keepdims=True)
