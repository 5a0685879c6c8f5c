"""A Hydra configuration as data and settings."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from cpf_torch.data.dataset import Dataset, load_dataset
from cpf_torch.data.names import declared_types, match_columns
from cpf_torch.data.options import TableOptions
from cpf_torch.data.simulate import simulate
from cpf_torch.errors import InputError
from cpf_torch.models.network_learners import NETWORKS, named_network
from cpf_torch.models.training import Schedule
from cpf_torch.pipeline.settings import Settings

PASSED_ON = (
    *("seed", "fdr", "offset", "statistic", "knockoffs", "draws", "groups", "times"),
    *("baseline", "check_fit", "test_fraction", "device"),
)
LISTS = ("censored", "id", "drop", "where", "missing", "categorical", "continuous")


class Experiment:
    """Makes the data and settings of any seed. A table is read once, and a simulation drawn for each seed."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config, model = config, config["model"]
        self.is_network = isinstance(model, str) and model in NETWORKS
        if self.is_network:
            model = named_network(model, config["network"], Schedule(**config["training"]))
        self.settings = Settings(model=model, **config["cpf"], **{name: config[name] for name in PASSED_ON})
        self.table = None if "arm" in config["data"] else self._read(dict(config["data"]))

    def _read(self, data: dict[str, Any]) -> Dataset:
        if data["path"] is None:
            raise InputError(f"There is no data.path. {data['source'] or 'Give data.path=FILE.'}")
        data |= {name: [*map(str, _as_list(data[name]))] for name in LISTS}
        if data["outcomes"] and (beside := Path(data["path"]).parent / data["outcomes"]).exists():
            data["outcomes"] = data["outcomes"] if Path(data["outcomes"]).exists() else beside
        adjust = [*map(str, _as_list(self.config["adjust"]))]
        options = TableOptions(**{field.name: data[field.name] for field in fields(TableOptions)})
        table = load_dataset(data["path"], options, adjust)
        self.settings = replace(
            self.settings,
            adjust=match_columns(adjust, table.X.columns, "adjust"),
            types=declared_types(data["categorical"], data["continuous"], table.X.columns),
            outcome_type=data["outcome_type"],
            top_variance=data["top_variance"],
        )
        return table

    def replicate(self, seed: int) -> tuple[Dataset, Settings]:
        settings, data, start = (
            replace(self.settings, seed=seed),
            self.config["data"],
            self.config["warm_start"],
        )
        if self.table is not None:
            return self.table, settings
        simulation = simulate(**data, seed=seed)
        if start and self.is_network:
            settings = replace(settings, pretraining=simulate(**data | {"arm": start}, seed=seed).y)
        settings = replace(settings, truth=simulation.truth, adjust=_as_list(self.config["adjust"]))
        return Dataset(simulation.X, simulation.y), settings


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
