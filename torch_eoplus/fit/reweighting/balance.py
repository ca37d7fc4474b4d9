"""Each cell's gap before and after the tilt, and the totals that cannot be met."""

import torch
from torch import Tensor

from torch_eoplus.findings import Balance, CellReport
from torch_eoplus.fit.reweighting.claims import Claims
from torch_eoplus.fit.reweighting.tilt import FEWEST_IN_A_CELL, Tilt

_FEWEST_EFFECTIVE = 30
"""Weights that leave fewer rows, and under half of them, add more noise than they remove bias."""
_MOST_MISSED = 0.05
"""The share of the population that may have no rows. Beyond it, the sample cannot stand for it."""
_SLACK, _ERRORS = 0.05, 2
"""A cell is reached if what is left is within this part of its spread, plus so many errors."""
_NAMED = 5


def balance(tilt: Tilt) -> Balance:
    """Return the diagnostics of the weights."""
    claims, ranks = tilt.claims, tilt.claims.rows.ranks
    weights = claims.shares * tilt.factors
    means = [claims.claimed + _gaps(claims, one) for one in (claims.shares, weights)]
    numbers = torch.stack([claims.claimed, *means, _spreads(claims)], 1).tolist()
    cells = zip(claims.sources, claims.labels, numbers, strict=True)
    return Balance(
        1 / max(float(ranks.sum(weights.square().sum())), 1e-300),
        max(ranks.gather(float(tilt.factors.where(claims.shares > 0, 0).max()))),
        tuple(CellReport(source, label, *figures) for source, label, figures in cells),
    )


def fault(tilt: Tilt, found: Balance) -> str | None:
    """Return why the weights cannot stand for the population, naming the cells, if they cannot."""
    claims = tilt.claims
    spreads, gaps = _spreads(claims), _gaps(claims, claims.shares * tilt.factors).abs()
    stated = claims.reference.diagonal().sqrt() / claims.sizes(claims.shares)
    allowed = _SLACK * spreads + _ERRORS * (spreads / claims.counts.sqrt() + stated)
    allowed += 1e-6 * claims.claimed.abs()  # Rounding.
    missed, is_large = _missed(claims), claims.counts >= FEWEST_IN_A_CELL
    beyond = (gaps / allowed).nan_to_num(0).where(is_large & ~missed, 0)
    if _missed_share(claims) > _MOST_MISSED:
        return (
            f"No row is in {_names(found, claims.claimed * missed)}, so no weights reach the "
            "table. Merge such cells with their neighbours, or leave them out of the population."
        )
    if bool((beyond > 1).any()):
        # One impossible cell drags others along, and is the one that was furthest off at first.
        first = (_gaps(claims, claims.shares).abs() / allowed).nan_to_num(0)
        return (
            f"No weights within the bound reach {_names(found, first * (beyond > 1))}. Check those "
            "figures and their units, and that the tables agree with each other; merge thin cells; "
            "or raise the bound with sample=BiasedSample(max_weight=...)."
        )
    own = 1 / float(claims.rows.ranks.sum(claims.shares.square().sum()))
    if found.effective_rows < min(_FEWEST_EFFECTIVE, own / 2):
        pulls = (tilt.multipliers * claims.sums(claims.shares)).abs()
        return (
            f"Meeting the claims leaves the worth of {found.effective_rows:.0f} rows, most of all "
            f"through {_names(found, pulls * (pulls > pulls.max() / 4))}. Check those figures, "
            "merge thin cells, or collect more rows there."
        )
    return None


def left_out(tilt: Tilt, found: Balance) -> tuple[str, ...]:
    """Return a note on the cells that have too few rows to be balanced."""
    claims = tilt.claims
    thin = (claims.counts < FEWEST_IN_A_CELL) | _missed(claims)
    if not bool(thin.any()):
        return ()
    return (f"Left out of the weights, for too few rows: {_names(found, thin.double(), False)}.",)


def _gaps(claims: Claims, weights: Tensor) -> Tensor:
    return claims.sums(weights) / claims.sizes(weights)


def _spreads(claims: Claims) -> Tensor:
    """Return the standard deviation among each cell's rows, or else the one its claim implies."""
    sizes, mean = claims.sizes(claims.shares), claims.sums(claims.shares)
    own = (claims.own_covariance.diagonal() + mean.square()) / sizes - (mean / sizes).square()
    variance = own.where(own > 1e-9 * (mean / sizes).square(), claims.null_variance / sizes)
    return variance.nan_to_num(0, 0, 0).sqrt()


def _missed(claims: Claims) -> Tensor:
    """Tell which columns are the share of a cell that has no rows."""
    is_empty = (claims.claimed + _gaps(claims, claims.shares)).abs() < 1e-9
    is_overall = claims.counts == claims.rows.count
    return is_empty & is_overall & (claims.claimed > 0) & (claims.claimed < 1)


def _missed_share(claims: Claims) -> float:
    """Return the most of the population that one source's empty cells hold."""
    shares = dict.fromkeys(claims.sources, 0.0)
    for source, share in zip(claims.sources, claims.claimed * _missed(claims), strict=True):
        shares[source] += float(share)
    return max(shares.values(), default=0.0)


def _names(found: Balance, blame: Tensor, figures: bool = True) -> str:
    """List the cells that have a positive blame, the worst first."""
    order = blame.argsort(descending=True, stable=True)[: int((blame > 0).sum())].tolist()
    names = [
        f"{cell.label} of {cell.source}"
        + f" (claimed {cell.claimed:.4g}, in the rows {cell.before:.4g})" * figures
        for cell in (found.cells[index] for index in order[:_NAMED])
    ]
    return "; ".join(names) + f"; and {len(order) - _NAMED} more" * (len(order) > _NAMED)
