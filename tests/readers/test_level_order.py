"""Levels are listed as declared, or else naturally, and their codes stay as they were."""

import numpy as np
import pandas as pd
import pytest

from cpf_torch import read_table
from cpf_torch.tables.features import prepare_features


def listed_levels(values):
    (column,) = prepare_features(pd.DataFrame({"x": values})).columns
    return [column.levels[code] for code in column.order]


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "levels",
    [
        ["arm 0.5", "arm 5", "arm 10"],
        ["<5", "5-9", "10-19", ">19"],
        ["T1", "T2a", "T2b", "T10"],
        ["a", "B", "c"],
    ],
)
def test_undeclared_levels_are_in_natural_order(levels, dtype):
    assert listed_levels(pd.Series(levels[::-1] * 9, dtype=dtype)) == levels


def test_a_declared_order_changes_no_code():
    text = pd.Series(["Low", "High", "Medium"] * 9)
    declared = text.astype(pd.CategoricalDtype(["Unused", "Low", "Medium", "High"]))
    assert listed_levels(declared) == ["Low", "Medium", "High"]
    np.testing.assert_array_equal(*(prepare_features(each.to_frame()).values for each in (text, declared)))


@pytest.mark.parametrize("kind", ["parquet", "dta", "sav"])
def test_a_file_declares_its_order(kind, tmp_path):
    path, levels = tmp_path / f"trial.{kind}", ["Placebo", "Drug", "Both"]
    table = pd.DataFrame({"arm": pd.Categorical(levels[::-1] * 9, levels), "y": np.arange(27.0) % 5})
    if kind == "sav":
        coded, labels = table.assign(arm=table.arm.cat.codes), {"arm": dict(enumerate(levels))}
        pytest.importorskip("pyreadstat").write_sav(coded, str(path), variable_value_labels=labels)
    elif kind == "dta":
        table.to_stata(path, write_index=False)
    else:
        table.to_parquet(path)
    assert listed_levels(read_table(path).arm) == levels
