"""One Hydra job of a study."""

import json
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import OmegaConf

from cpf_torch.cli.console import tell
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.results.scoring import BY_P_VALUES
from cpf_torch.simulation.simulate import ARMS
from cpf_torch.study.runner import run_study
from cpf_torch.study.summary import KEYS, summary_table, write_tables

RUN_KEYS = ("replicates", "workers", "worker", "memory_gb", "retry_failed")
STUDY_KEYS = ("arms", "correlations", *RUN_KEYS)


def arm_configs(
    study: dict[str, Any], overrides: list[str], search_path: Sequence[str] = ()
) -> dict[str, dict[str, Any]]:
    """The configuration of each cell, by the name of its folder. `search_path` has the user's config folders."""
    arms = list(ARMS) if study["arms"] == "paper" else study["arms"]
    shared = [text for text in overrides if text.partition("=")[0].lstrip("+~") not in STUDY_KEYS]
    if any(text.lstrip("+").startswith("experiment=") for text in shared):
        raise InputError("A study takes arms=[NAME,...] in place of +experiment=NAME.")
    if search_path:
        shared.append(f"hydra.searchpath={json.dumps(list(search_path), ensure_ascii=False)}")
    given = study["correlations"]
    correlations = given if isinstance(given, list) else [given]
    configs: dict[str, Any] = {}
    # A launcher's worker process may not have Hydra set up.
    is_ready = GlobalHydra.instance().is_initialized()
    with nullcontext() if is_ready else initialize_config_module("cpf_torch.configs", version_base="1.3"):
        for arm in arms if isinstance(arms, list) else [arms]:
            for correlation in correlations:
                own = [] if correlation is None else [f"data.correlation={correlation}"]
                try:
                    composed = compose("config", [f"+experiment={arm}", *shared, *own])
                except HydraException as error:
                    cause = " ".join(str(error).split("Config search")[0].split())
                    raise InputError(f"arms: {arm}: {cause}") from None
                suffix = f"_ar{composed.data.correlation:g}" if "correlation" in composed.data else ""
                configs[arm + suffix] = OmegaConf.to_container(composed, resolve=True)
    return configs


def run_job(study: dict[str, Any], overrides: list[str], search_path: Sequence[str] = ()) -> None:
    folder = Path(str(study["output_dir"])).expanduser()
    run_study(arm_configs(study, overrides, search_path), folder, **{key: study[key] for key in RUN_KEYS})
    replicates = write_tables(folder)
    summary = summary_table(replicates)
    endings = tuple(f"{end} {score}" for end in ("+", *BY_P_VALUES.values()) for score in ("power", "fdp"))
    scores = [name for name in summary if name.endswith(endings)]
    shown = summary.filter([*KEYS, "replicates", "failed", *scores])
    print(shown.to_string(index=False) if scores else summary.T.to_string(header=False), flush=True)
    tell([f"Means, with standard errors in brackets. The tables are in {folder}."])
    tell(_mixtures(replicates), "Warning: ")
    failed = replicates[replicates["error"].notna()]
    tell(f"{row.experiment}, replicate {row.replicate}, failed: {row.error}" for row in failed.itertuples())
    if len(failed):
        raise TrainingError(f"{len(failed)} replicates failed. retry_failed=true runs them again.")


def _mixtures(replicates: pd.DataFrame) -> list[str]:
    """A warning for each way in which the replicates behind the means were not run alike."""
    warnings = []
    if len(versions := sorted(replicates["version"].dropna().unique())) > 1:
        warnings.append(
            f"These means mix replicates from cpf_torch {' and '.join(versions)}, whose results may differ. "
            "replicates.csv gives each one's version."
        )
    kinds = sorted({device.partition(":")[0] for device in replicates["device"].dropna()})
    if len(kinds) > 1:
        warnings.append(
            f"These means mix replicates from the devices {' and '.join(kinds)}. Dropout and rounding differ "
            "between them, so a seed repeats only on its own kind. replicates.csv gives each one's device."
        )
    return warnings
