"""Networks on scikit-learn's digits, and a small language model, for approximate influence."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.influence_tasks import Task
from benchmarks.report import ROOT

Rows = tuple[Tensor, Tensor]


def cached(name: str, compute: Callable[[], Any]) -> Any:
    """Return a trained model or an exact reference, which is computed once and kept on disk."""
    path = ROOT / "outputs" / "benchmarks" / "influence" / f"{name}.pt"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(compute(), path.with_suffix(".tmp"))
        path.with_suffix(".tmp").replace(path)
    return torch.load(path, weights_only=False)


def digits() -> tuple[Rows, Rows]:
    """Return the 8 × 8 images and their labels: 1,297 to train on, and 500 others."""
    images, labels = (torch.tensor(column) for column in load_digits(return_X_y=True))
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    images, labels = (images[order].float() / 8 - 0.6).reshape(-1, 1, 8, 8), labels[order]
    return (images[500:], labels[500:]), (images[:500], labels[:500])


def pairs(source: Rows, count: int, noise: float) -> Rows:
    """Return noisy 16 × 16 pictures of two digits, one a channel, and the number they spell."""
    images, labels = source
    chosen = torch.randint(len(images), (count, 2))
    pictures = functional.interpolate(images[chosen, 0], 16, mode="bilinear")
    return pictures + noise * torch.randn_like(pictures), 10 * labels[chosen[:, 0]] + labels[
        chosen[:, 1]
    ]


def train(
    model: nn.Module, rows: Rows, epochs: int, batch: int = 100, rate: float = 2e-3
) -> nn.Module:
    optimizer = torch.optim.Adam(model.train().parameters(), rate, weight_decay=1e-3, fused=True)
    for _ in range(epochs):
        for some in torch.randperm(len(rows[0])).split(batch):
            optimizer.zero_grad()
            functional.cross_entropy(model(rows[0][some]), rows[1][some]).backward()
            optimizer.step()
    model.zero_grad()
    return model.eval()


def mlp(*widths: int) -> nn.Module:
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(nn.Flatten(), *layers[:-1])


def convolution(inputs: int, outputs: int) -> nn.Module:
    layer = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs), nn.ReLU())


def wide_mlp(rows: int = 5000) -> Task:
    """An MLP 512-160-64-10 that reads the first of two digits. It trains on 5,000 of the rows."""
    torch.manual_seed(0)
    (x, y), (test_x, test_y) = map(pairs, digits(), (rows, 500), (1.0, 1.0))
    model = train(mlp(512, 160, 64, 10), (x[:5000], y[:5000] // 10), 3)
    return Task(model, nn.CrossEntropyLoss(), (x, y // 10), (test_x, test_y // 10))


def many_classes() -> Task:
    """Four convolutions with BatchNorm that read both digits: a hundred classes."""
    torch.manual_seed(0)
    rows, test = map(pairs, digits(), (1000, 16), (0.3, 0.3))
    model = nn.Sequential(
        *(convolution(2, 32), convolution(32, 32), nn.MaxPool2d(2)),
        *(convolution(32, 64), convolution(64, 64), nn.AvgPool2d(4)),
        *(nn.Flatten(), nn.Linear(256, 100)),
    )
    return Task(train(model, rows, 12, 50), nn.CrossEntropyLoss(), rows, test)


class TextTask(Task):
    """Rows are (tokens, labels) for a Hugging Face model, whose own loss is used."""

    def batch_loss(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return self.model(input_ids=inputs, labels=targets).loss

    def data(self, rows: Rows) -> Any:
        return {"input_ids": rows[0], "labels": rows[1]}


def language_model() -> Task:
    """LoRA on a random two-layer Llama, tuned on texts from a Markov chain of Zipf's words."""
    import peft
    import transformers

    torch.manual_seed(0)
    words, chances = 32_000, 1 / torch.arange(1.0, 32_001)
    tokens = torch.multinomial(chances, 264 * 64, replacement=True).reshape(264, 64)
    followers = torch.multinomial(chances, words, replacement=True)
    for place in range(1, 64):
        follows = torch.rand(len(tokens)) < 0.5
        tokens[follows, place] = followers[tokens[follows, place - 1]]
    sizes = {"hidden_size": 64, "intermediate_size": 256, "num_attention_heads": 4}
    sizes |= {"vocab_size": words, "num_hidden_layers": 2}
    config = transformers.LlamaConfig(initializer_range=0.1, **sizes)
    adapter = peft.LoraConfig(r=8, target_modules=["q_proj", "v_proj", "down_proj"])
    model = peft.get_peft_model(transformers.LlamaForCausalLM(config), adapter)
    task = TextTask(model, nn.CrossEntropyLoss(), (tokens[8:],) * 2, (tokens[:8],) * 2)
    optimizer = torch.optim.Adam([one for one in model.parameters() if one.requires_grad], 0.02)
    for texts in tokens[8:].split(8):
        task.batch_loss(texts, texts).backward()
        optimizer.step()
        optimizer.zero_grad()
    model.eval()
    return task


def small_cnn() -> nn.Module:
    """Two convolutions and a linear layer, for the 8 × 8 digits."""
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(64, 10)),
    )
