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
def main(composed: DictConfig) -> None:
    config: Any = OmegaConf.to_container(composed, resolve=True)
    job = HydraConfig.get()
    folder = (
        Path(job.sweep.dir, str(job.job.num)) if job.mode == RunMode.MULTIRUN else str(config["output_dir"])
    )
    with as_command(), spelled_for("hydra"):
        from cpf_torch.cli.console import analyse, deliver
        from cpf_torch.experiment import Experiment
        from cpf_torch.storage import check_folder

        check_folder(folder, config["overwrite"])
        data, settings = Experiment(config).replicate(config["seed"])
        command = shlex.join(["python", "-m", "cpf_torch.train", *job.overrides.task])
        result = analyse(data, settings, command)
        deliver(result, folder, config["overwrite"])


if __name__ == "__main__":
    launch(main)
