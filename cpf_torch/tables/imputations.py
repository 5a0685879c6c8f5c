"""Multiple imputations stacked in one table, as mice, SPSS, Stata and SAS write them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpf_torch.errors import InputError
from cpf_torch.tables.names import Name

# The column that numbers the imputations, in lower case, with any that its program writes beside it. The first
# of those identifies the original row. The number 0 is the data before imputation.
LAYOUTS = {
    ".imp": (".id",),  # mice
    "imputation_": (),  # SPSS
    "_imputation_": (),  # SAS
    "_mi_m": ("_mi_id", "_mi_miss"),  # Stata
    "_mj": ("_mi",),  # Stata's ice
}
RENAMED = (
    "imp",
    "imputation",
    "x_imputation_",
)  # these may mean something else, so the rows must bear them out
SAMPLED_COLUMNS = 50


@dataclass(frozen=True, eq=False)
class Imputations:
    columns: list[Name]  # those of the layout, the imputation's number first
    count: int
    is_imputed: np.ndarray  # a mask of the rows, without those of the data before imputation
    originals: np.ndarray | None  # the row that each is a copy of. None if that cannot be told

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"Column {self.columns[0]!r} shows that the table stacks {self.count} imputations of the same rows, "
            f"{cause}. Taken as independent, they would give false discoveries. Analyse the table before "
            "imputation, whose gaps are allowed for, or one imputation alone."
        )


def numbers_imputations(name: Name) -> bool:
    return str(name).casefold() in LAYOUTS


def stacked_imputations(frame: pd.DataFrame) -> Imputations | None:
    """The layout of a table that holds several copies of its rows, if it has a column that says so."""
    by_key = {str(name).casefold(): name for name in frame.columns}
    key = next((key for key in (*LAYOUTS, *RENAMED) if key in by_key), None)
    if key is None:
        return None
    labels = frame[by_key[key]].astype(str).str.casefold()
    if labels.nunique() < 2:
        return None
    is_imputed = ~labels.str.fullmatch(r"0(\.0*)?|original.*").to_numpy(bool, na_value=False)
    copy = pd.factorize(labels, use_na_sentinel=False)[0]
    beside = [by_key[each] for each in LAYOUTS.get(key, ()) if each in by_key]
    sizes, originals = np.unique(copy[is_imputed], return_counts=True)[1], None
    # Stata's mlong repeats only the incomplete rows, so its imputations are shorter than its original.
    if len(sizes) and sizes.min() == np.bincount(copy).max():
        if beside and str(beside[0]).casefold() == LAYOUTS[key][0]:
            originals = pd.factorize(frame[beside[0]], use_na_sentinel=False)[0]
        else:
            originals = pd.Series(copy).groupby(copy).cumcount().to_numpy()
        if not _are_copies(frame.drop(columns=[by_key[key], *beside]), originals):
            originals = None
    if originals is None and key in RENAMED:
        return None
    return Imputations([by_key[key], *beside], len(sizes), is_imputed, originals)


def _are_copies(frame: pd.DataFrame, originals: np.ndarray) -> bool:
    """Whether rows of one original differ in under half as many cells as unrelated rows do."""
    first = np.unique(originals, return_index=True)[1][originals]
    differing = by_chance = 0.0
    for _, column in frame.iloc[:, :SAMPLED_COLUMNS].items():
        codes = pd.factorize(column.astype(str).where(column.notna()))[0]
        if (both := (codes >= 0) & (codes[first] >= 0)).any():
            differing += (codes != codes[first])[both].mean()
            by_chance += 1 - np.square(np.bincount(codes[both]) / both.sum()).sum()
    return differing < by_chance / 2 and len(originals) > originals.max() + 1
