import numpy as np
import pandas as pd
import pytest

import cpf_torch
from cpf_torch.pipeline.grouping import named_groups

HOSTILE = '=lipids, "<b>"\nHDL'


@pytest.mark.parametrize(
    ("groups", "titles"),
    [
        ({"p": ["a", "b"], 7: ["c"]}, {0: "p", 1: "7"}),
        (pd.Series({"p": ["a", "b"], "q": ["c"]}), {0: "p", 1: "q"}),
        ({"a": "p", "b": "p", "c": "q"}, {0: "p", 1: "q"}),
        (["p", "p", 3], {0: "p"}),
        ([["a", "b"], ["c"]], {}),
    ],
)
def test_keys_and_text_labels_name_groups(groups, titles):
    assert named_groups(groups, ["a", "b", "c"]) == ({"a": 0, "b": 0, "c": 1}, titles)


def test_names_reach_the_table_the_files_and_the_report(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 6)), columns=list("abcdef")).assign(flat=1)
    groups = {"unused": ["flat"], HOSTILE: ["e", "f"], "immune": ["b", "c"]}
    result = cpf_torch.select(X, X.b + X.e + rng.normal(size=200), method="crt", groups=groups)
    assert result.group_names == [None, "immune", None, HOSTILE]
    assert result.table.group_name.fillna("").tolist() == ["", "immune", "immune", "", HOSTILE, HOSTILE, ""]
    assert "immune" in result.summary()

    result.save(tmp_path)
    assert cpf_torch.load(tmp_path).group_names == result.group_names
    saved = pd.read_csv(tmp_path / "features.csv").group_name
    assert len(saved) == 7
    assert saved[1] == "immune"
    assert saved[4].startswith('\'=lipids, "<b>"')
    page = (tmp_path / "report.html").read_text()
    assert "immune (b, c)" in page
    assert "&lt;b&gt;" in page
