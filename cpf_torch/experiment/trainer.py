"""The `trainer`, `logger` and `callbacks` groups of a configuration."""

import inspect
from collections.abc import Mapping
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpf_torch.errors import InputError, require
from cpf_torch.experiment.targets import bound_target, built, call, has_target, parameters_of

if TYPE_CHECKING:
    from cpf_torch.models.neural.lightning_run import TrainerSetup

ONE_DEVICE = "A run has one device: give device=cuda:0, say. A study shares its replicates among several."
EACH_EPOCH = "The validation loss is taken once in every epoch."
REFUSED = {
    **dict.fromkeys(("accelerator", "devices", "strategy", "num_nodes"), ONE_DEVICE),
    **dict.fromkeys(("check_val_every_n_epoch", "val_check_interval"), EACH_EPOCH),
    "logger": "Give logger=csv or logger=tensorboard.",
    "callbacks": "Give callbacks=NAME, or +callbacks.NAME._target_=CLASS.",
}
# Where a logger or a callback writes, within the run's folder, if its configuration leaves that open.
FOLDERS = {"save_dir": "", "dirpath": "checkpoints"}


def trainer_keys(config: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """What is set in each of the three groups. It is empty if the fast loop will do."""
    found = {}
    for group in ("trainer", "logger", "callbacks"):
        if not isinstance(entries := config.get(group) or {}, Mapping):
            raise InputError(
                f"{group} must be the name of a file in configs/{group}, or settings, not {entries!r}."
            )
        found[group] = {name: value for name, value in entries.items() if value is not None}
    return found if any(found.values()) else {}


def trainer_setup(config: Mapping[str, Any]) -> "TrainerSetup | None":
    """Checked, so that a mistake is found before any work is done."""
    if not (keys := trainer_keys(config)):
        return None
    from lightning import Trainer
    from lightning.fabric.utilities.exceptions import MisconfigurationException

    from cpf_torch.models.neural.lightning_run import TrainerSetup, contained

    options = dict(keys["trainer"])
    make = bound_target({"_target_": options.pop("_target_", "lightning.Trainer")}, "trainer")
    known = {*inspect.signature(Trainer).parameters, *parameters_of(make)}
    for name in options:
        if name in REFUSED:
            raise InputError(f"trainer.{name} cannot be set. {REFUSED[name]}")
        if name not in known:
            advice = "".join(f" Did you mean trainer.{meant}?" for meant in get_close_matches(name, known, 1))
            raise InputError(f"trainer.{name} is not an argument of Lightning's Trainer.{advice}")
    options = {
        name: built(value, f"trainer.{name}") if has_target(value) else value
        for name, value in options.items()
    }
    loggers, callbacks = (partial(_instances, keys[group], group) for group in ("logger", "callbacks"))
    try:
        with contained():
            make(**options, accelerator="cpu", logger=loggers(Path()), callbacks=callbacks(Path()))
    except InputError:
        raise
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(
            f"The settings of trainer, logger or callbacks do not suit Lightning: {error}"
        ) from None
    return TrainerSetup(options, loggers, callbacks, make)


def _instances(entries: Mapping[str, Any], group: str, folder: Path | None) -> list[Any]:
    """One object for each named entry. The group may also be a single entry itself."""
    named = (
        {group: entries} if has_target(entries) else {f"{group}.{name}": entries[name] for name in entries}
    )
    instances = []
    for key, node in named.items():
        if not isinstance(node, Mapping):
            raise InputError(f"{key} must have a _target_, the dotted name of a class.")
        target = bound_target(node, key)
        if target.func.__name__ == "TensorBoardLogger":
            require("tensorboard", "tensorboard", key)
        is_open = [
            name for name in FOLDERS if name in parameters_of(target) and target.keywords.get(name) is None
        ]
        instances.append(
            call(target, key, **{name: str((folder or Path()) / FOLDERS[name]) for name in is_open})
        )
    return instances
