"""Row i is the data set's row i, whatever shuffles it, or a warning says that it is not."""

import accelerate
import datasets
import pytest
import torch
from accelerate.data_loader import prepare_data_loader
from lightning.fabric import Fabric
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torch_eoplus as eo
from torch_eoplus.problem.data.batches import Batches
from torch_eoplus.problem.data.ranks import Ranks

X, Y = torch.arange(50.0)[:, None], torch.arange(50)
ROWS = TensorDataset(X, Y)


class Shuffled:
    """A user's sampler of rows, or with `size` of batches."""

    def __init__(self, size=None, count=50):
        self.size, self.count = size, count

    def __iter__(self):
        order = torch.randperm(50)[: self.count]
        return iter([part.tolist() for part in order.split(self.size)] if self.size else order)


class Doubling(DataLoader):
    def __iter__(self):
        return ((2 * x, y) for x, y in super().__iter__())


class Stream(IterableDataset):
    def __init__(self, shuffles):
        self.shuffles = shuffles

    def __iter__(self):
        order = torch.randperm(50) if self.shuffles else Y
        return zip(X[order] + torch.rand(50, 1), Y[order], torch.ones(50), strict=True)


def read(data):
    return Batches(data, name="data", device=X.device, dtype=X.dtype, ranks=Ranks())


def shuffling():
    return DataLoader(ROWS, 16, shuffle=True, drop_last=True)


LOADERS = {
    "sampler": lambda: DataLoader(ROWS, 16, sampler=Shuffled()),
    "batch sampler": lambda: DataLoader(ROWS, batch_sampler=Shuffled(16)),
    "batches at once": lambda: DataLoader(ROWS, None, sampler=Shuffled(16)),
    "own iteration": lambda: Doubling(TensorDataset(X / 2, Y), 16, shuffle=True),
    "accelerate": lambda: accelerate.Accelerator(cpu=True).prepare(shuffling()),
    "fabric": lambda: Fabric(accelerator="cpu").setup_dataloaders(shuffling()),
    "several": lambda: [DataLoader(TensorDataset(*ROWS[s]), 8) for s in (slice(9), slice(9, 50))],
}


@pytest.mark.parametrize("kind", LOADERS)
def test_rows_come_in_the_order_of_the_data_set(kind):
    batches = read(LOADERS[kind]())
    batches.warn_of_lost_order()
    x, y = map(torch.cat, zip(*batches, strict=True))
    assert x.equal(X)
    assert y.equal(Y)


def test_a_data_set_of_hugging_face_is_a_dict_of_columns():
    (batch,) = read(datasets.Dataset.from_dict({"x": X, "y": Y}))
    assert batch["x"].equal(X)
    assert batch["y"].equal(Y)


def test_the_shards_of_accelerate_hold_each_row_once():
    shards = [prepare_data_loader(shuffling(), None, 3, process_index=rank) for rank in range(3)]
    assert torch.cat([y for shard in shards for _, y in read(shard)]).equal(Y)


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (Stream(shuffles=True), "other rows each time"),
        (DataLoader(ROWS, 16, sampler=Shuffled(count=40)), "leaves out 10 rows"),
    ],
)
def test_an_order_that_cannot_be_recovered_is_warned_of(data, fault):
    with pytest.warns(eo.EOPlusWarning, match=fault):
        read(data).warn_of_lost_order()


def test_augmentation_is_not_taken_for_shuffling():
    batches = read(Stream(shuffles=False))
    batches.warn_of_lost_order()
    assert next(iter(batches))[1].equal(Y)
