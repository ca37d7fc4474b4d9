"""Compiles the simulated device, once for each version of torch."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path

import torch

COMPILER = shutil.which("g++")
_SOURCE = Path(__file__).with_name("simulated.cpp")
_FOLDER = _SOURCE.parents[2] / "outputs" / "simulated_device"


def built_library():
    """Return the path of the shared library."""
    if COMPILER is None:
        raise SystemExit("The simulated device needs g++.")
    home = Path(torch.__file__).resolve().parent
    key = hashlib.sha256(_SOURCE.read_bytes() + f"{home} {torch.__version__}".encode())
    library = _FOLDER / f"{key.hexdigest()[:16]}.so"
    if not library.exists():
        _FOLDER.mkdir(parents=True, exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")
        flags = ["-std=c++20", "-O1", "-shared", "-fPIC", f"-I{home}/include"]
        links = [f"-L{home}/lib", "-lc10", "-ltorch_cpu", f"-Wl,-rpath,{home}/lib"]
        subprocess.run([COMPILER, *flags, _SOURCE, "-o", draft, *links], check=True)
        draft.replace(library)
    return library
