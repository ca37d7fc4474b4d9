"""Running the replications over ranks, and reducing them as they come."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_eoplus.errors import InputError, LimitError, SolverError
from torch_eoplus.methods.bootstrap.refits import Refit
from torch_eoplus.methods.bootstrap.resamples import Resamples
from torch_eoplus.methods.local_curvature import LocalCurvature
from torch_eoplus.moments.base import Moment
from torch_eoplus.problem.data.tables import require_finite
from torch_eoplus.progress import track

MOST_KEPT_VALUES = 2**25
_MOST_FAILED_SHARE = 0.2
"""With more failures, the refits that remain are a biased sample."""


class Replications:
    """This rank's refits. Their parameters are dropped once reduced, unless `keep` is set.

    Attributes:
        failures: Why each failed refit failed, by replication, over all ranks.
        uncorrected_loss: Their held-out loss, once some candidate has needed it.
    """

    def __init__(
        self,
        resamples: Resamples,
        refit: Refit,
        curvature: LocalCurvature,
        count: int,
        *,
        keep: bool,
    ) -> None:
        self.resamples, self.refit, self.count = resamples, refit, count
        self.ranks, self.theta = curvature.problem.ranks, curvature.at.theta
        self.failures: dict[int, str] = {}
        self.uncorrected_loss: float | None = None
        self._own = range(self.ranks.rank, count, self.ranks.size)
        self._basis = curvature.product(curvature.directions.double())
        if keep and count * len(self.theta) > MOST_KEPT_VALUES * self.ranks.size:
            raise LimitError(
                f"A family or `split` keeps {count:,} refits of {len(self.theta):,} "
                f"parameters; the limit is {MOST_KEPT_VALUES:,} values a process. "
                "Select fewer `parameters`, or use Analytic()."
            )
        self._kept = list(self._run()) if keep else None

    def __iter__(self) -> Iterator[tuple[list[int], Tensor]]:
        """Yield a few successful replications at a time, with their θ. Every rank must finish."""
        return self._run() if self._kept is None else iter(self._kept)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to say of the refits that failed."""
        return tuple(
            f"{len(self.failures)} of {self.count} refits failed and were left out. "
            f"Replication {index} failed because {reason}."
            for index, reason in list(self.failures.items())[:1]
        )

    def summarise(self, moments: Sequence[Moment], centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Reduce the successful replications alike on every rank, given the original M̄.

        Return each one's M̄ at its own θ, (B, m); its θ − θ̂ in the curvature's coordinates, (B, r);
        and the covariance of θ and M̄, (p, m).
        """
        problem = self.resamples.problem
        # A moment without a Jacobian does not depend on θ.
        fixed = [None if m.jacobian else m.values(problem, self.theta).double() for m in moments]
        total = centre.new_zeros(len(self.theta), len(centre) + 1)
        parts = [centre.new_zeros(0, 1 + len(centre) + len(self._basis))]
        for indices, thetas in self:
            shares = self.resamples.shares(indices)
            columns = [
                self._means(moment, thetas, shares) if values is None else shares @ values
                for moment, values in zip(moments, fixed, strict=True)
            ]
            means, shifts = torch.cat([shares[:, :0], *columns], 1), (thetas - self.theta).double()
            total += shifts.T @ torch.cat([means - centre, torch.ones_like(shares[:, :1])], dim=1)
            order = centre.new_tensor(indices)[:, None]
            parts.append(torch.cat([order, means, shifts @ self._basis.T], dim=1))
        table = self.ranks.concatenate(torch.cat(parts))
        table = table[table[:, 0].argsort(), 1:]
        means, sketch = table.split([len(centre), len(self._basis)], dim=1)
        total = self.ranks.sum(total) / len(table)
        return means, sketch, total[:, :-1] - total[:, -1:] * (means.mean(0) - centre)

    def _means(self, moment: Moment, thetas: Tensor, shares: Tensor) -> Tensor:
        means = []
        for theta, share in zip(thetas, shares, strict=True):
            values = moment.values(self.resamples.problem, theta.clone())
            require_finite(values, f"The moment `{moment.name}` after a refit")
            means.append(share @ values.double())
        return torch.stack(means)

    def _run(self) -> Iterator[tuple[list[int], Tensor]]:
        failures: dict[int, str] = {}
        waiting: list[int] = []
        moved = False
        for index in track(self._own, "Bootstrap", len(self._own)):
            waiting.append(index)
            if len(waiting) < self.refit.together and index != self._own[-1]:
                continue
            thetas, reasons = self.refit(waiting)
            failures |= {i: reason for i, reason in zip(waiting, reasons, strict=True) if reason}
            good = [place for place, reason in enumerate(reasons) if not reason]
            if good:
                moved = moved or bool((thetas[good] != self.theta).any())
                yield [waiting[place] for place in good], thetas[good]
            waiting = []
            self._require_few(failures)
        reports = self.ranks.gather((failures, moved))
        self.failures = dict(sorted(item for own, _ in reports for item in own.items()))
        self._require_few(self.failures)
        if self.refit.must_move and not any(moved for _, moved in reports):
            raise InputError(
                "`refit` left the parameters as they were on every resample. Train the model that "
                "it is given, or return a trained one, on the rows that it is given."
            )

    def _require_few(self, failures: dict[int, str]) -> None:
        if len(failures) > _MOST_FAILED_SHARE * self.count:
            index, reason = next(iter(failures.items()))
            raise SolverError(
                f"Over {_MOST_FAILED_SHARE:.0%} of {self.count} refits failed, so the rest would "
                f"be a biased sample. Replication {index} failed because {reason}. "
                "Mend `refit`, or add `weight_decay` or rows if the fit has no minimum."
            )
