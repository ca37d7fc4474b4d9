"""The default reading of a batch gives the model what training gave it."""

import pytest
import torch
from torch import nn

import torch_eoplus as eo
from tests.problem.losses import checks

MSE = nn.MSELoss()


class Offset(nn.Linear):
    def forward(self, rows, offset=0.0):
        return super().forward(rows) + offset


class Required(Offset):
    def forward(self, rows, offset):
        return super().forward(rows, offset)


class Wrapper(Offset):
    def forward(self, rows, **options):
        return super().forward(rows, **options)


BATCHES = {
    "through **kwargs": (Wrapper, lambda x, o, y: {"rows": x, "offset": o, "id": y, "y": y}),
    "beside an unnamed input": (Offset, lambda x, o, y: {"x": x, "offset": o, "y": y}),
    "as a dict of inputs": (Offset, lambda x, o, y: [({"rows": x, "offset": o}, y)]),
    "as a tuple of inputs": (Required, lambda x, o, y: [((x, o), y)]),
    "before the target": (Required, lambda x, o, y: (x, o, y)),
}


def table():
    return torch.randn(9, 3).double(), torch.randn(9, 1).double(), torch.randn(9, 1).double()


@pytest.mark.parametrize("name", BATCHES)
def test_a_second_input_reaches_the_model(name):
    (kind, batch), (x, offset, y) = BATCHES[name], table()
    model = kind(3, 1).double()
    checks.assert_rows_add_up(model, MSE, batch(x, offset, y), MSE(model(x, offset=offset), y))


def test_an_entry_that_could_be_an_input_stays_the_target_and_is_warned_of():
    model, (x, y, other) = Offset(3, 1).double(), table()
    with pytest.warns(eo.EOPlusWarning, match="argument `offset`"):
        checks.assert_rows_add_up(model, MSE, (x, y, other), MSE(model(x), y))


def shifted(output, labels):
    logits = output.logits[:, :-1].flatten(0, 1)
    return nn.functional.cross_entropy(logits, labels[:, 1:].flatten())


@pytest.mark.parametrize("loss", [nn.CrossEntropyLoss(), shifted, lambda output, _: output.loss])
def test_a_causal_language_model_predicts_the_next_token(loss):
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(vocab_size=7, n_embd=4, n_layer=1, n_head=1)
    model = transformers.GPT2LMHeadModel(config).double().eval().requires_grad_(False)
    model.transformer.ln_f.requires_grad_()
    tokens, mask = torch.randint(7, (4, 5)), torch.arange(5) < torch.tensor([[5], [3], [4], [2]])
    batch = {"input_ids": tokens, "attention_mask": mask, "labels": tokens.where(mask, -100)}
    expected = model(**batch).loss
    if isinstance(loss, nn.CrossEntropyLoss):  # Influence then counts texts equally, not tokens.
        texts = ({key: value[[row]] for key, value in batch.items()} for row in range(4))
        expected = sum(model(**text).loss for text in texts) / 4
    checks.assert_rows_add_up(model, loss, batch, expected)
