"""Getting a result out of spawned processes, whose callbacks Lightning throws away."""

import multiprocessing
import os
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

import torch


class Handover:
    """A temporary file that a worker writes, and that the process which made this object reads."""

    def __init__(self) -> None:
        self._owner = os.getpid()
        self._path = Path(tempfile.gettempdir()) / f"torch_eoplus-{uuid.uuid4().hex}.pt"
        weakref.finalize(self, _remove, self._path, self._owner)

    def send(self, message: dict[str, Any]) -> None:
        """Leave plain containers and tensors for the owner, if it started this process."""
        parent = multiprocessing.parent_process()
        if parent is not None and parent.pid == self._owner:
            self._path.touch(mode=0o600)
            torch.save(message, self._path)

    def receive(self, *, in_worker: bool = False) -> dict[str, Any] | None:
        """Return any waiting message. The owner gets it once; a worker may look without taking."""
        if not (in_worker or os.getpid() == self._owner) or not self._path.exists():
            return None
        try:
            return torch.load(self._path, map_location="cpu", weights_only=True)
        finally:
            _remove(self._path, self._owner)


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)
