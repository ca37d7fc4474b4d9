"""The library's methods and baselines, each turned into its counterpart for one query."""

from torch_eoplus.baselines import ChiSquareDRO, CVaR, Regularization
from torch_eoplus.contextual.adjustments import LocalAnalytic, LocalBootstrap, LocalFixed
from torch_eoplus.contextual.comparators import (
    LocalChiSquareDRO,
    LocalCVaR,
    LocalRegularization,
    Reweighted,
)
from torch_eoplus.contextual.recentering import Recentered
from torch_eoplus.contextual.rules import LocalMethod
from torch_eoplus.errors import InputError, InputTypeError, UnsupportedError
from torch_eoplus.methods.analytic import Analytic
from torch_eoplus.methods.bootstrap import Bootstrap
from torch_eoplus.methods.fixed import Fixed

Choice = (
    Recentered | Analytic | Bootstrap | Fixed | Reweighted | ChiSquareDRO | CVaR | Regularization
)

LOCAL_METHODS = (
    *(Recentered, LocalAnalytic, LocalBootstrap, LocalFixed),
    *(LocalChiSquareDRO, LocalCVaR, LocalRegularization, Reweighted),
)
"""What a fitted corrector holds, and a saved file may name."""

_REPLICATIONS = 200
"""As many as `Bootstrap` takes for a model with a few moments."""


def localized(method: Choice | LocalMethod) -> LocalMethod | Recentered:
    """Return what `method` does for a query, refusing options that only a model gives meaning.

    Types must match exactly, since what a subclass overrides would be ignored.
    """
    if isinstance(method, LocalMethod | Recentered) and type(method) in LOCAL_METHODS:
        return method
    if type(method) is Analytic:
        # By their text, since an option may be a tensor.
        if repr(vars(method)) != repr(vars(Analytic())):
            raise UnsupportedError(
                "The options of Analytic steer the solves for a model's parameters, and "
                "WeightedCorrector has none. Give method=Analytic(), which is the paper's EO-M."
            )
        return LocalAnalytic()
    if type(method) is Bootstrap:
        if method.refit is not None:
            raise UnsupportedError(
                "`refit` trains a model, and WeightedCorrector has none: it solves each resample "
                "itself. Leave `refit` out."
            )
        return LocalBootstrap(method.replications or _REPLICATIONS, method.seed)
    if type(method) is Fixed:
        return LocalFixed(method.adjustment.tolist())
    if type(method) is ChiSquareDRO:
        return LocalChiSquareDRO(_strength(method))
    if type(method) is CVaR:
        return LocalCVaR(_strength(method))
    if type(method) is Regularization:
        return LocalRegularization(_strength(method))
    raise InputTypeError(
        f"`method` is {method!r}. Give Recentered() or Reweighted() from torch_eoplus.contextual; "
        "Analytic(), Bootstrap() or Fixed(-1) from torch_eoplus; or ChiSquareDRO(strength), "
        "CVaR(strength) or Regularization(strength) from torch_eoplus.baselines."
    )


def _strength(method: ChiSquareDRO | CVaR | Regularization) -> float:
    if isinstance(method, Regularization) and method.penalty is not None:
        raise UnsupportedError(
            "`penalty` is a function of a model, and WeightedCorrector has none. Leave it out for "
            "‖decision‖², or add your penalty to the loss."
        )
    if method.strength is None:
        raise InputError(
            "WeightedCorrector does not choose a baseline's strength. Give one, as in "
            f"{type(method).__name__}(0.1)."
        )
    return method.strength
