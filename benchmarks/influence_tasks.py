"""The problems that the influence benchmarks share. Needs only torch, so the peers can load it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

DAMPING = 0.01
TOLERANCE = 1e-4
TEST_ROWS = 16


@dataclass
class Task:
    model: nn.Module
    loss: nn.Module
    train: tuple[Tensor, Tensor]
    test: tuple[Tensor, Tensor]

    def batch_loss(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return self.loss(self.model(inputs), targets)

    def data(self, rows: tuple[Tensor, Tensor]) -> Any:
        """Return some rows in the form that `Influence` takes."""
        return rows

    def gradient_pass(self, batch_rows: int | None = None) -> None:
        """The unit of time: one forward and backward pass over all training rows."""
        trained = [one for one in self.model.parameters() if one.requires_grad]
        batches = (column.split(batch_rows or len(column)) for column in self.train)
        for batch in zip(*batches, strict=True):
            torch.autograd.grad(self.batch_loss(*batch), trained)

    def test_gradients(self) -> Tensor:
        """Return each test row's gradient, shape (test rows, p)."""
        parameters = list(self.model.parameters())
        losses = [self.loss(self.model(x[None]), y[None]) for x, y in zip(*self.test, strict=True)]
        gradients = [torch.autograd.grad(loss, parameters) for loss in losses]
        return torch.stack([torch.cat([part.flatten() for part in one]) for one in gradients])

    def slopes(self) -> Tensor:
        """Return each training row's derivative of its loss in its outputs."""
        with torch.no_grad():
            outputs = self.model(self.train[0])
        return torch.func.grad(self.loss)(outputs, self.train[1]) * len(outputs)


class Transformer(nn.Module):
    """Two encoder layers of width 32 over 16 tokens, and two classes."""

    def __init__(self) -> None:
        super().__init__()
        self.tokens = nn.Embedding(50, 32)
        self.positions = nn.Parameter(0.1 * torch.randn(16, 32))
        self.layers = nn.Sequential(
            *(nn.TransformerEncoderLayer(32, 4, 64, 0.0, batch_first=True) for _ in range(2))
        )
        self.head = nn.Linear(32, 2)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.layers(self.tokens(tokens) + self.positions).mean(1))


def mlp(rows: int = 4096, steps: int = 200, seed: int = 0) -> Task:
    """A tanh network 16-128-128-1 on a noisy nonlinear regression."""
    torch.manual_seed(seed)
    model = nn.Sequential(
        nn.Linear(16, 128), nn.Tanh(), nn.Linear(128, 128), nn.Tanh(), nn.Linear(128, 1)
    )
    x = torch.randn(rows + TEST_ROWS, 16)
    y = (x[:, 0] * x[:, 1]).sin() + x[:, 2] + x[:, 3].abs() + 0.3 * torch.randn(len(x))
    return _trained(model, nn.MSELoss(), x, y[:, None], steps)


def cnn(rows: int = 1024, steps: int = 200, seed: int = 0) -> Task:
    """Two convolutions and two linear layers on noisy 16 × 16 patterns of ten classes."""
    torch.manual_seed(seed)
    model = nn.Sequential(
        *(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(256, 32), nn.ReLU(), nn.Linear(32, 10)),
    )
    patterns = nn.functional.interpolate(torch.randn(10, 1, 4, 4), 16, mode="bilinear")
    y = torch.randint(10, (rows + TEST_ROWS,))
    x = 0.5 * patterns[y] + torch.randn(len(y), 1, 16, 16)
    return _trained(model, nn.CrossEntropyLoss(), x, y, steps)


def transformer(rows: int = 512, steps: int = 60, seed: int = 0) -> Task:
    """A `Transformer` that tells whether a sequence's tokens have a positive noisy sentiment."""
    torch.manual_seed(seed)
    model, x = Transformer(), torch.randint(50, (rows + TEST_ROWS, 16))
    sentiment = torch.randn(50)
    y = ((sentiment - sentiment.mean())[x].sum(1) + 2 * torch.randn(len(x)) > 0).long()
    return _trained(model, nn.CrossEntropyLoss(), x, y, steps)


TASKS: dict[str, Callable[[], Task]] = {
    "MLP, untrained": lambda: mlp(steps=0),
    "MLP": mlp,
    "CNN": cnn,
    "Transformer": transformer,
}


def seconds(function: Callable[[], object], repeats: int) -> float:
    """Return the least time: of the processor on one thread, of the clock on more."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def _trained(model: nn.Module, loss: nn.Module, x: Tensor, y: Tensor, steps: int) -> Task:
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(steps):
        rows = torch.randint(len(x) - TEST_ROWS, (128,))
        optimizer.zero_grad()
        loss(model(x[rows]), y[rows]).backward()
        optimizer.step()
    model.zero_grad()
    train, test = slice(0, -TEST_ROWS), slice(-TEST_ROWS, None)
    return Task(model.eval(), loss, (x[train], y[train]), (x[test], y[test]))
