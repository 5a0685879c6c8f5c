"""Ways to get a model's raw outputs on sampled rows, with some columns set to other values."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cpf_torch.models.neural.gates import InputGates, curves
from cpf_torch.statistics.folding import Affine, Layer, fold, fold_after_gates, is_hooked
from cpf_torch.statistics.predictor import Predictor

CACHE_BYTES = 2**20  # for the first layer's output, a thread
# For each changed row in `vary`: float64 slopes, for several outputs and with room to spare.
VARIED_CELLS = 512


class GeneralPath:
    """Builds every changed row in full, and so suits any model."""

    cpu_bytes = 2**25  # on a CPU, larger chunks of a network only run slower

    def __init__(self, predictor: Predictor, rows: Tensor, raw: Tensor) -> None:
        self.predictor, self.rows = predictor, rows
        self.in_use = np.ones(rows.shape[1], dtype=bool)
        parameters = predictor.module.parameters() if predictor.module is not None else ()
        self.widest = max((len(weight) for weight in parameters if weight.ndim > 1), default=0)
        self.output_bytes = 4 * 8 * (raw[0].numel() + predictor.respond(raw).shape[1])

    def input_cells(self, width: int) -> int:
        """Numbers held for each changed row, when `width` columns change together."""
        return 2 * self.rows.shape[1]  # the row, and the model's own copy of it

    def rows_within(self, memory: int, width: int) -> int:
        """How many changed rows to evaluate at once."""
        if self.rows.is_cpu and self.widest:
            memory = min(memory, self.cpu_bytes)
        cells = self.input_cells(width) + 3 * self.widest
        return memory // (cells * self.rows.element_size() + self.output_bytes)

    def __call__(self, rows: slice, columns: Tensor, values: Tensor) -> Tensor:
        """Outputs (C * V * n, ...), with each of `columns` (C, w) set alone to its `values` (C, V, w)."""
        changed = self.rows[rows].repeat(*values.shape[:2], 1, 1)  # (C, V, n, d)
        shape = (*changed.shape[:3], -1)
        changed.scatter_(3, columns[:, None, None].expand(shape), values[:, :, None].expand(shape))
        return self.predictor.raw(changed.flatten(0, 2))


class FirstLayerPath(GeneralPath):
    """Moving one input moves the first linear layer's output along one row of its weights."""

    cpu_bytes = 2**27  # it splits a chunk again, to fit the cache

    def __init__(self, predictor: Predictor, rows: Tensor, raw: Tensor, first: Affine, rest: list[Layer]):
        super().__init__(predictor, rows, raw)
        self.weight, self.rest = first.weight, rest
        self.hidden = first(rows)  # (n, H)
        self.in_use = (first.weight != 0).any(1).cpu().numpy()

    def input_cells(self, width: int) -> int:
        return width

    def __call__(self, rows: slice, columns: Tensor, values: Tensor) -> Tensor:
        weights = self.weight[columns]  # (C, w, H)
        # Both sides of a difference start from the same sum, so that its rounding cancels.
        present = self.rows[rows].T[columns].mT
        others = torch.baddbmm(self.hidden[rows], present, weights, alpha=-1)  # (C, n, H)
        own = values @ weights  # (C, V, H)
        count = len(columns)
        if others.is_cpu:
            count = max(1, CACHE_BYTES * torch.get_num_threads() // (others[0].nbytes * own.shape[1]))
        outputs = []
        chunks = zip(others[:, None].split(count), own[:, :, None].split(count), strict=True)
        for some_others, some_own in chunks:
            hidden = (some_others + some_own).flatten(0, 2)
            for layer in self.rest:
                hidden = layer(hidden)
            outputs.append(hidden)
        return torch.cat(outputs)


class GatedPath(FirstLayerPath):
    """A gate acts on one input alone, so the gates' outputs can stand in for the inputs."""

    def __init__(
        self,
        predictor: Predictor,
        rows: Tensor,
        raw: Tensor,
        gates: InputGates,
        first: Affine,
        rest: list[Layer],
    ) -> None:
        super().__init__(predictor, gates(rows), raw, first, rest)
        self.gate_weights = gates.weight

    def __call__(self, rows: slice, columns: Tensor, values: Tensor) -> Tensor:
        return super().__call__(rows, columns, curves(values, self.gate_weights[:, columns[:, None]]))


class OwnPath(GeneralPath):
    """For a model that can `vary` single columns itself, and knows its `inputs_in_use`."""

    def __init__(self, predictor: Predictor, rows: Tensor, raw: Tensor) -> None:
        super().__init__(predictor, rows, raw)
        model: Any = predictor.network
        self.model = model
        self.in_use = model.inputs_in_use().cpu().numpy()

    def input_cells(self, width: int) -> int:
        whole_rows = super().input_cells(width)
        return min(whole_rows, VARIED_CELLS) if width == 1 else whole_rows

    def __call__(self, rows: slice, columns: Tensor, values: Tensor) -> Tensor:
        sample, width = self.rows[rows], columns.shape[1]
        if width == 1:
            return self.model.vary(sample, columns[:, 0], values[..., 0]).flatten(0, 2)
        if not (hasattr(self.model, "adds_up") and self.model.adds_up(columns)):
            return super().__call__(rows, columns, values)
        # The change from setting a whole block is then the sum of those from setting each of its columns.
        alone = self.model.vary(sample, columns.flatten(), values.mT.flatten(0, 1)).unflatten(0, (-1, width))
        return (alone.sum(1) - (width - 1) * self.model(sample).double()).flatten(0, 2)


def choose_path(predictor: Predictor, rows: Tensor, raw: Tensor, *, fast: bool) -> GeneralPath:
    """The quickest path that is sure to give what calling the model would. `raw` is its output on `rows`."""
    network = predictor.network
    if fast and isinstance(network, nn.Module) and not is_hooked(network):
        if hasattr(network, "vary") and hasattr(network, "inputs_in_use"):
            return OwnPath(predictor, rows, raw)
        layers = getattr(network, "layers", None) if hasattr(network, "prediction_head") else None
        # A subclass of one of our networks may do more in forward than run its layers.
        if isinstance(layers, nn.Sequential) and _same_output(layers, rows, raw):
            network = layers
        if gated := fold_after_gates(network):
            return GatedPath(predictor, rows, raw, *gated)
        if folded := fold(network):
            return FirstLayerPath(predictor, rows, raw, *folded)
    return GeneralPath(predictor, rows, raw)


def _same_output(layers: nn.Sequential, rows: Tensor, raw: Tensor) -> bool:
    try:
        return torch.equal(layers(rows.clone()), raw)
    except RuntimeError:
        return False
