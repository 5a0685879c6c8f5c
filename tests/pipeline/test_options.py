"""Whatever repeats an option's name or default is held to its declaration."""

import inspect
from dataclasses import replace
from importlib.resources import files

import pytest
import yaml

from cpf_torch import InputError, KnockoffSelector, make_knockoffs, select
from cpf_torch.cli.parser import parse
from cpf_torch.options import among, declared
from cpf_torch.options.analysis import STATISTICS, StudyOptions
from cpf_torch.options.tables import TableOptions
from cpf_torch.pipeline.settings import Settings, StudySettings
from cpf_torch.pipeline.statistics import NAMED

DEFAULTS = {name: option.default for name, option in declared(Settings).items()}


def defaults_of(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def config(name):
    return yaml.safe_load(files("cpf_torch.configs").joinpath(name).read_text("utf-8"))


def test_the_signatures_have_the_declared_options():
    assert defaults_of(select) == DEFAULTS
    assert defaults_of(make_knockoffs).items() <= DEFAULTS.items()
    selector = defaults_of(KnockoffSelector)
    selector["seed"] = selector.pop("random_state")
    assert selector == DEFAULTS | {"progress": False}


def test_select_explains_every_option():
    assert [name for name in DEFAULTS if f"\n    {name}: " not in inspect.getdoc(select)] == []


def test_the_configuration_has_the_declared_keys():
    top = config("config.yaml")
    groups = {"": top, "cpf": top["cpf"], "data": config("data/table.yaml")}
    options = {
        name: each for name, each in declared(StudySettings, TableOptions).items() if each.hydra is not None
    }
    expected = {name: [] if each.default == () else each.default for name, each in options.items()}
    expected |= {"p_values": None, "adjust": [], "baseline": True}  # where an experiment differs on purpose
    assert {name: groups[each.hydra][name] for name, each in options.items()} == expected
    assert {*groups["cpf"], *groups["data"]} - set(options) == {"path", "source"}


def test_no_flag_changes_a_default():
    given = among(vars(parse(["select", "t.csv"])), Settings)
    assert given == {name: DEFAULTS[name] for name in given} | {"adjust": []}
    assert set(given) == {name for name, option in declared(Settings).items() if option.help}


def test_the_choices_are_those_that_exist():
    assert tuple(NAMED) == STATISTICS


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("seed", -1),
        ("draws", 1001),
        ("draws", True),
        ("n", 1.5),
        ("J", 0),
        ("delta", 0),
        ("alpha", None),
        ("test_fraction", 0.6),
    ],
)
def test_a_number_is_held_to_its_limits(name, value):
    with pytest.raises(InputError, match=f"{name} must be"):
        StudySettings(**{name: value})


def test_settings_has_no_option_of_a_study_but_still_takes_one():
    assert not DEFAULTS.keys() & declared(StudyOptions).keys() and not Settings().study.baseline
    assert Settings(baseline=True).study.baseline and replace(Settings(fdr=0.1), curves=False).fdr == 0.1
