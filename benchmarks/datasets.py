"""The real regression files, read from a folder that the user names."""

from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

REGRESSIONS = (
    "abalone",
    "airfoil",
    "california",
    "concrete",
    "cps1988",
    "diamonds",
    "energy",
    "kin8nm",
    "power",
    "sp500_returns",
)
_LOG_TARGETS = ("cps1988", "diamonds")


def read(folder: Path, name: str) -> pd.DataFrame:
    """Return `<name>.csv` or `<name>.csv.gz`, without incomplete rows."""
    path = next(folder.glob(f"{name}.csv*"), None)
    if path is None:
        raise SystemExit(f"{folder} has no {name}.csv. docs/benchmarks/index.md lists the files.")
    return pd.read_csv(path).dropna()


def regression(folder: Path, name: str) -> tuple[Tensor, Tensor]:
    """Return standardised inputs, with categories one-hot, and the last column as (rows, 1)."""
    table = read(folder, name).drop(columns=["Date", "date"], errors="ignore")
    inputs = pd.get_dummies(table.iloc[:, :-1], drop_first=True).astype(float)
    target = torch.tensor(table.iloc[:, -1:].to_numpy(float))
    target = target.log() if name in _LOG_TARGETS else target
    return standardised(torch.tensor(inputs.to_numpy())), standardised(target)


def standardised(values: Tensor) -> Tensor:
    """Give each column mean zero and variance one."""
    return (values - values.mean(0)) / values.std(0)
