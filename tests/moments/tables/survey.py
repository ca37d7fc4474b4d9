"""A survey with text labels, and what the library makes of a table about it."""

import io
from functools import cache

import numpy as np
import pandas as pd
import torch
from torch import nn

from benchmarks import models
from torch_eoplus.moments.base import MomentContext
from torch_eoplus.moments.cells import CellRows
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem

SHARES = {"North": 0.5, "South": 0.3, "West": 0.2}
MEANS = {"North": 0.0, "South": 1.0, "West": 2.0}
CROSSED = {(r, s): SHARES[r] * part for r in SHARES for s, part in [("F", 0.6), ("M", 0.4)]}


@cache
def survey(rows=300, seed=0):
    """Return the least-squares model, and (x, y, frame) drawn from the population above."""
    random = np.random.default_rng(seed)
    region = random.choice(list(SHARES), rows, p=list(SHARES.values()))
    frame = pd.DataFrame({"region": region, "sex": random.choice(["F", "M"], rows, p=[0.6, 0.4])})
    x = random.normal(size=(rows, 2))
    frame["pay"] = x.sum(1) + frame.region.map(MEANS) + random.normal(size=rows)
    frame["works"] = frame.pay > 0
    x, y = torch.tensor(x), torch.tensor(frame.pay.to_numpy())
    return models.linear_model(models.least_squares(x, y)), (x, y, frame)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text.replace("|", "\n")), **options)


def moment_of(source, **columns):
    """Return a source's moment and its values on the survey, with some columns replaced."""
    model, (x, y, frame) = survey()
    problem = Problem(model, nn.MSELoss(), (x, y, frame.assign(**columns)))
    with problem.session():
        moment = source.moment(MomentContext(Linearization(problem)))
        rows: CellRows = moment.cells.on(problem)
    return moment, rows


def claims(source, **columns):
    """Return each cell's claim by its labels in lower case, such as "north,f"."""
    cells = moment_of(source, **columns)[0].cells
    names = [
        label.replace("region=", "").replace("sex=", "").replace(", ", ",").lower()
        for label in cells.labels
    ]
    return dict(zip(names, cells.claimed.tolist(), strict=True))


def lowered(table):
    return {",".join(np.atleast_1d(key)).lower(): figure for key, figure in table.items()}
