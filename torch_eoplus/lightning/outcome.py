"""What the callback did to a module and its checkpoint callbacks, and how to take it back."""

from dataclasses import dataclass, field
from typing import Any

import torch

from torch_eoplus.correction import Correction
from torch_eoplus.lightning import checkpoints
from torch_eoplus.lightning.frameworks import Trainer


@dataclass
class Outcome:
    """A correction that has been applied.

    Attributes:
        path: The corrected checkpoint, if one was written.
        replaced: The `best_model_path` that it took the place of, by checkpoint callback.
    """

    correction: Correction
    path: str | None = None
    replaced: dict[str, str] = field(default_factory=dict)

    def state_dict(self) -> dict[str, Any]:
        """Return plain containers and tensors, which a `weights_only` load accepts."""
        state = self.correction.state_dict()
        return {"correction": state, "path": self.path, "replaced": dict(self.replaced)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> "Outcome":
        """Rebuild it from what `state_dict` returned."""
        correction = Correction.from_state_dict(state["correction"])
        return cls(correction, state["path"], state["replaced"])

    def point_to(self, path: str, trainer: Trainer) -> None:
        """Make `path` the best checkpoint. Do so before saving it, since it stores that choice."""
        self.path = path
        for saver in checkpoints.savers(trainer):
            self.replaced[saver.state_key], saver.best_model_path = saver.best_model_path, path

    def point_back(self, trainer: Trainer) -> None:
        """Undo `point_to`. A checkpoint callback would delete the file as its own, or reuse it."""
        for saver in checkpoints.savers(trainer):
            if saver.best_model_path == self.path:
                saver.best_model_path = self.replaced.get(saver.state_key, "")

    def revert(self, trainer: Trainer) -> None:
        """Take the correction out of the module and of its averages, wherever it still is."""
        for module in (trainer.lightning_module, *checkpoints.averaged_copies(trainer)):
            if self.correction.is_applied(module):
                self.correction.revert(module)

    def metrics(self) -> dict[str, float]:
        """Return the numbers to log, leaving out those that are unknown."""
        correction = self.correction
        low, high = correction.loss_ratio_interval or (None, None)
        verdicts = "improves", "contradicted", "mismatch"
        sizes = torch.stack([shift.norm() for shift in correction.shift.values()])
        numbers = {
            "loss_ratio": correction.loss_ratio,
            "loss_ratio_low": low,
            "loss_ratio_high": high,
            "risk_ratio": correction.risk_ratio,
            "p_value": correction.p_value,
            **{verdict: float(correction.verdict == verdict) for verdict in verdicts},
            "shift_norm": float(sizes.norm()),
        }
        return {name: value for name, value in numbers.items() if value is not None}
