"""Each script in examples/ runs, finds the features that it planted, and ends in a figure."""

import runpy
from pathlib import Path

import pytest
from matplotlib.image import imread

SCRIPTS = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(script))
    selected, truth = set(names["result"].selected), set(names["truth"])
    assert len(selected & truth) >= 0.75 * len(truth)
    assert len(selected - truth) <= len(selected) / 2
    assert imread(f"{script.stem}.png").std() > 0
