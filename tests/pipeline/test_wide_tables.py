import numpy as np
import pandas as pd
import pytest
import torch

import cpf_torch
from cpf_torch.models.sparse import search
from cpf_torch.models.sparse.model import SparseModel
from cpf_torch.report import figures

pytestmark = pytest.mark.filterwarnings("ignore::cpf_torch.errors.AnalysisWarning")


@pytest.mark.slow
def test_a_wide_table_with_gaps_a_category_and_twins_goes_through_every_step():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 2600))).add_prefix("g")
    X["g2599"] = X.g0 + 0.02 * rng.normal(size=200)
    effects = [f"g{j}" for j in range(300, 2400, 300)]
    y = X[effects].sum(axis=1) + 1.5 * X.g0 + 0.5 * rng.normal(size=200)
    X["site"], X["age"] = rng.choice(list("abc"), 200), rng.normal(size=200)
    X.loc[:3, ["g300", "g7"]] = np.nan
    result = cpf_torch.select(X, y, adjust="age", progress=False)
    assert result.settings["knockoffs"] == "blockwise"
    assert set(effects) <= set(result.selected)
    assert set(result.significant) == set(effects)
    assert [sorted(each) for each in result.significant_sets] == [["g0", "g2599"]]
    assert 1500 < (result.table.p_value == 1).sum() < 1620
    assert ((result.table.rows_tested == 0) & (result.table.p_value == 1)).sum() > 1500
    assert any("most promising" in notice for notice in result.notices)


def test_the_screen_of_pairs_finds_a_product_with_no_main_effects(monkeypatch):
    monkeypatch.setattr(search, "SCREEN_FROM", 100)
    monkeypatch.setattr(search, "SCREENED", 5)
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(500, 350)))
    model = SparseModel(350).fit(
        x, cpf_torch.Continuous(x[:, 3] * x[:, 340] + x[:, 220] + 0.5 * x[:, 1].flip(0))
    )
    assert model.factors[model.products.abs().argmax()].tolist() == [-1, 6, 680]
    assert model.inputs[model.curves.abs().sum((0, 2)).argmax()] == 220


def test_a_cloud_of_points_is_thinned_without_losing_those_that_stand_alone():
    heights = np.random.default_rng(0).exponential(size=50_000)
    heights[[7, 40_000]] = 30, -5
    kept = figures._thinned(list(range(50_000)), lambda row: (row, heights[row]))
    assert {7, 40_000} <= set(kept)
    assert 1000 < len(kept) < 5000
