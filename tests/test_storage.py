"""Saved files keep their permissions, and cannot make a reader allocate what they do not hold."""

import hashlib
import io
import json
import os
import stat
import tracemalloc
import zipfile

import numpy as np
import pytest
import torch

import torch_eoplus as eo
from torch_eoplus.storage import read_file, write_file

VALUES = torch.arange(6.0)
LARGE = 40_000_000


@pytest.fixture
def path(tmp_path):
    write_file(tmp_path / "saved", "test", 1, {}, {"values": VALUES})
    return tmp_path / "saved"


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_saving_again_keeps_the_permissions(path, mode):
    path.chmod(mode)
    mask = os.umask(0o022)
    try:
        for target in (path, path.with_name("new")):
            write_file(target, "test", 1, {}, {})
    finally:
        os.umask(mask)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    assert stat.S_IMODE(path.with_name("new").stat().st_mode) == 0o644


def rewrite(path, entry=(), **members):
    with np.load(path) as archive:
        old = dict(archive)
    header = json.loads(old["header"].tobytes())
    header["tensors"][0].update(entry)
    old["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with path.open("wb") as file:
        np.savez_compressed(file, **old | members)


def claim_a_large_array(path):
    claim = io.BytesIO()
    layout = {"descr": "|u1", "fortran_order": False, "shape": (LARGE,)}
    np.lib.format.write_array_header_1_0(claim, layout)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.npy", claim.getvalue())


ZEROS = np.broadcast_to(np.uint8(0), LARGE)
DAMAGE = {
    "tensor": lambda path: rewrite(path, tensor_0=ZEROS),
    "header": lambda path: rewrite(path, header=ZEROS),
    "array's shape": claim_a_large_array,
    "tensor's shape": lambda path: rewrite(
        path, {"shape": [LARGE], "sha256": hashlib.sha256().hexdigest()}, tensor_0=ZEROS[:0]
    ),
}


@pytest.mark.parametrize("part", DAMAGE)
def test_a_small_file_that_claims_to_be_large_is_refused_first(path, part):
    DAMAGE[part](path)
    tracemalloc.start()
    try:
        with pytest.raises(eo.EOPlusError, match=r"inflate|damaged"):
            read_file(path, "test", 1)
        assert tracemalloc.get_traced_memory()[1] < LARGE / 10
    finally:
        tracemalloc.stop()


def test_a_file_that_was_compressed_later_still_opens(path):
    rewrite(path)
    assert read_file(path, "test", 1)[2]["values"].equal(VALUES)
