"""Saved files: a NumPy `.npz` archive of raw bytes with a JSON header, and nothing pickled."""

import hashlib
import json
import math
import os
import stat
import uuid
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.errors import FileAccessError, FileFormatError, InputTypeError, MissingFileError

PathLike = str | os.PathLike[str]

_MOST_INFLATION = 100
"""Saving compresses nothing, and zipping parameters later gains far less than this factor."""

_FREE_BYTES = 2**22
_ARRAY_HEADER_BYTES = 4096


def write_file(
    path: PathLike,
    kind: str,
    version: int,
    fields: Mapping[str, Any],
    tensors: Mapping[str, Tensor],
) -> None:
    """Write JSON-able `fields` and `tensors`. The file is either replaced whole or left alone."""
    payload = {f"tensor_{index}": _bytes(tensor) for index, tensor in enumerate(tensors.values())}
    header = {
        "format": f"torch_eoplus.{kind}",
        "version": version,
        "fields": fields,
        "tensors": [
            {
                "name": name,
                "dtype": str(tensor.dtype).removeprefix("torch."),
                "shape": list(tensor.shape),
                "sha256": hashlib.sha256(raw.data).hexdigest(),
            }
            for (name, tensor), raw in zip(tensors.items(), payload.values(), strict=True)
        ],
    }
    payload["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    destination = _as_path(path).resolve()
    draft = destination.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        try:
            with _open_like(draft, destination) as file:
                np.savez(file, **payload)  # type: ignore[arg-type]
                file.flush()
                os.fsync(file.fileno())
            draft.replace(destination)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _access_error("write", path, error) from error


def read_file(
    path: PathLike, kind: str, newest: int
) -> tuple[int, dict[str, Any], dict[str, Tensor]]:
    """Return the format version, the fields and the CPU tensors of a file of this `kind`."""
    try:
        file = _as_path(path).open("rb")
    except OSError as error:
        raise _access_error("read", path, error) from error
    with file:
        try:
            return _parse(file, path, kind, newest)
        except FileFormatError:
            raise
        except Exception as error:  # zipfile, NumPy and json each have several ways to fail.
            raise FileFormatError(
                f"{path} is not a {kind} file of torch_eoplus, or it is cut short or damaged. "
                "Check the path, copy the file again, or fit and save again."
            ) from error


def _open_like(draft: Path, destination: Path) -> BinaryIO:
    """Create `draft` with the permissions of the file that it will replace, if there is one."""
    try:
        old = destination.stat()
    except FileNotFoundError:
        return draft.open("xb")
    # Private at first: whoever opens a file may go on reading it after its mode has changed.
    file = open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    if hasattr(os, "chown"):
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, *owner)
    lost = 0 if draft.stat().st_gid == old.st_gid else stat.S_IRWXG
    with suppress(OSError):  # Some file systems have no modes.
        draft.chmod(stat.S_IMODE(old.st_mode) & ~lost)
    return file


def _parse(
    file: BinaryIO, path: PathLike, kind: str, newest: int
) -> tuple[int, dict[str, Any], dict[str, Tensor]]:
    with zipfile.ZipFile(file) as archive:
        _check_inflation(archive, os.fstat(file.fileno()).st_size, path)
        header = json.loads(_member(archive, "header"))
        if header["format"] != f"torch_eoplus.{kind}":
            raise FileFormatError(
                f"{path} holds a {header['format']}, not a {kind}. "
                "Load it with the class that saved it."
            )
        if header["version"] > newest:
            raise FileFormatError(
                f"{path} has format version {header['version']}, from a newer release; this one "
                f"reads up to version {newest}. Upgrade torch-eoplus."
            )
        tensors = {
            entry["name"]: _tensor(archive, f"tensor_{index}", entry)
            for index, entry in enumerate(header["tensors"])
        }
    return header["version"], header["fields"], tensors


def _bytes(tensor: Tensor) -> np.ndarray:
    # Raw bytes carry dtypes that NumPy lacks, such as bfloat16.
    flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
    return flat.copy_(tensor.detach().reshape(-1)).view(torch.uint8).numpy()


def _check_inflation(archive: zipfile.ZipFile, size: int, path: PathLike) -> None:
    members = archive.infolist()
    # Python inflates the other kinds of compression with no bound on the output.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("unknown compression")
    inflated = sum(member.file_size for member in members)
    if inflated > _FREE_BYTES + _MOST_INFLATION * size:
        raise FileFormatError(
            f"{path} has {size:,} bytes and would inflate to {inflated:,}, over "
            f"{_MOST_INFLATION} times as many. Use the file as it was saved, without compression."
        )
    if archive.testzip() is not None:
        raise ValueError("checksum mismatch")


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Return an array's bytes. NumPy's own reader would allocate whatever shape it claims."""
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError("unknown array format")
        np.lib.format.read_array_header_1_0(member, _ARRAY_HEADER_BYTES)
        return member.read(info.file_size)


def _tensor(archive: zipfile.ZipFile, name: str, entry: Mapping[str, Any]) -> Tensor:
    dtype, raw = getattr(torch, entry["dtype"]), _member(archive, name)
    if len(raw) != math.prod(entry["shape"]) * dtype.itemsize:
        raise ValueError("size mismatch")
    if hashlib.sha256(raw).hexdigest() != entry["sha256"]:
        raise ValueError("checksum mismatch")
    if not raw:
        return torch.empty(entry["shape"], dtype=dtype, device="cpu")
    return torch.from_numpy(np.frombuffer(raw, np.uint8).copy()).view(dtype).reshape(entry["shape"])


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"The path is a {type(path).__name__}. Give a string or a Path.")
    return Path(path)


def _access_error(verb: str, path: PathLike, error: OSError) -> FileAccessError:
    kind = MissingFileError if isinstance(error, FileNotFoundError) else FileAccessError
    return kind(f"Cannot {verb} {path}: {error.strerror or error}. Check the path and its folder.")
