"""Correct a model at the end of a Lightning `Trainer.fit`."""

from torch_eoplus.lightning.callback import ControlVariateCallback

__all__ = ["ControlVariateCallback"]
