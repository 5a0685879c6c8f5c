"""Column names: looking them up, and making them distinct."""

import difflib
import fnmatch
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from cpf_torch._utils.spelling import option
from cpf_torch.cells import label_key, listed, tidy
from cpf_torch.errors import InputError

Name = str | int  # of a column; its position, in an array


def _as_list(columns: Iterable[Name]) -> list[Name]:
    return columns.tolist() if hasattr(columns, "tolist") else list(columns)  # an Index is slow to walk


def find_column(name: Any, columns: Iterable[Name], argument: str) -> Name:
    """The column that `name` stands for: itself, or the only one that differs from it in stray spaces."""
    columns = _as_list(columns)
    if isinstance(name, str | int) and name in columns:
        return columns[columns.index(name)]
    same = [column for column in columns if tidy(column) == tidy(name)]
    if len(same) == 1:
        return same[0]
    raise InputError(f"{argument}: there is no column {name!r}. {nearest(name, columns)}")


def nearest(name: Any, choices: Sequence[Name]) -> str:
    """A sentence that offers the closest of `choices`, or else lists them."""
    keys, key = {label_key(choice): choice for choice in reversed(choices)}, label_key(name)
    close = difflib.get_close_matches(key, keys, n=1) or [other for other in keys if key and key in other]
    return f"Did you mean {keys[close[0]]!r}?" if close else f"The choices are {listed(choices, 12)}."


def match_columns(patterns: Iterable[Any], columns: Iterable[Name], argument: str) -> list[Name]:
    """The columns that names, or patterns with * ? and [ ], stand for. Each must match something."""
    known = dict.fromkeys(_as_list(columns))
    found: list[Name] = []
    for pattern in map(str, patterns):
        if pattern in known:
            found.append(pattern)
        else:
            matches = [column for column in known if fnmatch.fnmatchcase(str(column), pattern)]
            found += matches or [find_column(pattern, known, argument)]
    return list(dict.fromkeys(found))


def matching(patterns: Iterable[Any], columns: Iterable[Name]) -> list[Name]:
    """The columns that `match_columns` would give, with no error for a pattern that matches nothing."""
    patterns = [*map(str, patterns)]
    known = {str(column): column for column in _as_list(columns)} if patterns else {}
    found = [known[name] for pattern in patterns for name in _matches(pattern, known)]
    return list(dict.fromkeys(found))


def _matches(pattern: str, known: dict[str, Name]) -> list[str]:
    for name in (pattern, tidy(pattern)):
        if name in known:
            return [name]
    is_match = re.compile(fnmatch.translate(pattern)).match
    return list(filter(is_match, known)) if set(pattern) & set("*?[") else []


def distinct_names(names: Sequence[Name]) -> tuple[list[Name], list[str]]:
    """The names, with repeats numbered as pandas does (grade, grade.1, grade.2), and a notice of that."""
    taken, seen, distinct = set(names), Counter[Name](), []
    if len(taken) == len(names):
        return list(names), []
    for name in names:
        fresh = name
        while seen[name] and fresh in taken:
            fresh = f"{name}.{seen[name]}"
            seen[name] += fresh in taken
        seen[name] += 1
        taken.add(fresh)
        distinct.append(fresh)
    repeated = [name for name, count in seen.items() if count > 1]
    notice = f"Repeated column names were numbered (name, name.1, name.2, ...): {listed(repeated)}."
    return distinct, [notice] if repeated else []


def declared_types(
    categorical: Iterable[Any], continuous: Iterable[Any], columns: Sequence[Name]
) -> dict[Name, str]:
    """The `types` of `select`, from two lists of names or patterns."""
    labels = match_columns(categorical, columns, option("categorical"))
    numbers = match_columns(continuous, columns, option("continuous"))
    if both := [name for name in labels if name in numbers]:
        raise InputError(f"{listed(both)} cannot be both {option('categorical')} and {option('continuous')}.")
    return dict.fromkeys(labels, "categorical") | dict.fromkeys(numbers, "continuous")
