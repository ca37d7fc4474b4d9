"""The options of `Influence` that say how it solves."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

from torch_eoplus.arguments import require_count, require_number, require_one_of
from torch_eoplus.errors import InputError, InputTypeError
from torch_eoplus.influence.inverse import SOLVERS


@dataclass(frozen=True)
class Options:
    """Named as in `Influence`, but for `budget`, which is its `cache_bytes`."""

    curvature: str
    solver: str
    damping: float
    tolerance: float
    max_iterations: int
    effort: float
    check: bool
    budget: int

    @classmethod
    def checked(
        cls,
        curvature: str,
        solver: str,
        damping: Any,
        tolerance: Any,
        max_iterations: Any,
        effort: Any,
        check: Any,
        cache_bytes: Any,
    ) -> Self:
        """Refuse values that cannot be used, alone or together."""
        require_one_of("curvature", curvature, ("gauss_newton", "hessian"))
        require_one_of("solver", solver, (*SOLVERS, "approximate"))
        if not (isinstance(effort, float) and effort == math.inf):
            effort = require_number("effort", effort, positive=True)
        if not isinstance(check, bool):
            raise InputTypeError(f"check is {check!r}. Give True or False.")
        if solver != "approximate" and effort != 1:
            raise InputError(f"effort is for solver='approximate', and solver is {solver!r}.")
        if solver == "approximate" and curvature == "hessian":
            raise InputError("solver='approximate' needs curvature='gauss_newton'.")
        return cls(
            curvature,
            "auto" if effort == math.inf else solver,
            require_number("damping", damping),
            require_number("tolerance", tolerance, positive=True, below=1),
            require_count("max_iterations", max_iterations),
            1.0 if effort == math.inf else effort,
            check,
            int(require_number("cache_bytes", cache_bytes)),
        )

    @property
    def is_approximate(self) -> bool:
        """Whether the solves are not taken to `tolerance`."""
        return self.solver == "approximate"

    def to_save(self) -> dict[str, Any]:
        """Return the arguments of `Influence` that a file fixes."""
        return {name: value for name, value in asdict(self).items() if name != "budget"}
