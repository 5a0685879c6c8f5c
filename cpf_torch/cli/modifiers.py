"""`cpf modifiers`: which of a file's columns change a treatment's effect."""

from argparse import Namespace
from dataclasses import replace
from functools import partial

from cpf_torch._utils.devices import cpu_by_default
from cpf_torch._utils.text import in_words
from cpf_torch.cli.console import free_folder, save_in, show, tell
from cpf_torch.modifiers.analysis import find_modifiers
from cpf_torch.modifiers.result import FILES
from cpf_torch.options import among
from cpf_torch.readers.dataset import load_dataset
from cpf_torch.readers.options import TableOptions
from cpf_torch.report import modification
from cpf_torch.tables.names import match_columns

STEM = "cpf_modifiers"


@cpu_by_default()
def modifiers(options: Namespace, command: str) -> None:
    folder = free_folder(options, STEM, FILES)
    table = TableOptions(**among(vars(options), TableOptions))
    data = load_dataset(options.file, table, [options.treatment, *options.adjust])
    tell(data.notices)
    given = {name: getattr(options, name) for name in ("fdr", "seed", "outcome_type", "top_variance")}
    given |= {"adjust": match_columns(options.adjust, data.X.columns, "--adjust"), "types": data.types}
    reference = options.reference and options.reference.removeprefix(f"{options.treatment}=")
    found = find_modifiers(data.X, data.y, options.treatment, reference, given | data.design)
    tell([f"Outcome {found.outcome}: {found.description}; {found.rows:,} rows.", *found.notices])
    found = replace(
        found, notices=[*data.notices, *found.notices], warnings=[*data.warnings, *found.warnings]
    )
    show(modification.summary(found, warnings=False) + "\n")
    tell(found.warnings, "Warning: ")
    saved = save_in(partial(found.save, overwrite=options.overwrite), folder, None if options.out else STEM)
    tell([f"Saved {in_words(list(FILES))} in {saved}"])
