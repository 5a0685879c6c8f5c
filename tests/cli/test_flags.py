import io
import shlex

import numpy as np
import pandas as pd
import pytest

import cpf_torch
from cpf_torch._utils.spelling import option, spelled_for
from cpf_torch.cli import main
from cpf_torch.cli.parser import build, parse


def cpf(command):
    main(shlex.split(command))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("saved"), np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(150, 3)).round(3), columns=["dose", "age", "bmi"])
    table["years"] = rng.exponential(np.exp(-1.5 * table.dose))
    table.assign(died=rng.random(150) < 0.8).to_csv(folder / "t.csv", index=False)
    cpf(f"select --event died --method crt --alpha 0.01 --out {folder} --time years {folder}/t.csv")
    return folder


def test_method_and_alpha_reach_the_analysis(saved):
    result = cpf_torch.load(saved)
    assert (result.method, result.tests.alpha, result.significant) == ("crt", 0.01, ["dose"])


def test_refilter_passes_on_the_method(saved, tmp_path):
    cpf(f"refilter {saved} --method crt --out {tmp_path}")
    assert cpf_torch.load(tmp_path).fdr == 0.2


def test_predict_equals_the_python_call_and_keeps_identifiers_as_text(saved, tmp_path, capsys):
    (new := tmp_path / "new.csv").write_text(
        "patient_id;dose;age;bmi;odd\n007;0,5;1;1;1.5\n010;-1,25;0;0;2.5\n"
    )
    cpf(f"predict {saved} {new} --times 0.5 1")
    printed = capsys.readouterr().out
    table = pd.read_csv(io.StringIO(printed), dtype={"patient_id": str})
    expected = cpf_torch.load(saved).predict(
        pd.DataFrame({"dose": [0.5, -1.25], "age": [1, 0], "bmi": [1, 0]}), [0.5, 1]
    )
    assert table.pop("patient_id").tolist() == ["007", "010"]
    pd.testing.assert_frame_equal(table, expected, rtol=1e-12)
    cpf(f"predict {saved} {new} --times 0.5 1 --out {tmp_path}/p.csv")
    assert (tmp_path / "p.csv").read_text() == printed
    with pytest.raises(SystemExit, match="2"):
        cpf(f"predict {saved} {new} --out {tmp_path}/p.csv")


def test_predict_writes_no_formula_and_warns_of_a_late_time(saved, tmp_path, capsys):
    (new := tmp_path / "new.csv").write_text("who,dose,age,bmi\n=1+1,0,0,0\n")
    cpf(f"predict {saved} {new} --id who --times 1e9")
    printed = capsys.readouterr()
    assert printed.out.splitlines()[1] == '"\'=1+1",'
    assert "Warning: Follow-up ended" in printed.err


@pytest.mark.parametrize(
    ("words", "time"),
    [
        ("--time a t.csv", ["a"]),
        ("--time a b t.csv", ["a", "b"]),
        ("t.csv --time a b", ["a", "b"]),
        ("--time a --event e t.csv", ["a"]),
    ],
)
def test_the_file_may_follow_the_time(words, time):
    options = parse(["select", *words.split()])
    assert (options.file, options.time) == ("t.csv", time)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("select --time a", "required: file"),
        ("select t.csv --outcome y --cluster a --no-cluster", "not allowed with"),
        ("select t.csv --outcome y --outcome-type continuous --strata site", "--strata cannot go with"),
        ("select t.csv --time a b c --event e", "one or two columns"),
        ("select t.csv --outcome y --outcomes-header 0", "goes with --outcomes FILE"),
        ("select t.csv --outcome y --method crt --no-p-values", "cannot go with --no-p-values"),
        ("refilter folder", "--fdr, --method or both"),
    ],
)
def test_flags_that_do_not_go_together_are_refused_before_the_file_is_read(words, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        cpf(words)
    assert message in capsys.readouterr().err


def test_doctor_fails_when_a_check_does(monkeypatch):
    monkeypatch.setattr("cpf_torch.cli.doctor.run_doctor", lambda: False)
    with pytest.raises(SystemExit, match="1"):
        cpf("doctor")


def test_an_option_is_spelled_for_its_caller():
    spellings = []
    for interface in ("python", "command", "hydra"):
        with spelled_for(interface):
            spellings.append(option("top_variance", "K"))
    assert spellings == ["top_variance=K", "--top-variance K", "data.top_variance=K"]


def two_values(action):
    if action.choices:
        return [str(choice) for choice in action.choices][:2]
    if "=" in str(action.metavar):
        return ["a=1", "b=2"]
    return ["0.125", "0.25"] if action.type not in (int, None) else ["17", "29"]


@pytest.mark.parametrize("command", build()[1])
def test_no_flag_of_any_command_drops_a_value(command, capsys):
    parser = build()[1][command]
    start = ["x" for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if not action.option_strings or action.nargs == 0 or len(values := two_values(action)) < 2:
            continue
        flag = action.option_strings[0]
        needed = ["--treatment", "t"] * (command == "modifiers" and flag != "--treatment")
        try:
            options = parser.parse_args([*start, *needed, flag, values[0], flag, values[1]])
        except SystemExit:
            assert f"{flag} was given twice" in capsys.readouterr().err
        else:
            assert len(getattr(options, action.dest)) == 2, flag
            assert isinstance(getattr(options, action.dest), list | dict), flag


def test_times_add_up_and_the_same_value_may_be_repeated():
    options = parse(["select", "t.csv", *["--times", "1", "2", "--times", "5", "--seed", "0", "--seed=0"]])
    assert (options.times, options.seed) == ([1, 2, 5], 0)


@pytest.mark.parametrize("words", ["--seed 0 --seed 1", "--time a --time b", "--outcome a --outcome=b"])
def test_a_second_value_is_refused_even_if_the_first_is_the_default(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        parse(["select", "t.csv", *words.split()])
    assert "was given twice" in capsys.readouterr().err
