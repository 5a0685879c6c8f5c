"""A number such as 1,234 in new rows has one value, whatever rows lie beside it."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest

import cpf_torch
from cpf_torch import AnalysisWarning, InputError
from cpf_torch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::cpf_torch.AnalysisWarning")
# Both readings of 1,234 are near the range of `wide`, and only one is near that of `small` or of `large`.
RANGES = {"small": (0.5, 3), "large": (800, 5000), "wide": (0, 5000)}
USUAL_ROW = {"small": 2, "large": 900, "wide": 900}


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """The folder of a fit to a file with each decimal mark."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("fits")
    table = pd.DataFrame({name: rng.uniform(*ends, 120).round(2) for name, ends in RANGES.items()})
    table["y"] = ((table / table.std()).sum(axis=1) + rng.normal(size=120) / 3).round(2)
    folders = {".": folder / "point", ",": folder / "comma"}
    for mark, out in folders.items():
        table.to_csv(folder / "t.csv", sep=";" if mark == "," else ",", decimal=mark, index=False)
        main(shlex.split(f"select {folder}/t.csv --outcome y --missing -9 --method crt --out {out}"))
    return folders


@pytest.fixture(params=["small file", "large file"])
def predicted(request, tmp_path, capsys, monkeypatch):
    """The prediction for the first of these cells of one column, and what was said."""
    if request.param == "large file":
        monkeypatch.setattr("cpf_torch.readers.reader.LARGE_TEXT", 0)

    def run(folder, delimiter, name, cells, flags=""):
        pd.DataFrame(USUAL_ROW | {name: cells}).to_csv(tmp_path / "new.csv", sep=delimiter, index=False)
        capsys.readouterr()
        main(shlex.split(f"predict {folder} {tmp_path}/new.csv {flags}"))
        printed = capsys.readouterr()
        return pd.read_csv(io.StringIO(printed.out)).iloc[0, 1], printed.err

    return run


def right(folder, name, value):
    return pytest.approx(cpf_torch.load(folder).predict(USUAL_ROW | {name: value}).item())


def others(mark):
    """Enough cells that show this mark for either reader to go by them."""
    return [f"2{mark}{digits}" for digits in range(10, 60)]


@pytest.mark.parametrize(
    ("mark", "delimiter", "name", "cell", "value"),
    [
        (".", ",", "wide", "1,234", 1234),
        (".", "\t", "wide", "1,234", 1234),
        (".", ";", "wide", "1.234", 1.234),
        (".", ";", "wide", "1,234", 1.234),
        (".", ";", "small", "1,234", 1.234),
        (".", ";", "large", "1,234", 1234),
        (",", ";", "wide", "1,234", 1.234),
        (",", ";", "wide", "1.234", 1234),
        (",", "\t", "wide", "<1,234", 0.617),
        (",", ",", "wide", "1,234", 1.234),
        (",", ",", "small", "1.234", 1.234),
        (",", ",", "large", "1.234", 1234),
        (".", ",", "wide", "-9,0", np.nan),
    ],
)
def test_other_rows_never_change_a_number(fits, predicted, mark, delimiter, name, cell, value):
    expected = right(fits[mark], name, value)
    for beside in ([], others("."), others(",")):
        assert predicted(fits[mark], delimiter, name, [cell, *beside])[0] == expected


def test_other_rows_cast_doubt_and_the_flag_settles_it(fits, predicted, capsys):
    folder, cells = fits["."], ["1,234", *others(",")]
    assert "'1,234', which was read as 1234" in predicted(folder, "\t", "wide", cells)[1]
    assert "Warning" not in predicted(folder, "\t", "wide", ["1,234", *others(".")])[1]
    assert "Warning" not in predicted(folder, ";", "wide", cells)[1]
    for name, written in (("small", cells), ("large", ["1.234", *others(",")])):
        with pytest.raises(SystemExit):
            predicted(folder, "\t", name, written)
        assert "--decimal" in capsys.readouterr().err
    assert predicted(folder, "\t", "small", cells, "--decimal ,")[0] == right(folder, "small", 1.234)


def test_python_follows_the_same_rule(fits):
    result = cpf_torch.load(fits[","])
    with pytest.warns(AnalysisWarning, match="read as 1.234"):
        found = result.predict(USUAL_ROW | {"wide": ["1,234", "2.5"]})
    assert found[0] == right(fits[","], "wide", 1.234) and found[1] == right(fits[","], "wide", 2.5)
    with pytest.raises(InputError, match="decimals or thousands"):
        result.predict(USUAL_ROW | {"large": ["1,234", "900.5"]})


def test_a_level_that_is_a_number_does_not_follow_the_other_rows(tmp_path):
    rng = np.random.default_rng(0)
    dose = rng.choice([1, 2.5, 1000], 90)
    pd.DataFrame({"dose": dose, "y": np.log(dose) + rng.normal(size=90)}).to_csv(
        tmp_path / "t.csv", index=False
    )
    table = cpf_torch.read_table(tmp_path / "t.csv")
    result = cpf_torch.select(table[["dose"]], table.y, method="crt", types={"dose": "categorical"})
    expected = result.predict({"dose": [1000, 2.5]}).tolist()
    # One row and two go through different matrix products, whose last digits can differ.
    assert result.predict({"dose": ["1,000"]}).item() == pytest.approx(expected[0], rel=1e-12)
    assert result.predict({"dose": ["1,000", "2,5"]}).tolist() == expected


def test_a_scale_with_labelled_ends_is_read_from_a_file_with_only_those(tmp_path):
    rng, labels = np.random.default_rng(0), {"pain": {1: "none", 5: "worst"}}
    pain = rng.integers(1, 6, 90)
    result = cpf_torch.select(pd.DataFrame({"pain": pain}), pain + rng.normal(size=90), method="crt")
    pd.DataFrame({"pain": [1, 5]}).to_stata(tmp_path / "new.dta", write_index=False, value_labels=labels)
    found = result.predict(cpf_torch.read_table(tmp_path / "new.dta"))
    assert found.tolist() == result.predict({"pain": [1, 5]}).tolist()
