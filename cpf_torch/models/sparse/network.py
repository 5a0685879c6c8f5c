"""SparseNet as a Lightning module."""

from typing import Self

import torch
from torch import Tensor

from cpf_torch.errors import InputError
from cpf_torch.models.base import Model
from cpf_torch.models.sparse.model import SparseModel
from cpf_torch.outcomes import Outcome


class SparseNet(SparseModel, Model):
    """A sum of smooth curves in a few inputs, and of products of up to three inputs. It has nothing to tune.

    Its weights are a posterior mean, found by Newton steps on all rows at once. Call `fit`, or give it to a
    Trainer with batches `(x, y)` or `(x, time, event)`: it then fits before the first step, and stops the
    Trainer after one epoch. M is the outcome's own: see `cpf_torch.outcomes`.

    Args:
        kind: "continuous", "binary", "multiclass", "survival" or "competing_risks". `fit` sets it.
        cause: The cause of interest among competing risks, where event 0 is censored.
    """

    def __init__(self, n_inputs: int, kind: str = "continuous", *, cause: int = 1) -> None:
        super().__init__(n_inputs, kind, cause=cause)
        self.save_hyperparameters()
        self.hparams.update(n_inputs=len(self.centre), cause=self.cause)

    @classmethod
    def copy_of(cls, model: SparseModel) -> Self:
        """A fitted SparseNet with the weights, the outcome and the device of `model`."""
        network = cls(len(model.centre), model.kind, cause=model.cause).to(model.centre)
        network.load_state_dict(model.state_dict())
        network._outcome = model.outcome  # which knows its labels, as one rebuilt from tensors does not
        return network.eval()

    def _remember(self, outcome: Outcome, eta: Tensor) -> None:
        super()._remember(outcome, eta)
        self.hparams.update(kind=self.kind, cause=self.cause)

    def loss(self, output: Tensor, *targets: Tensor) -> Tensor:
        return self.outcome.batch_loss(output, *targets)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # The weights are already fitted. Lightning saves checkpoints only after an optimiser has stepped.
        return torch.optim.SGD(self.parameters(), lr=0.0)

    def on_train_start(self) -> None:
        if not self._can_read_ahead():
            raise InputError("SparseNet needs all rows at once, and the training data have no length.")
        x, *targets = map(torch.cat, zip(*self._training_batches(), strict=True))
        outcome = self._as_outcome(targets)
        if outcome.gaps:
            raise InputError(f"{outcome.gaps[0]} has missing values. Drop those rows.")
        self.fit(x, outcome, progress=False)

    def on_train_epoch_end(self) -> None:
        self.trainer.should_stop = True
