"""One Hydra job of a study."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cpf_torch.cli.console import tell
from cpf_torch.errors import TrainingError
from cpf_torch.results.scoring import BY_P_VALUES
from cpf_torch.study.cells import RUN_KEYS, arm_configs
from cpf_torch.study.runner import run_study
from cpf_torch.study.summary import key_columns, summary_table, write_tables


def run_job(study: dict[str, Any], overrides: list[str], search_path: Sequence[str] = ()) -> None:
    folder = Path(str(study["output_dir"])).expanduser()
    run_study(arm_configs(study, overrides, search_path), folder, **{key: study[key] for key in RUN_KEYS})
    replicates = write_tables(folder)
    summary = summary_table(replicates)
    endings = tuple(f"{end} {score}" for end in ("+", *BY_P_VALUES.values()) for score in ("power", "fdp"))
    scores = [name for name in summary if name.endswith(endings)]
    keys = [key for key in key_columns(replicates) if key not in ("statistic", "papers_network")]
    shown = summary.filter([*keys, "replicates", "failed", *scores])
    print(
        shown.to_string(index=False) if scores else _in_words(summary).T.to_string(header=False), flush=True
    )
    tell([f"Means, with standard errors in brackets. The tables are in {folder}."])
    tell(_mixtures(replicates), "Warning: ")
    failed = replicates[replicates["error"].notna()]
    tell(f"{row.experiment}, replicate {row.replicate}, failed: {row.error}" for row in failed.itertuples())
    if len(failed):
        raise TrainingError(f"{len(failed)} replicates failed. retry_failed=true runs them again.")


def _in_words(summary: pd.DataFrame) -> pd.DataFrame:
    return summary[[name for name in summary if not name.endswith((" mean", " se"))]]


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
