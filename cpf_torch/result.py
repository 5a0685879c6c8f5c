"""What `select` returns."""

from dataclasses import dataclass, fields
from pathlib import Path

from cpf_torch.findings import Findings
from cpf_torch.report import answer
from cpf_torch.report.storage import Folder, read_folder, write_folder


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings):
    """The selected features, the evidence for each, and how they were found."""

    def summary(self) -> str:
        """The short answer: the features, the error rate that they carry, and the warnings."""
        return answer.summary(self)

    def save(self, folder: Folder, overwrite: bool = False) -> Path:
        """Write result.json, features.csv and report.html into `folder`, and return its path."""
        return write_folder(self, folder, overwrite)


def load(folder: Folder) -> Result:
    """Read a saved result, from its folder or its result.json."""
    findings = read_folder(folder)
    return Result(**{field.name: getattr(findings, field.name) for field in fields(findings)})
