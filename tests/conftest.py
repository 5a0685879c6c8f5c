import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch

from cpf_torch.outcomes import Categorical
from cpf_torch.simulation.simulate import draw_binary, draw_continuous, draw_cox, draw_fine_gray

# pycox writes into its own folder at import unless it is given another.
os.environ.setdefault("PYCOX_DATA_DIR", tempfile.gettempdir())


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The tensors here are small, and more threads only slow them down."""
    torch.set_num_threads(1)


def draw_outcome(kind, signal, rng):
    if kind == "multiclass":
        return Categorical((np.outer(signal, [-1, 0, 1]) + rng.gumbel(size=(len(signal), 3))).argmax(1))
    draw = {"continuous": draw_continuous, "binary": draw_binary, "survival": draw_cox}
    return draw.get(kind, draw_fine_gray)(signal, rng)


@pytest.fixture(params=["continuous", "binary", "multiclass", "survival", "competing_risks"])
def make_outcome(request):
    """Draws an outcome of each kind in turn from a signal."""
    return lambda signal, seed=0: draw_outcome(request.param, signal, np.random.default_rng([seed, 1]))
