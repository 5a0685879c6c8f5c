"""Keys that nothing reads. Hydra accepts any key that comes with a + or from an experiment's file."""

import re
from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches
from functools import cache
from importlib.resources import files
from typing import Any

from omegaconf import DictConfig, OmegaConf

from cpf_torch.errors import InputError
from cpf_torch.experiment.simulation import is_simulated
from cpf_torch.experiment.targets import has_target
from cpf_torch.options import declared
from cpf_torch.pipeline.settings import StudySettings

SIMILARITY = 0.75  # of difflib. One slip in a word of four letters reaches it


def packaged(name: str) -> dict[str, Any]:
    """One of our own config files, such as "data/table", without its defaults list or Hydra's settings."""
    content: Any = OmegaConf.to_container(_parsed(name))
    return {key: value for key, value in content.items() if key not in ("defaults", "hydra")}


@cache
def _parsed(name: str) -> Any:
    return OmegaConf.create(files("cpf_torch.configs").joinpath(f"{name}.yaml").read_text("utf-8"))


def check_keys(composed: DictConfig, required: Collection[str] = ()) -> list[str]:
    """Refuse a key that is mistyped or misplaced, or that is unknown and among `required`.

    Any other unknown key may be the user's own note, so it gets a warning, which is returned. A key that another
    refers to by ${...} is in use.
    """
    config: Any = OmegaConf.to_container(composed)
    referred_to = set(re.findall(r"\$\{(?:oc\.select:)?\.*([\w.]+)", repr(config)))
    known, warnings = _known_keys(config), []
    for key in _unknown_keys(config, known):
        if any(f"{name}.".startswith(f"{key}.") for name in referred_to):
            continue
        meant = _likeliest(key, known)
        said = f"{key} is not a key of the configuration"
        if meant or "." in key or any(name.partition(".")[0] == key for name in required):
            advice = f"Did you mean {meant}?" if meant else "--cfg job prints the keys."
            raise InputError(f"{said}. {advice}")
        warnings.append(f"{said}, and has no effect. --cfg job prints the keys.")
    return warnings


def _known_keys(config: Mapping[str, Any]) -> dict[str, set[str]]:
    """The keys of the top level, under "", and those of each group that takes a fixed set of them."""
    base = packaged("config")
    known = {"": {*base, "data", "trainer", "logger", "callbacks"}}
    known |= {group: set(base[group]) for group in ("cpf", "training")}
    data = config["data"]
    if isinstance(data, Mapping) and not has_target(data):
        known["data"] = set(packaged("data/simulation" if is_simulated(data) else "data/table"))
    for name, option in declared(StudySettings).items():
        if option.hydra in ("", "cpf"):
            known[option.hydra].add(name)
    return known


def _unknown_keys(config: Mapping[str, Any], known: dict[str, set[str]]) -> Iterator[str]:
    for group, names in known.items():
        entries = config.get(group) if group else config
        if isinstance(entries, Mapping):
            yield from (f"{group}.{name}".lstrip(".") for name in entries if name not in names)


def _likeliest(key: str, known: dict[str, set[str]]) -> str | None:
    """The known key whose last word is most like this one's."""
    groups = {
        "network": set(packaged("config")["network"]),
        "trainer": set(packaged("trainer/default")),
    } | known
    group, _, word = key.rpartition(".")
    order = sorted(groups, key=lambda each: each == group)  # its own group is last, and so wins a tie
    by_word = {name: f"{each}.{name}".lstrip(".") for each in order for name in groups[each]}
    return next((by_word[name] for name in get_close_matches(word, by_word, 1, SIMILARITY)), None)
