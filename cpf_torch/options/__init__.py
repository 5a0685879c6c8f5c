"""Each option is declared once, as a field of a dataclass.

Its check, its flag, its Hydra key and its spelling in messages follow from that. Nothing here imports torch
until an analysis runs.
"""

from dataclasses import dataclass, field, fields
from typing import Any


@dataclass(frozen=True)
class Option:
    default: Any
    help: str | None  # of its flag. Without one it has no flag
    heading: str  # under which --help lists it
    hydra: str | None  # the group that holds its key: "" for the top level, and None if it has no key
    limits: dict[str, Any] | None  # of a number, as `whole_number` or `real_number` takes them
    flag: dict[str, Any]  # more for argparse, such as type or choices


def declare(
    default: Any,
    help: str | None = None,
    metavar: str | None = None,
    *,
    heading: str = "method",
    hydra: str | None = "",
    limits: dict[str, Any] | None = None,
    **flag: Any,
) -> Any:
    """A field that is an option.

    Its default shapes its flag: False gives --name, True gives --no-name, () takes a list, and a number or a
    word gives its type and is shown in the help.
    """
    flag |= {"metavar": metavar} if metavar else {}
    return field(default=default, metadata={"option": Option(default, help, heading, hydra, limits, flag)})


def declared(*kinds: type) -> dict[str, Option]:
    """The options of these dataclasses, by name."""
    return {each.name: each.metadata["option"] for kind in kinds for each in fields(kind)}


def among(values: dict[str, Any], kind: type) -> dict[str, Any]:
    """Those of `values` that are options of `kind`."""
    return {name: values[name] for name in declared(kind) if name in values}
