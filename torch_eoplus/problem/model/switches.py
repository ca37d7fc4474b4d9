"""Torch's process-wide switches, changed while a model is borrowed and then restored."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

SWITCHING = threading.RLock()


class SharedSwitches:
    """Changed by the first thread that enters `held`, and restored by the last that leaves it.

    Threads that each restored what they had found could leave them changed for good.
    """

    def __init__(self, change: Callable[[ExitStack], None]) -> None:
        """`change` sets the switches, and puts on the stack what restores them."""
        self._change, self._restore = change, ExitStack()
        self._users: set[object] = set()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep them changed inside the block."""
        user = object()
        try:
            with SWITCHING:
                self._users.add(user)
                if len(self._users) == 1:
                    self._change(self._restore)
            yield
        finally:
            with SWITCHING:
                self._users.discard(user)
                if not self._users:
                    self._restore.close()


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Give an attribute another value inside the block."""
    before = getattr(owner, name)
    try:
        setattr(owner, name, value)
        yield
    finally:
        setattr(owner, name, before)
