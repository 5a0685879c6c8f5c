"""A Hydra configuration as data and settings."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

from cpf_torch.errors import InputError
from cpf_torch.experiment.models import configured_model
from cpf_torch.experiment.simulation import is_simulated, simulated_dataset
from cpf_torch.experiment.targets import built, has_target
from cpf_torch.experiment.trainer import trainer_setup
from cpf_torch.options import among, declared
from cpf_torch.options.tables import DataOptions
from cpf_torch.pipeline.settings import StudySettings
from cpf_torch.readers.dataset import Dataset, load_dataset
from cpf_torch.readers.options import TableOptions
from cpf_torch.tables.names import match_columns

TOP_LEVEL = [name for name, option in declared(StudySettings).items() if option.hydra == ""]
LISTS = [name for name, option in declared(TableOptions).items() if option.default == ()]


class Experiment:
    """Makes the data and settings of any seed. A table is read once, and a simulation drawn for each seed.

    In a study, p-values are off unless the configuration asks for them, and there is no final model. Nor is
    there one for a simulation without p-values, such as an arm of the paper.
    """

    def __init__(self, config: dict[str, Any], *, in_study: bool = False) -> None:
        self.config = config
        model, self.is_network = configured_model(config)
        if self.is_network:
            model.trainer = trainer_setup(config)
            model.schedule = replace(model.schedule, training_curve=not in_study)
        p_values = not in_study if config.get("p_values") is None else config["p_values"]
        options: dict[str, Any] = {name: config[name] for name in TOP_LEVEL if name in config} | {
            "model": model,
            "knockoffs": built(config["knockoffs"], "knockoffs"),
            "statistic": built(config["statistic"], "statistic"),
            "p_values": p_values or config.get("method", "knockoffs") != "knockoffs",
        }
        sizes = p_values or not is_simulated(config["data"])
        self.settings = StudySettings(**options, **config["cpf"], curves=not in_study, sizes=sizes)
        self.table = None if is_simulated(config["data"]) else self._read(dict(config["data"]))

    def _read(self, data: dict[str, Any]) -> Dataset:
        if data["path"] is None:
            raise InputError(f"There is no data.path. {data['source'] or 'Give data.path=FILE.'}")
        data |= {name: [*map(str, _as_list(data[name]))] for name in LISTS if name in data}
        if data["outcomes"] and (beside := Path(data["path"]).parent / data["outcomes"]).exists():
            data["outcomes"] = data["outcomes"] if Path(data["outcomes"]).exists() else beside
        adjust = [*map(str, _as_list(self.config["adjust"]))]
        treatment = [*map(str, _as_list(self.settings.treatment))]
        table = load_dataset(data["path"], TableOptions(**among(data, TableOptions)), adjust + treatment)
        self.settings = replace(
            self.settings,
            adjust=match_columns(adjust, table.X.columns, "adjust"),
            types=table.types,
            **among(data, DataOptions) | table.design,
        )
        return table

    def replicate(self, seed: int, folder: Path | None = None) -> tuple[Dataset, StudySettings]:
        """The data and the settings of one seed. Simulated data carry their `truth`.

        `folder` is where a Trainer's loggers and callbacks write.
        """
        settings = replace(self.settings, seed=seed)
        if self.is_network and settings.model.trainer:
            learner = copy.copy(settings.model)
            learner.trainer = replace(learner.trainer, folder=folder)
            settings = replace(settings, model=learner)
        if self.table is not None:
            return self.table, settings
        data, first_arm = self.config["data"], self.config["warm_start"]
        simulated = simulated_dataset(data, seed)
        if first_arm and self.is_network:
            if has_target(data):
                raise InputError("warm_start names an arm of the paper's simulator. Give warm_start=null.")
            settings = replace(settings, pretraining=simulated_dataset(data | {"arm": first_arm}, seed).y)
        return simulated, replace(settings, adjust=_as_list(self.config["adjust"]), **simulated.design)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
