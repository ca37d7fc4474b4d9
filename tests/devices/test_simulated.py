"""The simulated device must exist before a process's first backward pass, so it gets its own."""

from pathlib import Path

import pytest

from tests.devices.building import COMPILER
from tests.launching import run_python


@pytest.mark.skipif(COMPILER is None, reason="the simulated device needs g++")
def test_everything_on_the_simulated_device():
    files = sorted(Path(__file__).parent.glob("on_device_*.py"))
    assert " passed" in run_python("-m", "pytest", "-q", "-p", "no:cacheprovider", *files)
