"""A module that also holds what it learnt outside the optimiser, such as a baseline hazard."""

from typing import Any

from torch import Tensor, nn

EVALUATION_ROWS = 2048  # at a time, which bounds the memory of a forward pass


class FittedModule(nn.Module):
    """`fitted` is part of the state dict. Its tensors are not moved or cast, so times stay in float64."""

    fitted: dict[str, Tensor]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({f"{prefix}fitted.{name}": value for name, value in self.fitted.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        keys = [key for key in state_dict if key.startswith(f"{prefix}fitted.")]
        self.fitted = {key.rpartition(".")[2]: state_dict.pop(key).to("cpu", copy=True) for key in keys}
        super()._load_from_state_dict(state_dict, prefix, *args)
