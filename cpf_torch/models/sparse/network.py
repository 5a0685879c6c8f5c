"""SparseNet as a Lightning module."""

from collections.abc import Callable
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.foreign import averaged_models, pickled_hyperparameters
from cpf_torch.errors import InputError
from cpf_torch.models.neural.base import FORMAT_WITH_TREES, HALVES, Model
from cpf_torch.models.neural.batches import Batch, checked_design, outcome_loss
from cpf_torch.models.neural.read_ahead import can_read_ahead, training_rows
from cpf_torch.models.sparse.model import SparseModel
from cpf_torch.outcomes import Outcome
from cpf_torch.outcomes.base import registered


class SparseNet(SparseModel, Model):
    """A sum of smooth curves in a few inputs, and of products of up to three inputs. It has nothing to tune.

    Where held-out rows show that those miss something, boosted trees are added.
    Its weights are a posterior mean, found by Newton steps on all rows at once. Call `fit`, or give it to a
    Trainer with batches `(x, y)` or `(x, time, event)`: it then fits before the first step, and stops the
    Trainer after one epoch. M is the outcome's own: see `cpf_torch.outcomes`. docs/sparsenet.md has the
    model, the prior and the algorithm.

    A batch may go on with a design, as `Model` describes, and its dict may also hold each row's "cluster". With
    several processes, each fits all rows. The weights are never cast to half precision.

    Args:
        n_inputs: The number of columns of x.
        kind: "continuous", "binary", "multiclass", "survival", "competing_risks" or another that is
            registered. `fit` sets it.
        cause: The cause of interest among competing risks, where event 0 is censored.

    Raises:
        InputError: If a setting is not valid.

    References:
        Wang G, Sarkar A, Carbonetto P, Stephens M (2020). A simple new approach to variable selection in
        regression, with application to genetic fine mapping. Journal of the Royal Statistical Society B 82,
        1273-1300.

    Examples:
        >>> import numpy as np, cpf_torch
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 5))
        >>> y = 10 + X[:, 0] * X[:, 1] + 0.1 * rng.normal(size=300)
        >>> model = SparseNet(5).fit(X, cpf_torch.Continuous(y))
        >>> model.predict([[1, 2, 0, 0, 0], [1, -2, 0, 0, 0]]).round().flatten().tolist()
        [12.0, 8.0]
    """

    def __init__(self, n_inputs: int, kind: str = "continuous", *, cause: int = 1) -> None:
        super().__init__(n_inputs, kind, cause=cause)
        self._record_settings(n_inputs=len(self.centre), kind=self.kind, cause=self.cause)

    @property
    def target_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._outcome_type().target_names

    def _outcome_type(self) -> type[Outcome]:
        return registered(self.kind) if self._outcome is None else type(self._outcome)

    @classmethod
    def copy_of(cls, model: SparseModel) -> Self:
        """A fitted SparseNet with the weights, the outcome and the device of `model`."""
        network = cls(len(model.centre)).to(model.centre)
        network.load_state_dict(model.state_dict())
        network._outcome = model.outcome  # which knows its labels, as one rebuilt from tensors does not
        network.kind, network.cause = model.kind, model.cause
        network._record_settings(kind=model.kind, cause=model.cause)
        return network.eval()

    def _remember(self, outcome: Outcome, eta: Tensor) -> None:
        super()._remember(outcome, eta)
        self.hparams.update(kind=self.kind, cause=self.cause)

    def loss(self, output: Tensor, *targets: Tensor, **design: Tensor) -> Tensor:
        return outcome_loss(self.outcome, output, targets, design)

    def _takes(self, part: str) -> bool:
        return part in ("weights", *self._outcome_type().takes_design)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A module that release 0.2.0 pickled whole lacks `kind` and `cause`, and its outcome must be rebuilt."""
        if "kind" not in state:
            settings = pickled_hyperparameters(state)
            state = state | {"kind": settings["kind"], "cause": settings["cause"], "_outcome": None}
        super().__setstate__(state)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # The weights are already fitted. Lightning saves checkpoints only after an optimiser has stepped.
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        """Nothing is learnt by gradient, and DDP could not reduce gradients whose shapes the fit has changed."""
        for weights in self.parameters():
            weights.grad = torch.zeros_like(weights)

    @cpu_by_default()
    def on_train_start(self) -> None:
        if not can_read_ahead(self.trainer):
            raise InputError("SparseNet needs all rows at once, and the training data have no length.")
        rows = training_rows(self, self._batch_parts)
        weights = checked_design(rows.design, rows.targets[0].double()).get("weights")
        if weights is not None:
            rows = rows.map(lambda values: values[weights > 0])
        rows = rows.map(lambda values: values.float() if values.dtype in HALVES else values)
        self.fit(rows.x, self._outcome_of(rows), progress=False)
        if self.trainer.world_size > 1:  # processes may round differently, and then keep different terms
            state = {name: value.cpu() for name, value in self.state_dict().items()}
            self.load_state_dict(self.trainer.strategy.broadcast(state))
        for average in averaged_models(self.trainer):
            average.load_state_dict(self.state_dict())

    def _outcome_of(self, rows: Batch) -> Outcome:
        outcome_type, names = self._outcome_type(), self.target_names
        if len(rows.targets) != len(names):
            batch = f"(x, {', '.join(names)})"
            raise InputError(f"A SparseNet of kind {self.kind!r} takes batches {batch}. Set kind to match.")
        own = {part: values for part, values in rows.design.items() if part in outcome_type.takes_design}
        outcome = outcome_type.from_targets(rows.targets, self.cause, **own)
        if outcome.gaps:
            raise InputError(f"{outcome.gaps[0]} has missing values. Drop those rows.")
        return outcome.with_design(cluster=rows.design.get("cluster"), weights=rows.design.get("weights"))

    def on_train_batch_end(self, *_: Any) -> None:
        self._undo_averaging()

    def on_train_epoch_end(self) -> None:
        self._undo_averaging()
        self.trainer.should_stop = True

    @torch.no_grad()
    def _undo_averaging(self) -> None:
        """The mean of equal column numbers may be rounded down, and would then point at another column."""
        for average in averaged_models(self.trainer):
            own = chain(self.parameters(), self.buffers())
            for theirs, ours in zip(chain(average.parameters(), average.buffers()), own, strict=True):
                theirs.copy_(ours)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Not an average's weights, which a later `fit` leaves behind.
        checkpoint["state_dict"] = self.state_dict()
        super().on_save_checkpoint(checkpoint)
        if self.remainder.n_trees:
            checkpoint["cpf_torch_format_version"] = FORMAT_WITH_TREES
        checkpoint["cpf_torch_outcome"] = [self.kind, self.cause]  # a subclass's arguments may not say

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.kind, self.cause = checkpoint.get("cpf_torch_outcome", (self.kind, self.cause))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move and cast as any module does, but not to half precision, in which Newton steps cannot be taken."""

        def never_to_half(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            if changed.dtype not in HALVES:
                return changed
            return tensor.to(changed.device, torch.promote_types(tensor.dtype, torch.float32))

        return super()._apply(never_to_half, recurse)
