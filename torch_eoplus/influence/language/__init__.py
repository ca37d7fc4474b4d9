"""Hugging Face language models, whose logits are too many to hold."""
