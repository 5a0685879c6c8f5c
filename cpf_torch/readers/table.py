"""What a file holds, once it has been read."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch.cells import listed, tidy
from cpf_torch.cells.reading import ColumnReading, Reading
from cpf_torch.tables.matrices import Matrix, hidden_notices
from cpf_torch.tables.names import Name, matching


@dataclass
class FileTable:
    frame: pd.DataFrame
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Columns about the same rows, such as AnnData's obs, that are used only if an option names them.
    annotations: pd.DataFrame | None = None
    matrix: Matrix | None = None  # more columns, which stay sparse until the rows are known
    # For each column, the label that replaced each code.
    value_labels: dict[Name, dict[str, str]] = field(default_factory=dict)
    skipped: list[Name] = field(default_factory=list)  # columns of the file that are not in the frame
    found_missing: set[str] = field(default_factory=set)  # the declared missing words that occurred
    decimal: str | None = None  # the mark by which its text was read
    missing_codes: dict[Name, list[list[float]]] = field(default_factory=dict)  # see `ColumnReading.missing`
    units: dict[Name, str] = field(default_factory=dict)  # of columns that became plain numbers
    hiding: list[Name] = field(default_factory=list)  # annotations in the frame whose name the matrix has too

    def reading(self, missing: Iterable[object]) -> Reading:
        """How it was read, with these words declared as missing."""
        columns = [
            ColumnReading(
                name,
                self.units.get(name, ""),
                labels=self.value_labels.get(name, {}),
                missing=self.missing_codes.get(name, []),
            )
            for name in {**self.value_labels, **self.missing_codes, **self.units}
        ]
        return Reading([*map(tidy, missing)], self.decimal, columns)

    def bring_in(self, wanted: list[str], features: Iterable[Name] = ()) -> None:
        """Move into the frame the annotations, and the columns of a sparse matrix, that options name.

        A name of both means the annotation, unless it is among the `features` of a fit.
        """
        absent = [name for name in wanted if name not in self.frame.columns]
        if self.annotations is not None:
            from_matrix = set(features) & set(self.matrix.names if self.matrix else ())
            used = [name for name in matching(absent, self.annotations.columns) if name not in from_matrix]
            self.frame = pd.concat([self.frame, self.annotations[used]], axis=1)
            if unused := [name for name in self.annotations.columns if name not in used]:
                self.skipped += [name for name in unused if name not in self.frame.columns]
                self.notices.append(
                    f"Not used from the samples' annotations ({option('adjust')} brings one in): {listed(unused)}."
                )
            if self.matrix is not None:
                self.hiding = [name for name in used if name in self.matrix.names]
                self.notices += hidden_notices(self.hiding)
        if self.matrix is not None:
            named = set(matching(absent, self.matrix.names)) - set(self.frame.columns)
            places = [place for place, name in enumerate(self.matrix.names) if name in named]
            self.frame = pd.concat([self.frame, self.matrix.frame(places)], axis=1)
