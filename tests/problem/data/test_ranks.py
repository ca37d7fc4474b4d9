"""What a rank decides by itself. `test_torchrun` has the collectives."""

import pytest
import torch
import torch.distributed as dist

from torch_eoplus.problem.data import ranks


@pytest.mark.parametrize(
    ("backends", "model", "expected"),
    [
        ("cpu:gloo", None, "cpu"),
        ("cpu:gloo,cuda:gloo", "cuda:1", "cpu"),
        ("cuda:nccl,cpu:gloo", "cuda:1", "cpu"),
        ("cuda:nccl", "cuda:1", "cuda:1"),
        ("cuda:nccl", "cpu", "cuda"),
        ("xpu:xccl", None, "xpu"),
    ],
)
def test_tensors_travel_on_a_device_that_the_group_serves(monkeypatch, backends, model, expected):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("cuda"))
    monkeypatch.setattr(dist, "get_backend_config", lambda group: backends)
    monkeypatch.setattr(dist, "get_world_size", lambda group: 2)
    monkeypatch.setattr(dist, "get_rank", lambda group: 0)
    assert ranks.Ranks(dist.ProcessGroup(0, 2), model).device == torch.device(expected)


def test_a_checksum_is_of_the_values_whatever_their_strides():
    table = torch.arange(6.0).reshape(2, 3)
    for part in (table[:1, 1], table.T, table[0, 2], table[:0]):
        assert ranks._checksum(part) == ranks._checksum(torch.tensor(part.tolist()))
    assert ranks._checksum(table.T) != ranks._checksum(table)
