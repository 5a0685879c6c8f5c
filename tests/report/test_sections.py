import copy
import json
import pickle
from dataclasses import FrozenInstanceError, dataclass, field, replace

import pytest

from cpf_torch import Result, load
from cpf_torch.results.circumstances import HeldOutFit
from cpf_torch.results.record import _read, to_json


def test_a_section_is_the_dict_that_it_was_given(make_result):
    given = {"rows": 9, "model": {"mse": 1.0}}
    fit = replace(make_result(), fit=given).fit
    assert (fit.rows, fit.model, fit.lasso) == (9, {"mse": 1.0}, {})
    assert fit == given == dict(fit) == json.loads(json.dumps(fit)) == copy.deepcopy(fit)
    assert "lasso" not in fit and fit.get("lasso") is None and not HeldOutFit()
    assert (fit | {"rows": 3}).rows == 3 and ({"x": 1} | fit) == {"x": 1, **given} and fit["rows"] == 9
    with pytest.raises(FrozenInstanceError):
        fit.rows = 1


def test_unknown_keys_survive_and_absent_ones_stay_absent(make_result, tmp_path):
    outcome = {"name": "y", "later": [1], "design": {"strata": {"count": 3, "later": None}}}
    make_result(outcome=outcome).save(tmp_path)
    again = load(tmp_path)
    assert again.outcome.design.strata.count == 3 and not again.outcome.design.cluster
    assert json.loads(to_json(again))["outcome"] == outcome


def test_a_stored_record_may_lack_only_an_optional_field():
    @dataclass
    class Grown:
        old: float = 0.0
        new: list[int] = field(default_factory=list, metadata={"optional": True})

    assert _read({"old": 1}, Grown, "grown") == Grown(1, [])
    with pytest.raises(KeyError, match="old"):
        _read({"new": []}, Grown, "grown")


def test_a_pickle_with_plain_dicts_and_fewer_fields_opens(make_result):
    result, old = make_result(), object.__new__(Result)
    vars(old).update(vars(result), settings=dict(result.settings), outcome=dict(result.outcome))
    del vars(old)["importances"]
    again = pickle.loads(pickle.dumps(old))
    assert again.methods() == result.methods() and again.importances == []
