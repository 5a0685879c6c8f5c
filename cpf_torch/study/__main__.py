"""`python -m cpf_torch.study arms=paper replicates=200 output_dir=DIR`. Repeat the command to resume."""

from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from cpf_torch._utils.spelling import spelled_for
from cpf_torch.cli.process import as_command, launch
from cpf_torch.errors import InputError


@hydra.main(config_path="pkg://cpf_torch.configs", config_name="study", version_base="1.3")
def main(composed: DictConfig) -> None:
    with as_command(), spelled_for("hydra"):
        from cpf_torch.study.job import run_job

        study: Any = OmegaConf.to_container(composed, resolve=True)
        if study["output_dir"] is None:
            raise InputError("Give output_dir=DIR. The same folder resumes the study.")
        job = HydraConfig.get()
        sources = job.runtime.config_sources
        added = [source for source in sources if source.provider not in ("hydra", "schema")]
        run_job(study, list(job.overrides.task), [f"{source.schema}://{source.path}" for source in added])


if __name__ == "__main__":
    launch(main)
