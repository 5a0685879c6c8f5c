"""The quick reader gives what the careful one does."""

import numpy as np
import pandas as pd
import pytest

from cpf_torch import InputError, read_table
from cpf_torch.readers import large_files, reader, typed_columns
from cpf_torch.readers.dataset import load_dataset
from cpf_torch.readers.options import Intent, TableOptions

rng = np.random.default_rng(0)
GENES = pd.DataFrame(rng.normal(size=(230, 12)).round(2) + 1 / 8, [f"g{k}" for k in range(230)]).add_prefix(
    "S"
)


def text(table=GENES, **options):
    return table.to_csv(**{"index_label": "gene", "lineterminator": "\n"} | options)


def with_cell(cell):
    table = GENES.astype(object)
    table.iloc[220, 5] = cell
    return table


REGULAR = {
    "plain": text(),
    "tabs and CRLF": text(sep="\t", lineterminator="\r\n"),
    "quoted names": text(GENES.rename({"g3": "a, b"}), quoting=2),
    "all quoted": text(quoting=1),
    "R's row names": text(index_label=False, sep=" "),
    "padded": text().replace(",", " , "),
    "aligned": GENES.reset_index().to_string(index=False),
    "trailing delimiter": text().replace("\n", ",\n"),
    "title and blank rows": "A study,,\n\n" + text().replace("g7,", ",,,\n\ng7,"),
    "a total": text() + "Total" + ",1" * 12 + "\n",
    "a note": text() + "Source: the registry\n",
    "decimal commas": text(sep=";", decimal=","),
    "whole numbers": text((GENES * 100).astype(int), sep=";"),
    "annotations": text(
        pd.concat([pd.DataFrame({"symbol": "TP53", "length": 9}, GENES.index), GENES], axis=1)
    ),
    **{
        f"a late {cell!r}": text(with_cell(cell))
        for cell in ("", "NA", "n/a", "<0.4", "-999", "1_2", "9" * 18, "é")
    },
}
IRREGULAR = {
    "totals among the rows": text(GENES.rename({"g5": "Total"})) + "Total" + ",1" * 12 + "\n",
    "a short row": text() + "g999,1,2\n",
    "the names again": text() + text(),
    "a cell of two lines": text(GENES.rename({"g200": "a\nb"})),
    "a late thousands mark": text(
        (with_cell(1200) * 100).astype(int).astype(str).replace("120000", "120,000")
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", [*REGULAR, *IRREGULAR])
def test_both_readers_agree(tmp_path, monkeypatch, name, transpose):
    (path := tmp_path / "t").write_bytes((REGULAR | IRREGULAR)[name].encode())
    careful = read_table(path, transpose=transpose, missing=[-999])
    grids, read_quickly = [], large_files.read_quickly
    monkeypatch.setattr(
        large_files, "read_quickly", lambda *given: grids.append(read_quickly(*given)) or grids[0]
    )
    monkeypatch.setattr(reader, "LARGE_TEXT", 0)
    monkeypatch.setattr(large_files, "CHUNK_CELLS", 500)
    monkeypatch.setattr(typed_columns, "LARGE_CELLS", 0)
    quick = read_table(path, transpose=transpose, missing=[-999])
    assert (grids[0] is not None) == (name in REGULAR)
    pd.testing.assert_frame_equal(quick, careful, check_exact=True)
    assert quick.attrs == careful.attrs


@pytest.mark.parametrize("flags", ["", "--transpose"])
def test_a_table_that_is_too_wide_is_refused_before_its_cells_are_parsed(load, monkeypatch, flags):
    for module in ("readers.dataset", "tables.limits"):  # a file past the real limit is slow to write
        monkeypatch.setattr(f"cpf_torch.{module}.MAX_WIDTH", 10_000)
    values = rng.integers(10_000, 99_999, size=(21, 10_050))
    names = [f"g{k}" for k in range(10_050)]

    def save():
        rows = [[name, *map(str, row)] for name, row in zip(names, values.T.tolist(), strict=True)]
        rows.insert(0, ["gene", *(f"S{k}" for k in range(21))])
        with open("t.csv", "w") as file:
            file.writelines(",".join(row) + "\n" for row in (rows if flags else zip(*rows, strict=True)))

    save()
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"limit is 10,000.*--top-variance"):
        patch.delattr(large_files, "_parse")
        load(f"t.csv --outcome g0 {flags}")
    values[:, 9_000:] = 12_345  # constant columns do not count
    save()
    assert load_dataset("t.csv", TableOptions(outcome="g0", transpose=bool(flags))).X.shape == (21, 10_050)


def test_a_parquet_file_is_refused_by_its_statistics(tmp_path, monkeypatch):
    GENES.assign(constant=1).to_parquet(path := tmp_path / "t", index=False)
    assert reader.read(path, TableOptions(), Intent(most_features=12)).frame.shape == (230, 13)
    monkeypatch.delattr("pyarrow.parquet.ParquetFile.read")
    with pytest.raises(InputError, match="12 or more vary"):
        reader.read(path, TableOptions(), Intent(most_features=11))
