"""The conditions of `--where`, such as site=Bern and time>=0."""

import operator
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpf_torch._utils.spelling import option
from cpf_torch.cells import label_key, listed, parse_numbers
from cpf_torch.cells.column import read_number
from cpf_torch.errors import InputError
from cpf_torch.readers.value_labels import sharing
from cpf_torch.tables.names import Name, find_column, matching

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Condition(NamedTuple):
    name: Name
    sign: str
    value: str

    @property
    def compares(self) -> bool:
        return self.sign in _COMPARISONS


def readings(text: str) -> list[Condition]:
    """The ways to read a condition. A name may itself hold a sign, as in age>65=yes, and that way comes first."""
    name, equals, value = text.partition("=")
    ways = [Condition(name, "=", value)] if equals else []
    if signed := re.fullmatch(r"(.+?)(!=|[<>]=?)(.*)", text):
        ways.append(Condition(*signed.groups()))
    if not ways:
        raise InputError(f"{option('where')} takes COL=VALUE, or != < <= > >= in place of =, not {text!r}.")
    return ways


def resolve(text: str, columns: Collection[Name]) -> Condition:
    """The reading whose name is a column."""
    ways = readings(text)
    way = next((way for way in ways if matching([way.name], columns)), ways[-1])
    return way._replace(name=find_column(way.name, columns, option("where")))


def meets(condition: Condition, column: pd.Series, value_labels: Mapping[str, str]) -> np.ndarray:
    """Which rows meet the condition. A column with value labels answers to a label or to its code."""
    name, sign, value = condition
    if condition.compares:
        bound = read_number(value.strip(), ".")
        if np.isnan(bound):
            raise InputError(f"{option('where')}: {sign} compares with a number, not with {value!r}.")
        kept = _COMPARISONS[sign](parse_numbers(column, f"Column {name!r}"), bound)
    else:
        keys = column.astype(object).map(label_key).to_numpy()
        is_equal = keys == label_key(value)
        if not is_equal.any():
            labels = [value_labels.get(value, value), *sharing(value, value_labels)]
            is_equal = np.isin(keys, [*map(label_key, labels)])
        kept = is_equal if sign == "=" else ~is_equal
    if not kept.any():
        holds = listed(column.dropna().unique().tolist())
        raise InputError(f"{option('where')}: no row has {name} {sign} {value!r}. It holds {holds}.")
    return kept
