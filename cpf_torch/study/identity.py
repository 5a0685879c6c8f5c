"""What must stay the same for a study to resume."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from cpf_torch.experiment import Experiment
from cpf_torch.experiment.keys import packaged
from cpf_torch.outcomes import Outcome

EARLIER_J = 5  # the default up to release 0.3.0, which had no gates either


def identity(experiment: Experiment) -> dict[str, Any]:
    """The settings, with a table known by its contents and not by where it lies."""
    config: dict[str, Any] = experiment.config | {"p_values": experiment.settings.p_values}
    if (table := experiment.table) is None:
        return config
    parts = [table.X, *map(pd.Series, getattr(table.y, "targets", [table.y]))]
    # The columns that are named for the design count too, where they have left X.
    design = [values for role, values in table.design.items() if config["data"].get(role) and np.ndim(values)]
    design += table.y.design.loss_parts.values() if isinstance(table.y, Outcome) else ()
    parts += [pd.Series(np.asarray(values)) for values in design]
    digest = hashlib.sha256("".join(part.to_csv(index=False) for part in parts).encode()).hexdigest()
    data = {key: value for key, value in config["data"].items() if key not in ("path", "outcomes")}
    return config | {"data": data | {"source": None, "sha256": digest}}


def default_settings() -> dict[str, Any]:
    """The value of each key in a study that does not set it."""
    data = packaged("data/table") | packaged("data/simulation")
    return packaged("config") | {"data": data, "p_values": False, "gates": False}


def as_begun(config: dict[str, Any], recorded: dict[str, Any]) -> dict[str, Any]:
    """`config`, with the defaults of the release that began the study in place of those that have changed since."""
    if "gates" in recorded:
        return config
    gates, J = config.get("gates"), config["cpf"]["J"]
    return config | {"gates": bool(gates), "cpf": config["cpf"] | {"J": EARLIER_J if J is None else J}}
