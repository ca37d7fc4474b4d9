"""Scikit-learn's estimator protocol, which imports it only once it is the caller."""

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from torch_eoplus.errors import InputError

Request = bool | str | None
"""Whether to be given some metadata, or the name it has outside; `None` makes it an error."""


class Estimator:
    """A regressor whose constructor's arguments are its attributes, and which takes a `mean`."""

    _estimator_type: ClassVar[str] = "regressor"
    _is_clone = False
    _requests: Mapping[str, Mapping[str, Request]] = {
        "fit": {"mean": True},
        "predict": {"mean": True},
        "score": {"mean": True, "sample_weight": None},
    }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, and if `deep` their options, such as `weights__k`."""
        own = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        nested = {
            f"{name}__{option}": value
            for name, part in own.items()
            for option, value in _options(part).items()
        }
        return own | nested if deep else own

    def set_params(self, **params: Any) -> Self:
        """Change any of `get_params` for the next `fit`. A refused change leaves all as it was."""
        own = self.get_params(deep=False)
        for key in sorted(params, key=len):  # A part comes before its own options.
            name, _, option = key.partition("__")
            if name not in own or (option and option not in _options(own[name])):
                known = [*own, *(f"{name}__{one}" for one in _options(own.get(name)))]
                raise InputError(f"There is no parameter {key!r}. Use one of {', '.join(known)}.")
            value = params[key]
            own[name] = dataclasses.replace(own[name], **{option: value}) if option else value
        type(self)(**own)  # The constructor holds the checks.
        vars(self).update(own)
        return self

    def set_fit_request(self, **requests: Request) -> Self:
        """Change the routing of `mean` to `fit`, which asks for it by default."""
        return self._request("fit", requests)

    def set_predict_request(self, **requests: Request) -> Self:
        """Change the routing of `mean` to `predict`, which asks for it by default."""
        return self._request("predict", requests)

    def set_score_request(self, **requests: Request) -> Self:
        """Change the routing to `score` of `mean`, asked for by default, or of `sample_weight`."""
        return self._request("score", requests)

    def get_metadata_routing(self) -> Any:
        """Return the requests, as scikit-learn's `MetadataRequest`."""
        from sklearn.utils.metadata_routing import MetadataRequest

        routing = MetadataRequest(owner=type(self).__name__)
        for method, requests in self._requests.items():
            for name, alias in requests.items():
                getattr(routing, method).add_request(param=name, alias=alias)
        return routing

    def __sklearn_clone__(self) -> Self:
        clone = type(self)(**copy.deepcopy(self.get_params(deep=False)))
        clone._requests, clone._is_clone = self._requests, True
        return clone

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, RegressorTags, Tags, TargetTags

        return Tags(
            estimator_type=self._estimator_type,
            target_tags=TargetTags(required=True, multi_output=True),
            regressor_tags=RegressorTags(),
            input_tags=InputTags(sparse=True),
        )

    def _request(self, method: str, requests: Mapping[str, Request]) -> Self:
        known = self._requests[method]
        if unknown := requests.keys() - known.keys():
            raise InputError(f"{method} takes no {min(unknown)!r}. Use {' or '.join(known)}.")
        self._requests = {**self._requests, method: {**known, **requests}}
        return self


def _options(part: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(part):
        return {}
    return {f.name: getattr(part, f.name) for f in dataclasses.fields(part) if f.init}
