"""One run from a Hydra configuration: `python -m cpf_torch.train +experiment=cox_nonlinear`."""

import shlex
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from cpf_torch._utils.spelling import spelled_for
from cpf_torch.cli.process import as_command, launch


@hydra.main(config_path="pkg://cpf_torch.configs", config_name="config", version_base="1.3")
def main(composed: DictConfig) -> float | None:
    """Returns a network's best validation loss, for a sweeper to minimise. Other models have none."""
    config: Any = OmegaConf.to_container(composed, resolve=True)
    job = HydraConfig.get()
    is_sweep = job.mode == RunMode.MULTIRUN
    folder = Path(job.sweep.dir, str(job.job.num)) if is_sweep else Path(str(config["output_dir"]))
    with as_command(), spelled_for("hydra"):
        from cpf_torch.cli.console import tell
        from cpf_torch.cli.single_run import run_once
        from cpf_torch.experiment.keys import check_keys

        tell(check_keys(composed), "Warning: ")
        command = shlex.join(["python", "-m", "cpf_torch.train", *job.overrides.task])
        is_tuned = is_sweep and job.runtime.choices.get("hydra/sweeper") != "basic"
        return run_once(config, folder, command, is_tuned)


if __name__ == "__main__":
    launch(main)
