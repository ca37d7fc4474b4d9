"""Improve a trained PyTorch model with side information and no new labels."""

from torch_eoplus.errors import EOPlusError, EOPlusWarning
from torch_eoplus.problem.decisions import Decision, NewsvendorLoss, PinballLoss

__all__ = ["Decision", "EOPlusError", "EOPlusWarning", "NewsvendorLoss", "PinballLoss"]
