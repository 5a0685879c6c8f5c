"""The rows and columns that a model is fitted to."""

from torch import Tensor

from cpf_torch.models.learners import Task
from cpf_torch.outcomes import Outcome
from cpf_torch.pipeline.settings import Settings


def task_for(Z: Tensor, outcome: Outcome, settings: Settings, held_out: Tensor | None, draw: int = 0) -> Task:
    """A fit to all rows of Z but those in the mask `held_out`."""
    seed, pretraining = settings.seed_for("model", draw), settings.pretraining
    if held_out is None:
        return Task(Z, outcome, seed, pretraining)
    rows = (~held_out).nonzero()[:, 0]
    Z = Z.T[:, rows.to(Z.device)].T  # which keeps each column contiguous
    return Task(Z, outcome.subset(rows), seed, pretraining and pretraining.subset(rows))
