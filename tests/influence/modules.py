"""Models that defeat `torch.func` or a layer-by-layer shortcut. Each has two outputs."""

import warnings
from dataclasses import dataclass

import torch
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

ROWS = 6
"""Also the length of sequences, so that shapes do not tell the two axes apart."""


class Wired(nn.Module):
    def __init__(self, wiring, **parts):
        super().__init__()
        self.wiring = wiring
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.wiring(self, x)


class Swish(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x.sigmoid()

    @staticmethod
    def backward(ctx, gradient):
        (x,) = ctx.saved_tensors
        return gradient * x.sigmoid() * (1 + x * (1 - x.sigmoid()))


@dataclass
class Case:
    build: object
    shape: tuple = (4,)
    tokens: bool = False
    reference: object = None
    """Makes the twin that plain autograd can handle, if the model itself is not that."""

    def rows(self, count):
        shape = (count, *self.shape)
        inputs = torch.randint(9, shape) if self.tokens else torch.randn(shape).double()
        return inputs, torch.randint(2, (count,))


def around(*middle):
    return nn.Sequential(nn.Linear(4, 5), *middle, nn.Tanh(), nn.Linear(5, 2))


def pooled(layer, read=lambda layer, x: layer(x)):
    return Wired(lambda m, x: m.head(read(m.layer, x).tanh().mean(1)), layer=layer, head=head())


def head():
    return nn.Linear(4, 2)


def batch_norm():
    norm = nn.BatchNorm1d(5)
    norm(3 * torch.randn(20, 5) + 1)
    return around(norm, nn.Dropout(0.5))


def old_weight_norm():
    with warnings.catch_warnings(action="ignore"):
        return around(nn.utils.weight_norm(nn.Linear(5, 5)))


def twice():
    layer = nn.Linear(5, 5)
    return around(layer, nn.Tanh(), layer)


def tied():
    table, out = nn.Embedding(9, 4), nn.Linear(4, 9, bias=False)
    out.weight = table.weight
    return Wired(lambda m, x: m.out(m.table(x).tanh().mean(1))[:, :2], table=table, out=out)


def checkpointed(reentrant):
    def wiring(m, x):
        return m.head(
            m.body(x) if reentrant is None else checkpoint(m.body, x, use_reentrant=reentrant)
        )

    return Wired(wiring, body=nn.Sequential(nn.Linear(4, 4), nn.Tanh()), head=head())


def packed(layer, x):
    lengths = 2 + (x[:, 0, 0] > 0) + 2 * (x[:, 0, 1] > 0)
    rows = nn.utils.rnn.pack_padded_sequence(x, lengths, True, enforce_sorted=False)
    return layer(rows)[1][0].transpose(0, 1)


def encoder(m, x):
    padding = (x == 0) & (torch.arange(x.shape[1], device=x.device) > 0)
    return m.head(m.encoder(m.table(x), src_key_padding_mask=padding)[:, 0])


def branching(m, x):
    mask = None if bool((x > 0).all()) else (x > 0)[:, None] | (x[:, :1] >= 0)[:, None].all()
    hidden = m.table(x) + m.places(torch.arange(x.shape[1], device=x.device))
    return m.head(
        functional.scaled_dot_product_attention(m.query(hidden), hidden, hidden, mask)[:, 0]
    )


def bags(mode, flat, **options):
    def wiring(m, x):
        starts = torch.arange(0, x.numel(), x.shape[1], device=x.device)
        return m.head((m.bag(x.flatten(), starts) if flat else m.bag(x)).tanh())

    return Wired(wiring, bag=nn.EmbeddingBag(9, 4, mode=mode, **options), head=head())


def sorted_rows(m, x):
    order = x[:, 0].argsort()
    return m.head(m.body(x[order]).tanh()[order.argsort()])


def partly_frozen():
    model = around(nn.Linear(5, 5))
    model[0].weight.requires_grad_(False)
    model[1].bias.requires_grad_(False)
    return Wired(lambda m, x: m.used(x), used=model, unused=nn.Linear(3, 3))


def recurrent(layer):
    return Case(lambda: pooled(layer(), lambda layer, x: layer(x)[0]), (ROWS, 4))


def convolutions(shape, *layers):
    def build():
        body = nn.Sequential(*(part for layer in layers for part in (layer(), nn.Tanh())))
        width = body(torch.zeros(2, *shape))[0].numel()
        return nn.Sequential(body, nn.Flatten(), nn.Linear(width, 2))

    return Case(build, shape)


SEQUENCE = (ROWS, 4)
CASES = {
    "batch norm and dropout": Case(batch_norm),
    "one submodule under two names": Case(twice),
    "tied embedding": Case(tied, (3,), tokens=True),
    "weight reused outside its layer": Case(
        lambda: Wired(
            lambda m, x: m.head(m.body(x).tanh() @ m.body.weight), body=nn.Linear(4, 4), head=head()
        )
    ),
    "weight norm": Case(lambda: around(nn.utils.parametrizations.weight_norm(nn.Linear(5, 5)))),
    "old weight norm": Case(old_weight_norm),
    "spectral norm": Case(lambda: around(nn.utils.parametrizations.spectral_norm(nn.Linear(5, 5)))),
    "in-place activation": Case(
        lambda: pooled(
            nn.Sequential(
                nn.Linear(4, 4), nn.ELU(inplace=True), nn.Linear(4, 4), nn.ELU(inplace=True)
            )
        ),
        SEQUENCE,
    ),
    "frozen and unused": Case(partly_frozen),
    "rows sorted inside": Case(lambda: Wired(sorted_rows, body=nn.Linear(4, 4), head=head())),
    "encoder layer": Case(
        lambda: pooled(nn.TransformerEncoderLayer(4, 2, 6, batch_first=True)), SEQUENCE
    ),
    "sequence first": Case(
        lambda: pooled(
            nn.TransformerEncoderLayer(4, 2, 6), lambda f, x: f(x.transpose(0, 1)).transpose(0, 1)
        ),
        SEQUENCE,
    ),
    "cross attention": Case(
        lambda: pooled(
            nn.MultiheadAttention(4, 2, batch_first=True),
            lambda f, x: f(x[:, :2], x, x.sin())[0],
        ),
        SEQUENCE,
    ),
    "padded encoder": Case(
        lambda: Wired(
            encoder,
            table=nn.Embedding(9, 4, padding_idx=0),
            encoder=nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 6, batch_first=True), 1),
            head=head(),
        ),
        (ROWS,),
        tokens=True,
    ),
    "branch on the mask": Case(
        lambda: Wired(
            branching,
            table=nn.Embedding(9, 4),
            places=nn.Embedding(ROWS + 3, 4),
            query=nn.Linear(4, 4),
            head=head(),
        ),
        (ROWS,),
        tokens=True,
    ),
    "lstm": recurrent(lambda: nn.LSTM(4, 2, batch_first=True, bidirectional=True)),
    "gru": recurrent(lambda: nn.GRU(4, 4, batch_first=True)),
    "rnn": recurrent(lambda: nn.RNN(4, 4, 2, batch_first=True)),
    "packed lstm": Case(lambda: pooled(nn.LSTM(4, 4, batch_first=True), packed), SEQUENCE),
    "gru cell": Case(
        lambda: Wired(lambda m, x: m.head(m.cell(x, m.cell(x))), cell=nn.GRUCell(4, 4), head=head())
    ),
    "embedding bag": Case(lambda: bags("mean", False, padding_idx=1), (3,), tokens=True),
    "embedding bag with offsets": Case(lambda: bags("sum", True, sparse=True), (3,), tokens=True),
    "embedding bag maximum": Case(lambda: bags("max", True), (3,), tokens=True),
    "sparse embedding": Case(lambda: pooled(nn.Embedding(90, 4, sparse=True)), (3,), tokens=True),
    "checkpoint": Case(lambda: checkpointed(False), reference=lambda: checkpointed(None)),
    "reentrant checkpoint": Case(lambda: checkpointed(True), reference=lambda: checkpointed(None)),
    "custom function": Case(lambda: around(Wired(lambda _, x: Swish.apply(x)), nn.PReLU())),
    "conv1d": convolutions(
        (2, 7),
        lambda: nn.Conv1d(2, 4, 3, padding="same", dilation=2),
        lambda: nn.GroupNorm(2, 4),
        lambda: nn.Conv1d(4, 2, 2, stride=2, groups=2, padding=1, padding_mode="circular"),
    ),
    "conv2d": convolutions(
        (1, 5, 6),
        lambda: nn.Conv2d(1, 3, (2, 3), stride=(1, 2), padding=(1, 0)),
        lambda: nn.BatchNorm2d(3),
        lambda: nn.Conv2d(3, 2, 2, bias=False),
        lambda: nn.ConvTranspose2d(2, 1, 2),
    ),
    "conv3d": convolutions((1, 3, 3, 3), lambda: nn.Conv3d(1, 2, 2), lambda: nn.RMSNorm((2, 2))),
    "wide layer, few positions": Case(
        lambda: pooled(nn.Sequential(nn.Linear(24, 20), nn.Tanh(), nn.Linear(20, 4))), (2, 24)
    ),
}
