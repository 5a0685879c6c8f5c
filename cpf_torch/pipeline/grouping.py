"""The groups of columns that a user asks to have tested together."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from torch import Tensor

from cpf_torch.errors import InputError
from cpf_torch.tables.names import Name, find_column


def named_groups(groups: Any, names: list[Name]) -> tuple[dict[Name, int], dict[int, str]]:
    """The number of the group of each column that the user put in one, and the name of each group that has one.

    A group is named by its key in a mapping of lists, or by its label if that is text.
    """
    if groups is None:
        return {}, {}
    if not pd.api.types.is_list_like(groups) and not isinstance(groups, Tensor):
        raise InputError(
            f'groups must be "auto", lists of columns or a label for each column, not {groups!r}.'
        )
    if isinstance(groups, pd.Series) and not isinstance(groups.index, pd.RangeIndex):
        groups = groups.to_dict()
    listed = groups.values() if isinstance(groups, Mapping) else groups
    items = listed.tolist() if hasattr(listed, "tolist") else list(listed)
    if all(map(pd.api.types.is_list_like, items)):
        pairs = [(name, number) for number, members in enumerate(items) for name in members]
        titles = dict(enumerate(map(str, groups))) if isinstance(groups, Mapping) else {}
    else:
        if any(map(pd.api.types.is_list_like, items)):
            raise InputError(
                "groups mixes lists with single values. Put a column that is alone in a list too."
            )
        if not isinstance(groups, Mapping) and len(items) != len(names):
            raise InputError(f"groups has {len(items)} labels, but X has {len(names)} columns.")
        codes, labels = pd.factorize(pd.Series(items, dtype=object))
        titles = {code: str(label) for code, label in enumerate(labels) if isinstance(label, str)}
        labelled = zip(groups if isinstance(groups, Mapping) else names, codes.tolist(), strict=True)
        pairs = [(name, code) for name, code in labelled if code >= 0]
    found: dict[Name, int] = {}
    known = set(names)
    for name, number in pairs:
        column = name if name in known else find_column(name, names, "groups")
        if found.setdefault(column, number) != number:
            raise InputError(f"Column {column!r} is in two groups.")
    return found, titles
