"""A study's grid: every combination of the values of some configuration keys."""

import hashlib
import json
import re
from collections.abc import Mapping
from itertools import product
from typing import Any

from cpf_torch.errors import InputError

EXAMPLE = "'grid={data.n_samples:[500,2000],model:[mlp,sparse]}'"
LONGEST_LABEL = 120  # characters. With the arm's name, that stays under a file system's 255


def flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted keys."""
    found: dict[str, Any] = {}
    for key, value in settings.items():
        found |= flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return found


def grid_points(grid: Any) -> list[dict[str, Any]]:
    """Each combination, as a value for each dotted key. No grid is one point with no keys."""
    if not isinstance(grid, Mapping | None):
        raise InputError(f"grid must give a list of values for each key, as in {EXAMPLE}, not {grid!r}.")
    # Sorted, so that the order in which the keys were typed names no other folders.
    axes = dict(sorted(flat(grid or {}).items()))
    for key, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"grid: {key} needs a list of values, as in {EXAMPLE}, not {values!r}.")
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def as_typed(value: Any) -> str:
    """A value in the grammar of Hydra's command line."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{as_typed(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(as_typed, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"[A-Za-z_][\w.]*", value, re.ASCII) and value.lower() not in (
        "null",
        "true",
        "false",
        "inf",
        "nan",
    ):
        return value
    # A backslash is special only before a quotation mark.
    return "'" + re.sub(r"(\\*)('|\Z)", lambda found: 2 * found[1] + "\\'" * len(found[2]), value) + "'"


def folder_suffix(point: Mapping[str, Any]) -> str:
    """What a point adds to its arm's folder name: ",key=value" for each key."""
    label = "".join(f",{key}={as_typed(value)}" for key, value in point.items())
    # Lower case, since some file systems would take two names that differ in case for one.
    safe = re.sub(r"[^a-z0-9_.,=+-]+", "_", label.lower())[:LONGEST_LABEL]
    return safe if safe == label else f"{safe.rstrip('_')}_{hashlib.sha256(label.encode()).hexdigest()[:8]}"
