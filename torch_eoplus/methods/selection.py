"""Turning sources into the explicit moments to use."""

from collections.abc import Sequence

from torch import Tensor

from torch_eoplus.findings import SourceReport
from torch_eoplus.methods.base import Task
from torch_eoplus.methods.explicit import FitOptions
from torch_eoplus.methods.geometry import Geometry
from torch_eoplus.moments.base import Moment, SideInformation, Site


def select_moments(
    sources: Sequence[SideInformation],
    site: Site,
    geometry: Geometry,
    slopes: Tensor,
    options: FitOptions,
    task: Task,
) -> tuple[list[Moment], list[SourceReport]]:
    """Return the moments to use, and reports on the candidates that were passed over."""
    return [source.moment(site) for source in sources], []
