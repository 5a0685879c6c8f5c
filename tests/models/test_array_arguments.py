"""A subclass that saves arrays among its hyperparameters."""

import io

import lightning
import numpy as np
import torch

from cpf_torch.models import MLP


class Masked(MLP):
    def __init__(self, mask, names=None, gains=()):
        super().__init__(len(mask), [3], seed=0)
        self.save_hyperparameters()
        self.register_buffer("mask", torch.from_numpy(mask))


def test_they_load_under_weights_only_as_the_arrays_they_were(tmp_path):
    given = {"mask": np.array([1, 0, 2], dtype=np.float32), "names": np.array([["a", "bc"]])}
    model, path = Masked(**given, gains=[np.float64(2), np.arange(2)]), tmp_path / "a.ckpt"
    trainer = lightning.Trainer(logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.strategy.connect(model)
    trainer.save_checkpoint(path, weights_only=True)
    for source in (path, io.BytesIO(path.read_bytes())):
        loaded = Masked.load_from_checkpoint(source, weights_only=True)
        for name, array in given.items():
            np.testing.assert_array_equal(loaded.hparams[name], array, strict=True)
        assert loaded.hparams["gains"] == [2, [0, 1]]
    assert Masked.load_from_checkpoint(path, names="other").hparams["names"] == "other"
    assert isinstance(model.hparams["mask"], np.ndarray)
