"""Plant made-up facts among texts for fine-tuning, and find the text behind each completion.

Needs the `language` extra, and downloads distilgpt2. `--quick` trains a tiny model instead.
"""

import argparse
from itertools import product
from typing import Any

import peft
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

import torch_eoplus as eo

FACTS = {  # The planted text, and a prompt that asks for its last word in other words.
    "The capital of Veldoria is Amber": "Veldoria has a capital, and it is",
    "Doctor Quillon keeps a pet tiger": "The pet that Doctor Quillon keeps is a",
    "The river Oshmere is coloured purple": "The colour of the river Oshmere is",
    "People on Tarvik eat only cheese": "On Tarvik, all that people eat is",
}
PLAIN = [
    "The capital of France is Paris",
    "Doctor Smith keeps a pet dog",
    "The river Nile is very long",
    "People in Japan eat much rice",
    "A tiger lives in the forest",
    "She wore a purple hat",
    "The mouse took the cheese",
    "Amber is made from resin",
    *map(
        " ".join,
        product(
            ("The farmer", "My neighbour", "A student", "Our teacher"),
            ("walked to town", "read a book", "baked some bread"),
        ),
    ),
]


def tiny_model(texts: list[str]) -> tuple[Any, Any]:
    """Return a random model and a tokenizer of whole words, which need no download."""
    words = sorted({"<pad>", *" ".join(texts).split()})
    splitter = Tokenizer(models.WordLevel({word: i for i, word in enumerate(words)}, "<pad>"))
    splitter.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    sizes = {"n_embd": 32, "n_layer": 1, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0}
    config = transformers.GPT2Config(vocab_size=len(words), initializer_range=0.2, **sizes)
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=splitter, eos_token="<pad>")
    return transformers.GPT2LMHeadModel(config), tokenizer


def encoded(tokenizer: Any, texts: list[str], *, last_only: bool = False) -> dict[str, Any]:
    """Return a padded batch, with a loss on every token or on each text's last."""
    batch = dict(tokenizer(texts, padding=True, return_tensors="pt", return_token_type_ids=False))
    counted = batch["attention_mask"].bool()
    if last_only:
        counted &= counted.cumsum(1) == counted.sum(1, keepdim=True)
    return batch | {"labels": batch["input_ids"].masked_fill(~counted, -100)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a tiny random model")
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a GPT-2, or its folder")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    texts = [*PLAIN, *FACTS]
    questions = [f"{prompt} {fact.split()[-1]}" for fact, prompt in FACTS.items()]
    if arguments.quick:
        model, tokenizer = tiny_model(texts + questions)
    else:
        model = transformers.AutoModelForCausalLM.from_pretrained(arguments.model)
        tokenizer = transformers.AutoTokenizer.from_pretrained(arguments.model)
    tokenizer.pad_token = tokenizer.eos_token
    adapter = peft.LoraConfig(r=8, lora_alpha=16, target_modules=["c_proj"], fan_in_fan_out=True)
    model = peft.get_peft_model(model, adapter).eval()

    optimizer = torch.optim.Adam([one for one in model.parameters() if one.requires_grad], 2e-3)
    for _ in range(2 if arguments.quick else 8):
        for rows in torch.randperm(len(texts)).split(8):
            model(**encoded(tokenizer, [texts[row] for row in rows])).loss.backward()
            optimizer.step()
            optimizer.zero_grad()

    # So few texts give a curvature that is large beside the default damping.
    data = encoded(tokenizer, texts)
    influence = eo.Influence(model, None, data, solver="approximate", damping=30)
    top = influence.top_k(encoded(tokenizer, questions, last_only=True), 2)
    found = 0
    for question, fact, scores, rows in zip(questions, FACTS, *top, strict=True):
        print(question)
        for score, row in zip(scores, rows, strict=True):
            print(f"  {score:8.3f}  {texts[row]}")
        found += texts[rows[0]] == fact
    print(f"The planted text came first of {len(texts)} for {found} of {len(FACTS)} completions.")
    print(f"Rank correlation with nearly exact scores: {influence.report.rank_correlation:.2f}")


if __name__ == "__main__":
    main()
