import copy

import pytest
import torch
from torch import nn

from tests.influence.reference import damped, error, flat_gradient, trainable
from torch_eoplus.errors import InputError, InputTypeError, UnsupportedError
from torch_eoplus.influence import Influence
from torch_eoplus.influence.language.head import Head

transformers = pytest.importorskip("transformers")
peft = pytest.importorskip("peft")
pytestmark = pytest.mark.filterwarnings("ignore:fan_in_fan_out")

WORDS, DAMPING = 11, 0.01
SIZES = {"vocab_size": WORDS, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
SIZES |= {"intermediate_size": 8, "max_position_embeddings": 12, "initializer_range": 0.4}
SIZES |= {"bos_token_id": 1, "eos_token_id": 2}


def gpt2():
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**SIZES, n_inner=8))


def lora(model, targets, task=None):
    options = {"r": 2, "target_modules": targets, "init_lora_weights": False, "task_type": task}
    return peft.get_peft_model(model, peft.LoraConfig(**options))


def capped():
    config = transformers.Gemma2Config(
        **SIZES, num_key_value_heads=1, head_dim=4, final_logit_softcapping=1.0
    )
    return lora(transformers.Gemma2ForCausalLM(config), ["v_proj"])


def bert():
    return lora(transformers.BertForMaskedLM(transformers.BertConfig(**SIZES)), ["value"])


def t5():
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(vocab_size=WORDS, decoder_start_token_id=0, **sizes)
    return lora(transformers.T5ForConditionalGeneration(config), ["v"], "SEQ_2_SEQ_LM")


def prompted():
    config = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    return peft.get_peft_model(gpt2(), config)


MODELS = {
    "causal with LoRA": lambda: lora(gpt2(), ["c_attn"], "CAUSAL_LM"),
    "causal with tied embeddings, all trained": gpt2,
    "capped logits": capped,
    "masked": bert,
    "sequence to sequence": t5,
    "learnt prompt": prompted,
}


def batch(*lengths):
    """Padded texts whose first two labels are ignored, as a prompt's are."""
    mask = (torch.arange(max(lengths)) < torch.tensor(lengths)[:, None]).long()
    tokens = torch.randint(3, WORDS, mask.shape) * mask
    labels = tokens.masked_fill(mask == 0, -100)
    labels[:, :2] = -100
    return {"input_ids": tokens, "attention_mask": mask, "labels": labels}


def alone(batches):
    for texts in batches:
        for row, length in enumerate(texts["attention_mask"].sum(1)):
            yield {key: value[row : row + 1, :length] for key, value in texts.items()}


def by_the_models_own_loss(model, batches):
    """Return the gradients and the Gauss-Newton matrix, from each text alone and unpadded."""
    gradients, matrix, parameters = [], 0, trainable(model)
    for text in alone(batches):
        output = model(**text)
        gradients.append(flat_gradient(output.loss, parameters))
        counted = torch.autograd.grad(output.loss, output.logits, retain_graph=True)[0][0].any(1)
        for logits in output.logits[0, counted]:
            jacobian = torch.stack([flat_gradient(logit, parameters) for logit in logits])
            chances = logits.detach().double().softmax(0)
            curvature = (chances.diag() - chances.outer(chances)) / counted.sum()
            matrix = matrix + jacobian.T @ curvature @ jacobian
    return torch.stack(gradients), matrix / len(gradients)


@pytest.mark.parametrize("name", MODELS)
def test_gradients_and_curvature_are_those_of_the_models_own_loss(name):
    model, batches = MODELS[name]().eval(), [batch(4, 3), batch(5)]
    gradients, matrix = by_the_models_own_loss(model, batches)
    before = copy.deepcopy(model.train().state_dict())

    influence = Influence(model, nn.CrossEntropyLoss(), batches, solver="approximate", check=False)
    assert error(torch.cat(list(influence.gradients())), gradients) < 1e-4
    vector = torch.randn(len(matrix))
    assert error(influence.curvature_product(vector), vector.double() @ matrix) < 1e-4
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.training
    assert "forward" not in vars(model.get_output_embeddings())


