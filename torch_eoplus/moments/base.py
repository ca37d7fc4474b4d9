"""What the methods need of side information, and users' own callbacks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torch_eoplus.moments.cells import Cells
from torch_eoplus.moments.limits import check_size, probed_width
from torch_eoplus.problem.data.columns import Callback
from torch_eoplus.problem.derivatives.jumps import callback_jacobian
from torch_eoplus.problem.derivatives.linearization import Linearization
from torch_eoplus.problem.problem import Problem


@dataclass(frozen=True)
class MomentContext:
    """The model at the θ where side information is set up, with what a method can offer there.

    Attributes:
        leverage: Each output's leverage, shape (rows, k).
        fit: Returns the θ that fits a problem's targets, if the model class has a clear best fit.
    """

    linearization: Linearization
    leverage: Tensor | None = None
    fit: Callable[[Problem], Tensor] | None = None

    @property
    def problem(self) -> Problem:
        """The training problem."""
        return self.linearization.problem


@dataclass(frozen=True)
class Moment:
    """The paper's M, with m columns.

    Attributes:
        values: `(problem, θ) -> (rows, m)`.
        jacobian: The (m, p) Jacobian of the mean of `values` in θ. None if M does not depend on θ.
        reference_covariance: The (m, m) covariance of the error in what M is compared with, such
            as a published mean or a finite second sample.
        null_variance: Each column's variance under the claim, where the claim fixes it and NaN
            elsewhere. It tests a rare event that no row shows.
        cells: For known means and shares: each column's label and claim, and the values in a form
            that needs no (rows, m) matrix. With many rows, use `cells.on(problem)` for `values`.
        width: m, where it is known before the values are made, and otherwise 0.
    """

    name: str
    values: Callable[[Problem, Tensor], Tensor]
    jacobian: Callable[[Linearization], Tensor] | None = None
    reference_covariance: Tensor | None = None
    null_variance: Tensor | None = None
    cells: Cells | None = None
    width: int = 0

    @classmethod
    def of_cells(
        cls,
        name: str,
        cells: Cells,
        reference_covariance: Tensor | None = None,
        null_variance: Tensor | None = None,
    ) -> "Moment":
        """Return the moment that `cells` describes."""
        width = len(cells.labels)

        def values(problem: Problem, _: Tensor) -> Tensor:
            check_size(name, problem, width)
            return cells.on(problem).dense()

        return cls(name, values, None, reference_covariance, null_variance, cells, width)


class SideInformation(ABC):
    """A claim that some function of a row has mean zero. Constructors only check and store."""

    @property
    def name(self) -> str:
        """What reports call this source."""
        return type(self).__name__

    @abstractmethod
    def moment(self, context: MomentContext) -> Moment:
        """Return the claim as an explicit moment."""

    def rehearse(self, context: MomentContext) -> int | None:
        """Call the user's functions on a few rows, and return m if those rows settle it."""
        return self.moment(context).values(context.problem, context.problem.theta).shape[1]


class CallbackMoment(SideInformation):
    """A user's `(model, batch) -> (rows,) or (rows, m)`."""

    def __init__(self, callback: Callback) -> None:
        self.callback = callback

    @property
    def name(self) -> str:
        """The callback's own name."""
        name = getattr(self.callback, "__name__", type(self.callback).__name__)
        return "callback" if name == "<lambda>" else name

    def moment(self, context: MomentContext) -> Moment:
        """Return the callback with its Jacobian, which is smoothed if the callback jumps."""
        label = f"the moment `{self.name}`"
        home = context.linearization
        with home.problem.model.at(home.theta) as module:
            width = probed_width(partial(self.callback, module), home.problem)
        check_size(f"The moment `{self.name}`", home.problem, width)
        return Moment(
            self.name,
            lambda problem, theta: problem.evaluate(self.callback, theta, label),
            lambda at: callback_jacobian(at, self.callback, label),
            width=width,
        )
