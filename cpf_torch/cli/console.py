"""What the command line and Hydra share: run one analysis, save it, and say what happened."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

from cpf_torch._utils.text import in_words, printable
from cpf_torch.errors import FolderTakenError
from cpf_torch.pipeline.analysis import Analysis
from cpf_torch.pipeline.settings import Settings
from cpf_torch.readers.dataset import Dataset
from cpf_torch.report import answer
from cpf_torch.result import Result
from cpf_torch.results.scoring import scored
from cpf_torch.storage import WRITERS, Folder, check_folder, file_names, write_folder
from cpf_torch.tables.names import Name

RESULTS = "cpf_results"


def tell(lines: Iterable[str], prefix: str = "") -> None:
    for line in lines:
        print(prefix + printable(line), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Write to standard output, escaping what its encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)


def _next_free(stem: str) -> Path:
    names = (Path(stem + f"_{number}" * (number > 1)) for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def free_folder(options: Namespace, stem: str = RESULTS, files: Iterable[str] = tuple(WRITERS)) -> Path:
    """`--out`, or the first of `stem`, `stem`_2 and so on that is not taken."""
    if options.out or options.overwrite:
        return check_folder(options.out or stem, options.overwrite, files)
    return check_folder(_next_free(stem), overwrite=True, files=files)  # `save_in` moves on if it gets taken


def save_in(save: Callable[[Folder], Path], folder: Folder, stem: str | None) -> Path:
    """Save in `folder`. With a `stem`, the user named no folder, so if another run has taken it, use the next."""
    while True:
        try:
            return save(folder)
        except FolderTakenError:
            if stem is None:
                raise
            folder = _next_free(stem)


def analyse(data: Dataset, settings: Settings, command: str, truth: Sequence[Name] | None = None) -> Result:
    """Run `select`, first printing what was done to the data so that a wrong guess is seen early."""
    tell(data.notices)
    analysis = Analysis(data.X, data.y, settings)
    outcome = analysis.outcome
    tell([f"Outcome {outcome.title}: {outcome.summary()}; {len(outcome):,} rows.", *analysis.notices])
    result = scored(analysis.run(), getattr(data, "truth", None) if truth is None else truth)
    tell(notice for notice in result.notices if notice not in analysis.notices)
    notices, warnings = [*data.notices, *result.notices], [*data.warnings, *result.warnings]
    return replace(result, command=command, notices=notices, warnings=warnings)


def deliver(
    result: Result,
    folder: Folder | None,
    overwrite: bool,
    stem: str | None = None,
    beside: Mapping[str, str | bytes | None] | None = None,
) -> None:
    """Print the answer, and then save it: if the folder has become unwritable, the answer is not lost."""
    show(answer.summary(result, warnings=False) + "\n")
    tell(answer.cautions(result), "Warning: ")
    if folder is not None:
        saved = save_in(partial(write_folder, result, overwrite=overwrite, beside=beside), folder, stem)
        tell([f"Saved {in_words(file_names(result))} in {saved}"])
