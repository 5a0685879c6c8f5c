"""The configuration of each cell of a study: an arm, at one covariance and one point of the grid."""

import json
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import product
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from cpf_torch.cli.console import tell
from cpf_torch.errors import InputError
from cpf_torch.experiment.keys import check_keys
from cpf_torch.simulation.simulate import ARMS
from cpf_torch.study.grid import as_typed, folder_suffix, grid_points
from cpf_torch.study.store import GRID, INCIDENTAL

RUN_KEYS = ("replicates", "workers", "worker", "memory_gb", "retry_failed")
STUDY_KEYS = ("arms", "correlations", GRID, *RUN_KEYS)


def arm_configs(
    study: dict[str, Any], overrides: list[str], search_path: Sequence[str] = ()
) -> dict[str, dict[str, Any]]:
    """The configuration of each cell, by the name of its folder. `search_path` has the user's config folders.

    A cell of a grid has its point under "grid".
    """
    arms = list(ARMS) if study["arms"] == "paper" else _as_list(study["arms"])
    shared = [text for text in overrides if _key_of(text).partition(".")[0] not in STUDY_KEYS]
    if "experiment" in map(_key_of, shared):
        raise InputError("A study takes arms=[NAME,...] in place of +experiment=NAME.")
    points = grid_points(study.get(GRID))
    fixed = [*map(_key_of, shared), *["data.correlation"] * (study["correlations"] is not None)]
    for key in points[0]:
        _check_grid_key(key, fixed)
    if search_path:
        shared.append(f"hydra.searchpath={json.dumps(list(search_path), ensure_ascii=False)}")
    configs, warnings = {}, []
    # A launcher's worker process may not have Hydra set up.
    is_ready = GlobalHydra.instance().is_initialized()
    with nullcontext() if is_ready else initialize_config_module("cpf_torch.configs", version_base="1.3"):
        for arm, correlation, point in product(arms, _as_list(study["correlations"]), points):
            own = [] if correlation is None else [f"data.correlation={correlation}"]
            own += [_override(key, value) for key, value in point.items()]
            try:
                composed = compose("config", [f"+experiment={arm}", *shared, *own])
                warnings += check_keys(composed, required=point)
                config = _resolved(composed, study)
            except (HydraException, OmegaConfBaseException) as error:
                cause = " ".join(str(error).split("Config search")[0].split())
                raise InputError(f"arms: {arm}: {cause}") from None
            suffix = f"_ar{config['data']['correlation']:g}" if "correlation" in config["data"] else ""
            configs[arm + suffix + folder_suffix(point)] = config | ({GRID: point} if point else {})
    tell(dict.fromkeys(warnings), "Warning: ")
    return configs


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _check_grid_key(key: str, fixed: list[str]) -> None:
    if key == "experiment":
        raise InputError("grid: give the experiments as arms=[NAME,...].")
    if key.partition(".")[0] in (*STUDY_KEYS, *INCIDENTAL, "hydra"):
        raise InputError(f"grid: {key} says how the study is run, so it takes one value, outside the grid.")
    if key in fixed:
        raise InputError(f"{key} is given both in the grid and by itself. Give one.")


def _override(key: str, value: Any) -> str:
    """What sets `key`, whether or not the arm has it. A config group takes no ++."""
    is_group = isinstance(value, str | None) and key in GlobalHydra.instance().config_loader().list_groups("")
    if not is_group:
        return f"++{key}={as_typed(value)}"
    is_in_defaults = key in ("data", "trainer", "callbacks")
    return f"{'' if is_in_defaults else '+'}{key}={as_typed(value)}"


def _resolved(composed: DictConfig, study: dict[str, Any]) -> dict[str, Any]:
    """As plain data. A value may refer to the study's own keys, as device=cuda:${worker} does."""
    lent = {key: study[key] for key in STUDY_KEYS if key in study and key not in composed}
    with open_dict(composed):
        composed.update(lent)
    config: Any = OmegaConf.to_container(composed, resolve=True)
    return {key: value for key, value in config.items() if key not in lent}
