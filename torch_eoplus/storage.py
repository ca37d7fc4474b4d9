"""Saved files: a NumPy `.npz` archive of raw bytes with a JSON header, and nothing pickled."""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from torch_eoplus.errors import FileAccessError, FileFormatError, InputTypeError, MissingFileError

PathLike = str | os.PathLike[str]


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
            with draft.open("xb") as file:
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


def _parse(
    file: BinaryIO, path: PathLike, kind: str, newest: int
) -> tuple[int, dict[str, Any], dict[str, Tensor]]:
    with np.load(file, allow_pickle=False) as archive:
        if archive.zip.testzip() is not None:
            raise ValueError("checksum mismatch")
        header = json.loads(archive["header"].tobytes())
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
            entry["name"]: _tensor(archive[f"tensor_{index}"], entry)
            for index, entry in enumerate(header["tensors"])
        }
    return header["version"], header["fields"], tensors


def _bytes(tensor: Tensor) -> np.ndarray:
    # Raw bytes carry dtypes that NumPy lacks, such as bfloat16.
    flat = torch.empty(tensor.numel(), dtype=tensor.dtype, device="cpu")
    return flat.copy_(tensor.detach().reshape(-1)).view(torch.uint8).numpy()


def _tensor(raw: np.ndarray, entry: Mapping[str, Any]) -> Tensor:
    dtype = getattr(torch, entry["dtype"])
    if hashlib.sha256(raw.data).hexdigest() != entry["sha256"]:
        raise ValueError("checksum mismatch")
    if raw.size == 0:
        return torch.empty(entry["shape"], dtype=dtype, device="cpu")
    return torch.from_numpy(raw.copy()).view(dtype).reshape(entry["shape"])


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"The path is a {type(path).__name__}. Give a string or a Path.")
    return Path(path)


def _access_error(verb: str, path: PathLike, error: OSError) -> FileAccessError:
    kind = MissingFileError if isinstance(error, FileNotFoundError) else FileAccessError
    return kind(f"Cannot {verb} {path}: {error.strerror or error}. Check the path and its folder.")
