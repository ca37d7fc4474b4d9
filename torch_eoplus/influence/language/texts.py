"""Batches of text as a Hugging Face model reads them, with the loss that it would give each."""

import inspect
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn import functional

from torch_eoplus.errors import InputError, InputTypeError, UnsupportedError
from torch_eoplus.influence.language.head import Head
from torch_eoplus.problem.data.trees import Batch
from torch_eoplus.problem.model.parameters import unwrap

IGNORED = -100


def is_language_model(model: nn.Module) -> bool:
    """Tell whether this is a Hugging Face model that predicts tokens, bare or with adapters."""
    module = unwrap(model)
    head = getattr(module, "get_output_embeddings", None)
    return hasattr(module, "config") and head is not None and head() is not None


def is_own_loss(loss: Any) -> bool:
    """Tell whether `loss` means the language model's own: None, or a plain cross-entropy."""
    if type(loss) is nn.CrossEntropyLoss:
        return loss.weight is None and loss.ignore_index == IGNORED and not loss.label_smoothing
    return loss is None or loss is functional.cross_entropy


class Texts:
    """A text's loss is the mean cross-entropy of its labelled tokens, as the model's own is.

    Its *states* are what enters the projection to the vocabulary. If that projection is among the
    `selected` parameters, or the model changes its result, the states are the logits.

    Attributes:
        width: That of the states, once a batch has been read.
    """

    def __init__(self, model: nn.Module, selected: Collection[Tensor]) -> None:
        unwrapped: Any = unwrap(model)
        self._model = unwrapped
        self._base: Any = getattr(self._model, "get_base_model", lambda: self._model)()
        self._arguments = set(inspect.signature(self._base.forward).parameters) - {"labels"}
        self._layer = layer = self._model.get_output_embeddings()
        is_fixed = not {id(own) for own in layer.parameters()} & set(map(id, selected))
        has_hooks = layer._forward_hooks or layer._forward_pre_hooks
        self._skips_head = type(layer) is nn.Linear and is_fixed and not has_hooks
        self._shifts: bool | None = None
        self.width = 0

    @property
    def head(self) -> Head:
        """What is left to do to the states. Needs the model borrowed."""
        return Head(self._layer.weight, self._layer.bias) if self._skips_head else Head()

    @property
    def token_size(self) -> int:
        """About how many numbers a forward pass holds for a token, with all its logits."""
        return 2 * sum(self._base.get_input_embeddings().weight.shape)

    def logits(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the logits and the labels, as the model has them."""
        inputs, labels = self._read(batch)
        return model(**inputs)["logits"], labels

    def states(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the states, shape (rows, positions, width), and the label of each."""
        self._settle(batch)
        with self._without_head():
            states = self.logits(model, batch)[0]
        return states, self.labels(batch, states.shape[1])

    def labels(self, batch: Batch, positions: int) -> Tensor:
        """Return the label that each of the model's `positions` is held against."""
        return _aligned(self._read(batch)[1], positions, shifts=bool(self._shifts))

    def losses(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return each text's loss, which has a first derivative only, and its count of labels."""
        states, labels = self.states(model, batch)
        used, head = labels != IGNORED, self.head
        states, labels = states[used], labels[used]
        if bool(((labels < 0) | (labels >= head.classes(states))).any()):
            raise InputError(
                f"The labels run from {labels.min()} to {labels.max()}. Give token ids below "
                f"{head.classes(states)}, or {IGNORED} for a position that has no loss."
            )
        fixed = states.detach()
        varies = states.requires_grad or forward_ad.unpack_dual(states).tangent is not None
        slopes = torch.empty_like(fixed) if varies else None
        losses = head.losses(fixed, labels, slopes)
        if slopes is not None:
            losses = losses + ((states - fixed) * slopes).sum(1)
        counts = used.sum(1).to(losses)
        totals = losses.new_zeros(len(used)).index_add(0, used.nonzero()[:, 0], losses)
        return totals / counts.clamp(min=1), counts

    def _read(self, batch: Batch) -> tuple[dict[str, Any], Tensor]:
        batch = {"input_ids": batch} if isinstance(batch, Tensor) else batch
        if not isinstance(batch, Mapping) or not self._arguments & set(batch):
            seen = list(batch) if isinstance(batch, Mapping) else type(batch).__name__
            raise InputTypeError(
                f"A batch for the language model is {seen}. Give mappings as its tokenizer and "
                "collator make them, with input_ids, attention_mask and labels; or pass `forward`."
            )
        inputs = {key: value for key, value in batch.items() if key in self._arguments}
        inputs |= {"use_cache": False} if "use_cache" in self._arguments else {}
        labels = batch.get("labels")
        if labels is None and self._shifts is False:
            raise InputError(
                "A batch has no `labels`, and the model does not predict the next token of its "
                f"input. Give the tokens to predict, with {IGNORED} at the other positions."
            )
        if labels is None:
            is_padding = batch.get("attention_mask", torch.ones_like(batch["input_ids"])) == 0
            labels = batch["input_ids"].masked_fill(is_padding, IGNORED)
        prepare = getattr(self._base, "prepare_decoder_input_ids_from_labels", None)
        if prepare is not None and "decoder_input_ids" not in inputs:
            inputs["decoder_input_ids"] = prepare(labels=labels.long())
        return inputs, labels.long()

    def _settle(self, batch: Batch) -> None:
        """Ask the model itself, on one text, how it lines up its labels and makes its logits."""
        if self._shifts is not None:
            return
        inputs, labels = self._read(batch)
        inputs = {k: v[:1] if isinstance(v, Tensor) else v for k, v in inputs.items()}
        # The real labels could all be ignored, or all alike.
        made_up = torch.arange(labels.shape[1], device=labels.device)[None] % 3
        with torch.no_grad():
            output = self._model(**inputs, labels=made_up)
            self._skips_head = self._skips_head and self._ends_with_head(inputs)
        logits, own = output["logits"][0].detach(), float(output["loss"])
        gaps = {}
        for shifts in (False, True):
            aligned = _aligned(made_up, len(logits), shifts=shifts)[0]
            gaps[shifts] = abs(float(functional.cross_entropy(logits, aligned)) - own)
        shifts = gaps[True] < gaps[False]
        if not gaps[shifts] <= 1e-4 * own:
            raise UnsupportedError(
                "The language model's own loss is not the mean cross-entropy of its labels. Turn "
                "off auxiliary losses such as the router's, or pass `forward`."
            )
        self._shifts = shifts
        self.width = self._layer.in_features if self._skips_head else logits.shape[1]

    def _ends_with_head(self, inputs: Mapping[str, Any]) -> bool:
        """Tell whether the logits are the very tensor that the head returns, untouched."""
        seen: list[Tensor] = []
        with suppress(RuntimeError, ValueError, IndexError), self._without_head(seen):
            logits = self._model(**inputs)["logits"]
            return len(seen) == 1 and logits is seen[0] and logits._version == 0
        return False

    @contextmanager
    def _without_head(self, seen: list[Tensor] | None = None) -> Iterator[None]:
        def unchanged(states: Tensor) -> Tensor:
            if seen is None:
                return states
            seen.append(states.clone())
            return seen[-1]

        attributes = vars(self._layer)
        before = attributes.get("forward")
        attributes.update({"forward": unchanged} if self._skips_head else {})
        try:
            yield
        finally:
            attributes.pop("forward", None)
            attributes.update({} if before is None else {"forward": before})


def _aligned(labels: Tensor, positions: int, *, shifts: bool) -> Tensor:
    """A prompt that an adapter has learnt takes the first positions, and has no labels."""
    labels = functional.pad(labels, (positions - labels.shape[1], 0), value=IGNORED)
    return functional.pad(labels[:, 1:], (0, 1), value=IGNORED) if shifts else labels
