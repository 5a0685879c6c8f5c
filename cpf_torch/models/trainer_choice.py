"""Which loop trains each network: the fast one, or a Lightning Trainer."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from cpf_torch._utils.progress import progress_bar
from cpf_torch.errors import TrainingError
from cpf_torch.models.learners import Task
from cpf_torch.models.neural.base import Model
from cpf_torch.models.neural.lightning_run import TrainerSetup, train_in_trainer
from cpf_torch.models.neural.own_logic import Unsuited, has_own_logic, what_to_train
from cpf_torch.models.neural.replicate import Replicate, Schedule, TrainingRecord
from cpf_torch.models.training import train_each

Trained = tuple[int, TrainingRecord | TrainingError]


def needs_trainer(model: Model, setup: TrainerSetup | None) -> bool:
    return setup is not None or has_own_logic(model)


def train_as_asked(
    models: Sequence[Model],
    tasks: Sequence[Task],
    schedule: Schedule,
    setup: TrainerSetup | None,
    progress: bool,
) -> Iterator[Trained]:
    """Each model's position and result, as it finishes. The models are alike, and come from one learner."""
    if not any(needs_trainer(model, setup) for model in models):
        yield from _fast(models, tasks, schedule, progress)
        return
    for place, (model, task) in enumerate(zip(models, tasks, strict=True)):
        try:
            yield place, _in_trainer(model, task, schedule, setup or TrainerSetup(), progress)
        except Unsuited as reason:
            ((_, record),) = _fast([model], [task], schedule, progress)
            warning = (
                f"The model was not trained by its own training_step, since {reason}. It was trained on the "
                "outcome's loss, with no Trainer and no callbacks."
            )
            yield (
                place,
                replace(record, warnings=(warning,)) if isinstance(record, TrainingRecord) else record,
            )


def _fast(
    models: Sequence[Model], tasks: Sequence[Task], schedule: Schedule, progress: bool
) -> Iterator[Trained]:
    Zs, outcomes, seeds = ([getattr(task, part) for task in tasks] for part in ("Z", "outcome", "seed"))
    return train_each(models, Zs, outcomes, schedule, seeds=seeds, progress=progress)


def _in_trainer(
    model: Model, task: Task, schedule: Schedule, setup: TrainerSetup, progress: bool
) -> TrainingRecord | TrainingError:
    replicate = Replicate(model, task.Z, task.outcome, schedule, task.seed)
    replicate.begin()
    module, recode = what_to_train(replicate)
    try:
        with progress_bar("Training", show=progress, unit="epoch") as bar:
            train_in_trainer(replicate, module, recode, setup, bar)
    except TrainingError as error:
        return error
    assert replicate.result is not None
    return replicate.result
