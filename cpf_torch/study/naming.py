"""What ran in a study, by name."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cpf_torch.experiment.keys import packaged
from cpf_torch.simulation.simulate import ARMS
from cpf_torch.study.grid import flat

NO_MODEL = "none"
OF_A_NETWORK = ("model", "gates", "network", "training", "trainer", "callbacks", "warm_start")  # the keys
MODELS = {"sparse": "SparseNet", "mlp": "MLP", "deepsurv": "DeepSurv", "deephit": "DeepHit"}


def _name(node: Any) -> str:
    return node["_target_"] if isinstance(node, Mapping) else node


def what_ran(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A cell's `model` and `statistic`, and whether the model is the network that the paper gives its arm."""
    if settings.get("method") == "crt":  # it has no knockoff statistic, and its tests rest on SparseNet
        return {"model": "sparse", "statistic": "crt", "papers_network": False}
    statistic = _name(settings["statistic"])
    model = _name(settings["model"]) if statistic == "cpf" else NO_MODEL
    is_papers = model != NO_MODEL and _has_papers_network(settings)
    return {"model": model, "statistic": statistic, "papers_network": is_papers}


def _has_papers_network(settings: Mapping[str, Any]) -> bool:
    if (arm := settings["data"].get("arm")) not in ARMS:
        return False
    papers = flat(packaged("config")) | flat(packaged(f"experiment/{arm}"))
    # A key that the cell lacks is younger than the cell.
    own = flat({key: settings[key] for key in OF_A_NETWORK if key in settings})
    return all(value == papers.get(key) for key, value in own.items())


def model_title(model: str) -> str:
    return MODELS.get(model, model.rpartition(".")[2])


def study_title(replicates: pd.DataFrame) -> str:
    """Such as "The paper's networks", "SparseNet" or "Ridge"."""
    if "papers_network" in replicates:
        is_papers = replicates["papers_network"].all()
    else:  # an earlier release's table has the model's name alone
        pairs = set(zip(replicates["experiment"], replicates["model"], strict=True))
        is_papers = all(
            arm in ARMS and packaged(f"experiment/{arm}")["model"] == model for arm, model in pairs
        )
    if is_papers:
        return "The paper's networks"
    statistics = replicates.get("statistic", replicates["model"])
    names = [
        f"The statistic {statistic.rpartition('.')[2]}" if model == NO_MODEL else model_title(model)
        for model, statistic in zip(replicates["model"], statistics, strict=True)
    ]
    return ", ".join(dict.fromkeys(names))
