"""Naming the one cell that makes a table implausible."""

from scipy import special

from torch_eoplus.methods.evidence import MOMENT_CUTOFF, Evidence
from torch_eoplus.moments.base import Moment
from torch_eoplus.numerics.spectrum import Spectrum
from torch_eoplus.problem.problem import Problem

_SUSPECT = 0.01
"""A table is looked into below this p-value, and the rest of it must be above."""


def odd_cell(moment: Moment, evidence: Evidence, problem: Problem) -> str:
    """Return a note on the cell whose figure alone explains the evidence, if there is one."""
    if moment.cells is None or evidence.p_value() >= _SUSPECT:
        return ""
    statistic, rank = evidence.statistic()
    root = Spectrum(evidence.covariance, MOMENT_CUTOFF).root
    # What the statistic would lose, were each cell's figure free to change.
    explained = ((root @ evidence.mean @ root).square() / root.square().sum(0)).nan_to_num(0, 0, 0)
    cell = int(explained.argmax())
    if rank < 2 or special.chdtrc(rank - 1, max(statistic - float(explained[cell]), 0)) < _SUSPECT:
        return ""
    claimed, seen = moment.cells.claimed[cell], moment.cells.observed(problem)[cell]
    return (
        f"One cell explains the conflict: {moment.cells.labels[cell]} is claimed to be "
        f"{claimed:.4g}, and the rows have {seen:.4g}. Check that figure."
    )
