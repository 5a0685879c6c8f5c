"""One run of a configuration, from its data to its folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from cpf_torch._utils.text import in_words
from cpf_torch.cli.console import analyse, deliver, tell
from cpf_torch.errors import InputError
from cpf_torch.experiment import Experiment
from cpf_torch.experiment.trainer import trainer_keys
from cpf_torch.experiment.training_files import TRAINING_FILES, training_files
from cpf_torch.storage import RECORD, check_folder


def run_once(config: dict[str, Any], folder: Path, command: str, is_tuned: bool = False) -> float | None:
    """Returns the best validation loss, if a network was trained. `is_tuned` says that a sweeper needs it."""
    folder = check_folder(folder, config["overwrite"])
    experiment = Experiment(config)
    data, settings = experiment.replicate(config["seed"], folder)
    trains = experiment.is_network and settings.statistic == "cpf" and settings.method != "crt"
    if trains:
        check_folder(folder, config["overwrite"], TRAINING_FILES)
    elif is_tuned:
        raise InputError(
            "A sweeper tunes a network's validation loss, and this run trains no network. Give model=mlp, say."
        )
    elif trainer_keys(config):
        tell(["This run trains no network, so trainer, logger and callbacks have no effect."], "Warning: ")
    # Those of the result that is being replaced would pass for this one's.
    stale = dict.fromkeys(TRAINING_FILES if _holds_a_networks_run(folder) else ())
    result = analyse(data, replace(settings, keep=trains), command)
    files = training_files(result)
    deliver(result, folder, config["overwrite"], beside={**stale, **files})
    if names := list(files):
        tell(
            [
                f"Saved {in_words(names)} there too. The best validation loss was {result.fit.validation_loss:.6g}."
            ]
        )
    return result.fit.validation_loss


def _holds_a_networks_run(folder: Path) -> bool:
    return all((folder / name).is_file() for name in (RECORD, *TRAINING_FILES))
