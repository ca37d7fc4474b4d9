import os

import pytest
import torch
from hypothesis import Phase, settings

# Shrinking a failed example would take hundreds of fits.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=12,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")
torch.set_num_threads(1)
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
