"""Checkpoints of format version 2, of models that were fitted with a design. Never regenerate them."""

import json
from pathlib import Path

import pytest
import torch

from cpf_torch import InputError, models

STORED = Path(__file__).parents[1] / "stored"
EXPECTED = json.loads((STORED / "predictions_v2.json").read_text())


@pytest.mark.parametrize("name", models.__all__)
def test_a_checkpoint_predicts_as_it_did(name):
    model = getattr(models, name).load_from_checkpoint(STORED / f"{name}_v2.ckpt")
    torch.testing.assert_close(model.predict(torch.eye(3)).float(), torch.tensor(EXPECTED[name]))


def test_deepsurv_keeps_the_baseline_of_each_stratum():
    model = models.DeepSurv.load_from_checkpoint(STORED / "DeepSurv_v2.ckpt")
    survival = model.predict(torch.eye(3), strata=[0, 1, 1])
    torch.testing.assert_close(survival, torch.tensor(EXPECTED["DeepSurv by stratum"]))
    with pytest.raises(InputError, match="strata holds 2"):
        model.predict(torch.eye(3), strata=[0, 1, 2])


def test_a_newer_format_is_refused(tmp_path):
    torch.save(torch.load(STORED / "MLP_v2.ckpt") | {"cpf_torch_format_version": 4}, tmp_path / "a.ckpt")
    with pytest.raises(InputError, match="format version 4"):
        models.MLP.load_from_checkpoint(tmp_path / "a.ckpt")
