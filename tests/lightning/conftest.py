import os
from unittest import mock

import pytest


def pytest_itemcollected(item):
    # Lightning's advice on workers, logging intervals and folders does not concern these tests.
    for package in ("lightning", "pytorch_lightning"):
        item.add_marker(pytest.mark.filterwarnings(f"ignore:::{package}.*"))


@pytest.fixture(autouse=True)
def environment_restored():
    with mock.patch.dict(os.environ):
        yield
