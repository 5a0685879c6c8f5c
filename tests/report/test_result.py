import csv
import io
import json
import math
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

from cpf_torch import InputError, load, storage

NAMES = [
    "<script>alert(1)</script>",
    "=SUM(A1)",
    "$x^$",
    "+1",
    "-2",
    "@a",
    "\x1b[31mred",
    'a,"b"\nc',
    "遺伝子",
    "_z",
]
KINDS = ["continuous", "binary", "multiclass", "survival", "competing_risks"]


def test_a_saved_result_comes_back_whole(make_result, tmp_path):
    result = make_result(names=NAMES, kind="survival")
    result.save(tmp_path)
    again = load(tmp_path)
    assert again.selected == NAMES[:6] and again.threshold == 3 and again.effects == result.effects
    pd.testing.assert_frame_equal(again.table, result.table)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["features.csv", "report.html", "result.json"]


def test_format_version_1_opens():
    result = load(Path(__file__).with_name("result_v1.json"))
    assert result.selected == ["x0", "x1", "x2", "x3", "x4", "x5"] and result.threshold == 3
    assert result.effects[1].values == ["low", "mid", "top"] and "<svg" in storage.page(result)


def test_names_stay_text_everywhere(make_result, tmp_path):
    result = make_result(names=NAMES)
    result.save(tmp_path)
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((tmp_path / "report.html").read_text("utf-8"))
    assert not [tag for tag, attributes in tags if tag in ("script", "link") or "src" in attributes]
    cells = [row[0] for row in csv.reader(io.StringIO((tmp_path / "features.csv").read_text("utf-8-sig")))]
    assert len(cells) == 11 and not any(cell.startswith(("=", "+", "-", "@")) for cell in cells)
    assert "\x1b" not in result.refilter(0.6).summary()
    assert (
        result.plot_effects("$x^$")._repr_png_().startswith(b"\x89PNG")
    )  # as mathematics, it would not parse


def test_refiltering_needs_no_refit_and_says_so(make_result):
    result = make_result()
    strict = result.refilter(0.1)
    assert strict.selected == [] and math.isinf(strict.threshold) and len(result.selected) == 6
    assert "at least 10 discoveries" in strict.summary() and "filtered again" in strict.summary()
    assert "x0" in strict.summary() and "0.167" in strict.summary() and "--fdr 0.1" in strict.command
    assert "modified" in result.refilter(0.1, offset=0).summary()


def test_nothing_is_overwritten_unasked_and_a_failed_write_loses_nothing(make_result, tmp_path, monkeypatch):
    result = make_result()
    result.save(tmp_path)
    with pytest.raises(InputError, match="already holds"):
        result.refilter(0.1).save(tmp_path)

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full_disk)
        with pytest.raises(InputError, match="No space"):
            result.refilter(0.1).save(tmp_path, overwrite=True)
    assert load(tmp_path).fdr == 0.2 and len(list(tmp_path.iterdir())) == 3
    result.refilter(0.1).save(tmp_path, overwrite=True)
    assert json.loads((tmp_path / "result.json").read_text())["threshold"] is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "Upgrade"),
        ({"selected": ["x9"]}, "does not follow"),
        ({"draws": [[1]]}, "one W"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(make_result, tmp_path, change, message):
    path = make_result().save(tmp_path) / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        load(tmp_path)


@pytest.mark.parametrize("kind", KINDS)
def test_the_figures_show_the_stored_numbers(make_result, kind):
    result = make_result(kind=kind)
    widths = sorted(bar.get_width() for bar in result.plot_statistics().axes[0].patches)
    assert widths == sorted(result.W)
    assert len(result.plot_effects().axes) == 6
    line = result.plot_effects("x0", time=2 if kind in KINDS[3:] else None).axes[0].lines[0]
    assert list(line.get_xdata()) == result.effects[0].values
    assert len(result.plot_fit().axes[0].lines[0].get_xdata()) == 3
    assert sum(len(points.get_xdata()) for points in result.plot_diagnostics().axes[0].lines) == 10
