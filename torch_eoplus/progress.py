"""Progress bars that show on a terminal and stay quiet elsewhere."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

_WANTED: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(wanted: bool | None) -> Iterator[None]:
    """Inside the block show bars always (`True`), never (`False`) or on a terminal (`None`)."""
    token = _WANTED.set(wanted)
    try:
        yield
    finally:
        _WANTED.reset(token)


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Iterate over `items` with a bar, which by default appears once the work has taken 1 s."""
    wanted = _WANTED.get()
    if wanted is False:
        return items
    disable, delay = (False, 0) if wanted else (None, 1)
    return tqdm(items, description, total, leave=False, disable=disable, delay=delay)
