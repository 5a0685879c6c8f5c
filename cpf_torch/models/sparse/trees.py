"""A sum of regression trees, as a torch module."""

from typing import Any

import torch
from torch import Tensor, nn


class TreeSum(nn.Module):
    """T full binary trees on K of the inputs, laid out as `regression.trees.Tree` is.

    Without trees it adds nothing to a state dict, so earlier releases' and ours are then alike.
    """

    inputs: Tensor  # (K,)
    splits: Tensor  # (T, nodes): the place among `inputs` of each node's input
    thresholds: Tensor  # (T, nodes): a row goes right if it is above
    values: Tensor  # (T, nodes + 1, outputs)

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("inputs", torch.zeros(0, dtype=torch.long))
        self.register_buffer("splits", torch.zeros(0, 0, dtype=torch.long))
        self.register_buffer("thresholds", torch.zeros(0, 0))
        self.register_buffer("values", torch.zeros(0, 1, 1))

    @property
    def n_trees(self) -> int:
        return len(self.splits)

    def forward(self, z: Tensor) -> Tensor:
        """(n, outputs), from all the inputs (n, d). With several windows of time, one output serves them all."""
        return self._of_own_inputs(z[:, self.inputs])

    def _of_own_inputs(self, z: Tensor) -> Tensor:
        count, nodes = self.splits.shape
        trees = torch.arange(count, device=z.device)
        node = trees.new_zeros(len(z), count)
        for _ in range(nodes.bit_length()):
            place = node + trees * nodes
            node = 2 * node + 1 + (z.gather(1, self.splits.take(place)) > self.thresholds.take(place))
        return self.values.flatten(0, 1)[node - nodes + trees * (nodes + 1)].double().sum(1)

    def changes(self, z: Tensor, columns: Tensor, values: Tensor) -> Tensor:
        """(C, V, n, outputs): how the sum changes when each of `columns` (C,) is set alone to its `values` (C, V)."""
        own, is_moved = z[:, self.inputs], columns[:, None] == self.inputs
        present = self._of_own_inputs(own)
        changes = present.new_zeros(*values.shape, *present.shape)
        # Skipping the columns that no tree uses takes a look at them, for which a GPU would have to wait.
        used = is_moved.any(1).nonzero()[:, 0].tolist() if z.is_cpu else range(len(columns))
        for column in used:
            moved = torch.where(is_moved[column], values[column, :, None, None], own)
            changes[column] = self._of_own_inputs(moved.flatten(0, 1)).view_as(changes[column]) - present
        return changes

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if self.n_trees:
            super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        is_saved = any(key.startswith(prefix) for key in state_dict)
        for name, empty in TreeSum().named_buffers():
            shape = state_dict.get(prefix + name, empty).shape
            setattr(self, name, getattr(self, name).new_zeros(shape))
        if is_saved:
            super()._load_from_state_dict(state_dict, prefix, *args)
