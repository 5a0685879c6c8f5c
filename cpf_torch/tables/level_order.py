"""The order in which a category's levels are reported. The codes, and so W and the p-values, never depend on it."""

import math
import re

import pandas as pd

from cpf_torch.cells import Cells, label_key
from cpf_torch.outcomes.grades import evident_order

_NUMBER = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")
_BELOW, _ABOVE = "<\N{LESS-THAN OR EQUAL TO}", ">\N{GREATER-THAN OR EQUAL TO}"


def _natural_key(label: str) -> list[tuple[float, str]]:
    """Numbers within a label count by their value, so "5 mg" is before "10 mg", and "<5" before "5-9"."""
    key = label_key(label)
    side = key.startswith(tuple(_ABOVE)) - key.startswith(tuple(_BELOW))
    parts = _NUMBER.split(key.lstrip(f"{_BELOW}{_ABOVE}="))
    pieces = [(float(part), "") if k % 2 else (math.inf, part) for k, part in enumerate(parts) if part]
    return [*pieces[:1], (side, ""), *pieces[1:]]


def _declares_order(column: pd.Series) -> bool:
    """`astype("category")` sorts text by the alphabet, which is no choice of the user's."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    texts = [str(each) for each in column.cat.categories]
    return bool(column.cat.ordered) or texts != sorted(texts)


def level_order(column: pd.Series, cells: Cells) -> tuple[int, ...]:
    """The codes of `cells.labels()`, in the order that the column declares, or else in the natural one."""
    spellings = cells.spellings()
    codes = range(len(spellings))
    if _declares_order(column):
        ranks = column.cat.categories.get_indexer(cells.raw)
        return tuple(sorted(codes, key=lambda code: ranks[spellings[code]].min()))
    labels = [cells.texts[places[0]] for places in spellings]
    natural = evident_order(pd.Series(dtype=object), labels) or sorted(labels, key=_natural_key)
    code_of = dict(zip(labels, codes, strict=True))
    return tuple(code_of[label] for label in natural)
