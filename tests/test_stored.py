"""Files written by format version 1 keep opening. Never regenerate them."""

import json
from pathlib import Path

import pytest
import torch

from cpf_torch import models
from cpf_torch.study.summary import replicate_table

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("name", models.__all__)
def test_a_checkpoint_predicts_as_it_did(name):
    model = getattr(models, name).load_from_checkpoint(STORED / f"{name}_v1.ckpt")
    expected = json.loads((STORED / "predictions_v1.json").read_text())[name]
    torch.testing.assert_close(model.predict(torch.eye(3)).float(), torch.tensor(expected))


def test_a_study_opens():
    (row,) = replicate_table(STORED / "study_v1").to_dict("records")
    assert (row["experiment"], row["LCD+ power"], row["best_epoch"]) == ("cox_linear", 1, 3)


def test_modules_that_release_0_2_0_pickled_whole_predict_as_they_did():
    stored = torch.load(STORED / "modules_v1.pt", weights_only=False)
    assert {type(model).__name__ for model, _ in stored} == {"SparseNet", "DeepSurv", "DeepHit", "MLP"}
    for model, expected in stored:
        torch.testing.assert_close(model.predict(torch.eye(4)), expected)
