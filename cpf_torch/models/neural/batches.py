"""A batch: x, the targets, and what the study's design says of each row."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cpf_torch.errors import InputError
from cpf_torch.models.tables import as_tensor
from cpf_torch.outcomes.base import Outcome
from cpf_torch.outcomes.design import rows_phrase
from cpf_torch.outcomes.study_design import LOSS_PARTS, PARTS, StudyDesign


class Batch(NamedTuple):
    x: Tensor
    targets: list[Tensor]
    design: dict[str, Tensor]  # as in `StudyDesign.parts`

    def map(self, change: Any) -> "Batch":
        """The batch with `change` applied to each tensor."""
        design = {name: change(values) for name, values in self.design.items()}
        return Batch(change(self.x), [change(target) for target in self.targets], design)

    def as_given(self) -> list[Any]:
        """The batch as a DataLoader gives it."""
        return [self.x, *self.targets, *([self.design] if self.design else [])]


def batch_parts(batch: Sequence[Any], has_unnamed: bool = False) -> Batch:
    """The parts of `(x, *targets)`, which may end in a dict that holds the design.

    With `has_unnamed`, tensors after `(x, time, event)` are the design too, up to three: entry, strata and weights.
    """
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        raise InputError("A batch must be (x, y) or (x, time, event).")
    x, *targets = batch
    design = dict(targets.pop()) if isinstance(targets[-1], Mapping) else {}
    if has_unnamed and len(targets) <= 5:
        design = dict(zip(LOSS_PARTS, targets[2:], strict=False)) | design
        targets = targets[:2]
    if unknown := [name for name in design if name not in PARTS]:
        raise InputError(
            f"A batch's dict may hold entry, strata, weights, offset and cluster, not {unknown[0]!r}."
        )
    for name, values in design.items():
        if not isinstance(values, Tensor):
            raise InputError(f"{name} must be a tensor in a batch. Number any labels from 0.")
    design = {name: _as_vector(values) for name, values in design.items()}
    return Batch(x, [_as_vector(target) for target in targets], design)


def _as_vector(values: Tensor) -> Tensor:
    return values.squeeze(1) if values.ndim == 2 else values


def joined(batches: Sequence[Batch]) -> Batch:
    targets = [torch.cat(parts) for parts in zip(*(batch.targets for batch in batches), strict=True)]
    design = {name: torch.cat([batch.design[name] for batch in batches]) for name in batches[0].design}
    return Batch(torch.cat([batch.x for batch in batches]), targets, design)


def checked_design(design: Mapping[str, Any], last_seen: Tensor) -> dict[str, Tensor]:
    """The given parts of a loss's design as CPU vectors. `last_seen` is each row's time, or any other target."""
    columns = {}
    for name in LOSS_PARTS:
        if design.get(name) is None:
            continue
        values = _as_vector(as_tensor(design[name]).detach().cpu().double())
        if values.shape != last_seen.shape:
            raise InputError(f"{name} must have one value a row, but has shape {tuple(values.shape)}.")
        faults = {
            "offset": (values.isinf(), "is infinite"),
            "entry": (values >= last_seen, "is not before time"),
            "strata": ((values < 0) | (values != values.round()), "is not a whole number from 0"),
            "weights": (values < 0, "is negative"),
        }
        for faulty, fault in ((~values.isfinite(), "is missing or infinite"), faults[name]):
            if faulty.any():
                raise InputError(f"{name} {fault} in {rows_phrase(faulty.numpy())}.")
        columns[name] = values.long() if name == "strata" else values
    if "weights" in columns and not columns["weights"].any():
        raise InputError("weights is zero in every row.")
    return columns


def outcome_loss(
    outcome: Outcome, eta: Tensor, targets: Sequence[Tensor], design: Mapping[str, Tensor]
) -> Tensor:
    """The outcome's own loss of a batch."""
    if not design:
        return outcome.batch_loss(eta, *targets)
    return outcome.mean_loss(eta, targets, StudyDesign.of_parts(design))
