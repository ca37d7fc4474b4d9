"""The bootstrap approach: the adjustment from refits on resamples."""

from torch_eoplus.methods.bootstrap.method import Bootstrap

__all__ = ["Bootstrap"]