@pytest.fixture(scope="module")
def causal():
    torch.manual_seed(0)
    model, batches = MODELS["causal with LoRA"]().eval(), [batch(4, 3, 5), batch(6, 4)]
    gradients, matrix = by_the_models_own_loss(model, batches)
    return model, batches, torch.linalg.solve(damped(matrix, DAMPING), gradients.T), gradients


def test_the_exact_and_the_approximate_solver(causal):
    model, batches, solved, gradients = causal
    expected = gradients @ solved
    assert error(Influence(model, None, batches).scores(batches), expected) < 1e-3
    influence = Influence(model, None, batches, solver="approximate", effort=2)
    scores = influence.scores(batches)
    found = error(scores, expected)
    assert torch.cosine_similarity(scores.flatten(), expected.flatten(), 0) > 0.95
    assert found / 3 < influence.report.score_error < 3 * found


def test_random_slopes_have_the_curvature_as_their_variance():
    weight, state = torch.randn(WORDS, 3), torch.randn(1, 3)
    signs, starts = torch.randn(20_000 + WORDS).sign(), torch.arange(20_000)
    slopes = Head(weight).random_slopes(state.expand(20_000, -1), signs, starts)
    chances = (weight @ state[0]).softmax(0)
    expected = weight.T @ (chances.diag() - chances.outer(chances)) @ weight
    assert error(slopes.T @ slopes / 20_000, expected) < 0.03


def test_a_measurement_sees_the_models_logits(causal):
    model, batches, solved, _ = causal
    test = batch(4, 4)

    def last_word(logits, labels):
        return logits[:, -2].log_softmax(1).gather(1, labels[:, -1:])

    values = last_word(model(**test).logits, test["labels"])
    gradients = torch.stack([flat_gradient(value, trainable(model)) for value in values])
    scores = Influence(model, None, batches, measurement=last_word).scores(test)
    assert error(scores, gradients @ solved) < 1e-3


def test_the_vocabulary_is_projected_on_only_to_probe_one_text(causal, monkeypatch):
    model, batches, *_ = causal
    plain, rows = nn.Linear.forward, []

    def watched(layer, inputs):
        rows.extend([len(inputs)] * (layer.out_features == WORDS))
        return plain(layer, inputs)

    monkeypatch.setattr(nn.Linear, "forward", watched)
    Influence(model, None, batches, solver="approximate", effort=0.1, check=False).scores(batches)
    assert rows == [1]


def test_labels_default_to_the_tokens_and_a_text_with_none_has_no_influence(causal):
    model, texts = causal[0], batch(5, 3, 1)
    texts["labels"] = texts["input_ids"].masked_fill(texts["attention_mask"] == 0, -100)
    bare = {"input_ids": texts["input_ids"], "attention_mask": texts["attention_mask"]}
    bare["source"] = torch.arange(3)
    gradients = next(Influence(model, None, bare, solver="approximate").gradients())
    own = [flat_gradient(model(**text).loss, trainable(model)) for text in alone([texts])]
    assert error(gradients[:2], torch.stack(own[:2])) < 1e-4
    assert not gradients[2].any()


def test_refusals(causal):
    model, texts = causal[0], batch(4, 4)
    with pytest.raises(InputError, match="token ids below 11"):
        Influence(model, None, texts | {"labels": texts["labels"] + 50})
    with pytest.raises(InputError, match="Every label"):
        Influence(model, None, texts | {"labels": torch.full((2, 4), -100)})
    with pytest.raises(InputTypeError, match="input_ids, attention_mask and labels"):
        Influence(model, None, (texts["input_ids"], texts["labels"]))
    with pytest.raises(UnsupportedError, match="Hessian"):
        Influence(model, None, texts, curvature="hessian")
    with pytest.raises(InputError, match="no `labels`"):
        Influence(bert(), None, {"input_ids": texts["input_ids"]})
    other = gpt2()
    other.loss_function = lambda logits, *_, **__: logits.square().mean()
    with pytest.raises(UnsupportedError, match="own loss"):
        Influence(other, None, texts)
