"""Frequency weights, stacked imputations, and strata and clusters that take several columns."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import cpf_torch
from cpf_torch import Counts, InputError, KnockoffSelector, Survival, select
from cpf_torch.cli import main
from cpf_torch.cli.parser import parse
from cpf_torch.experiment import Experiment
from cpf_torch.pipeline.problem import prepare
from cpf_torch.pipeline.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::cpf_torch.AnalysisWarning")
N = 120
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 4)).round(2)).add_prefix("x")
Y = pd.Series(2 * X.x0 + RNG.normal(size=N), name="y")
TIME, COUNT = RNG.exponential(np.exp(-X.x0.to_numpy())), RNG.integers(0, 4, N)
LABELS = pd.DataFrame({"site": RNG.choice(list("ABC"), N), "sex": RNG.integers(1, 3, N)})


def prepared(table, y, **options):
    return prepare(table, y, Settings(**options), log_skewed=False)


@pytest.mark.parametrize(
    "make",
    [
        lambda rows: Y.mask(X.x1 > 1.5).iloc[rows].reset_index(drop=True),
        lambda rows: Survival(TIME[rows], np.ones(len(rows)), strata=LABELS.site.to_numpy()[rows]),
        lambda rows: Counts(np.floor(1 / TIME[rows]), np.exp(X.x1.to_numpy())[rows]),
    ],
)
def test_frequencies_give_every_result_of_the_repeated_rows(make):
    rows = np.repeat(np.arange(N), COUNT)
    short = select(X.assign(n=COUNT), make(np.arange(N)), frequency="n", keep=True)
    long = select(X.iloc[rows].reset_index(drop=True), make(rows), cluster=False, keep=True)
    pd.testing.assert_frame_equal(short.table.query("feature != 'n'"), long.table, check_dtype=False)
    pd.testing.assert_frame_equal(short.effect_sizes, long.effect_sizes)
    pd.testing.assert_frame_equal(short.knockoffs.drop(columns="n"), long.knockoffs)
    assert short.fit == long.fit
    assert short.outcome == long.outcome | {"design": long.outcome.design | {"frequency": {"column": "n"}}}


def test_frequencies_go_with_clusters_and_weights_and_are_no_clusters_themselves():
    table, count = X.assign(patient_id=np.arange(N)), COUNT + 1
    assert not prepared(table, Y, frequency=count).outcome.design_parts
    assert (
        prepared(table.assign(patient_id=np.arange(N) // 2), Y, frequency=count).outcome.n_clusters == N / 2
    )
    outcome = prepared(X, Y, frequency=count, cluster=np.arange(N) // 3, weights=1 + X.x1.abs()).outcome
    assert outcome.clusters.tolist() == np.repeat(np.arange(N) // 3, count).tolist()
    assert len(outcome.weights) == count.sum()
    assert KnockoffSelector(method="crt").fit(X, Y, frequency=count).result_.outcome.rows == count.sum()


@pytest.mark.parametrize(
    ("value", "message"),
    [(-1, "negative in row 3"), (1.5, "fractional"), (np.nan, "missing"), (1e9, "too many")],
)
def test_a_bad_frequency_is_named(value, message):
    with pytest.raises(InputError, match=message):
        select(X, Y, frequency=np.where(np.arange(N) == 2, value, 1))


def test_weights_that_look_like_counts_get_a_warning():
    cells = pd.DataFrame(list(np.ndindex(2, 3, 4, 2)), columns=list("abcy"))
    whole = np.random.default_rng(1).integers(1, 50, N)

    def is_warned(table, y, weights):
        return any("frequency=" in each for each in prepared(table, y, weights=weights).warnings)

    assert is_warned(cells[list("abc")], cells.y, whole[:48])
    assert is_warned(X.assign(Freq=whole), Y, "Freq")
    assert not is_warned(X, Y, whole) and not is_warned(cells[list("abc")], cells.y, whole[:48] + 0.5)


def stacked(name, identifier=None, first=1):
    rng, copies = np.random.default_rng(1), []
    for number in range(first, 4):
        filled = X.x1.mask(np.arange(N) % 5 == 0, rng.normal(size=N) if number else np.nan)
        copies.append(
            X.assign(x1=filled, y=Y, **{name: number}, **{identifier: range(N)} if identifier else {})
        )
    return pd.concat(copies, ignore_index=True)


@pytest.mark.parametrize(
    "table",
    [
        stacked(".imp", ".id", 0).sample(frac=1, random_state=0),
        stacked("Imputation_", first=0),
        stacked("_Imputation_"),
        stacked("_mi_m", "_mi_id", 0),
        stacked("imp"),
    ],
)
def test_the_copies_of_stacked_imputations_are_clustered(table):
    problem = prepared(table.drop(columns="y"), table.y)
    assert len(problem.outcome) == 3 * N and problem.outcome.n_clusters == N
    assert pd.Series(problem.outcome.numbers()).groupby(problem.outcome.clusters.numpy()).nunique().max() == 1
    assert [column.name for column in problem.covariates.columns] == list(X)
    assert any("stacks 3 imputations" in each for each in problem.warnings)


def test_named_clusters_gain_the_copies_of_their_rows():
    table = stacked("_Imputation_")
    assert (
        prepared(table.drop(columns="y"), table.y, cluster=np.arange(3 * N) // 2).outcome.n_clusters == N / 2
    )


@pytest.mark.parametrize(
    "table",
    [
        stacked("Imputation_").sample(frac=1, random_state=0),
        stacked("_mi_m", "_mi_id", 0).query("_mi_m == 0 or _mi_id < 30"),
    ],
)
def test_copies_that_cannot_be_matched_stop_the_run(table):
    with pytest.raises(InputError, match="stacks 3 imputations"):
        prepared(table.drop(columns="y"), table.y)
    assert "false discoveries" in prepared(table.drop(columns="y"), table.y, cluster=False).warnings[0]


def test_other_columns_of_such_a_name_are_features():
    assert not prepared(X.assign(imp=np.arange(N) % 2), Y).outcome.design_parts
    assert not prepared(X.assign(Imputation_=1), Y).outcome.design_parts


def test_several_columns_give_a_label_for_each_combination():
    table = X.join(LABELS)
    for given in (["site", "sex"], LABELS):
        problem = prepared(table, Y, cluster=given)
        assert problem.outcome.n_clusters == 6 and len(problem.covariates.columns) == 4
    result = select(table, Survival(TIME, np.ones(N), strata=LABELS), method="crt")
    joined = select(
        X, Survival(TIME, np.ones(N), strata=(one := LABELS.site + LABELS.sex.astype(str))), method="crt"
    )
    np.testing.assert_allclose(
        result.predict(table.astype({"sex": float}), 0.1), joined.predict(X, 0.1, strata=one)
    )
    with pytest.raises(InputError, match="missing in row 1"):
        Survival(TIME, np.ones(N), strata=LABELS.assign(sex=LABELS.sex.shift()))


@pytest.mark.parametrize(
    ("words", "strata", "cluster"),
    [
        ("--strata a t.csv", "a", None),
        ("--cluster a t.csv --strata b c", ["b", "c"], "a"),
        ("--strata a t.csv --strata b", ["a", "b"], None),
        ("t.csv --cluster a --cluster b c", None, ["a", "b", "c"]),
        ("--no-cluster t.csv", None, False),
    ],
)
def test_the_flags_add_up_and_leave_the_file(words, strata, cluster):
    options = parse(["select", *words.split()])
    assert (options.file, options.strata, options.cluster) == ("t.csv", strata, cluster)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path, stop = tmp_path_factory.mktemp("table") / "t.csv", TIME.reshape(-1, 3).cumsum(1)
    table = X.join(LABELS).assign(
        n=COUNT, years=1 + COUNT, events=np.floor(1 / TIME), patient=np.arange(N) // 3
    )
    table = table.assign(
        stop=stop.ravel(), start=np.pad(stop[:, :-1], ((0, 0), (1, 0))).ravel(), ill=1 * (Y > 0)
    )
    table.to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    ("keys", "summary", "predicted"),
    [
        ({"outcome": "events", "at_risk": "years", "frequency": "n"}, "counts", "rate"),
        ({"outcome": "n", "outcome_type": "ordinal"}, "ordinal (0", "P(3)"),
        ({"outcome": "site", "levels": list("CAB")}, "ordinal (C", "P(B)"),
        (
            {"outcome": "ill", "positive": "0", "strata": ["site", "sex"]},
            "binary in 6 matched sets (1",
            "relative odds(0)",
        ),
        (
            {
                "time": "stop",
                "event": "ill",
                "entry": "start",
                "recurrent": True,
                "cluster": ["patient"],
                "strata": ["site", "sex"],
            },
            "recurrent",
            "events(",
        ),
    ],
)
def test_the_command_line_and_hydra_take_each_option(keys, summary, predicted, file, tmp_path, capsys):
    flags = " ".join(
        f"--{key.replace('_', '-')} {'' if value is True else ' '.join(np.atleast_1d(value))}"
        for key, value in keys.items()
    )
    main(shlex.split(f"select {file} {flags} --method crt --out {tmp_path}"))
    result = cpf_torch.load(tmp_path)
    assert result.outcome.summary.startswith(summary)
    capsys.readouterr()
    main(["predict", str(tmp_path), str(file)])
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).columns[-1].startswith(predicted)

    with initialize_config_module("cpf_torch.configs", version_base=None):
        config = OmegaConf.to_container(compose("config", ["data=table", f"data.path={file}"]), resolve=True)
    data, settings = Experiment(config | {"data": config["data"] | keys}).replicate(0)
    assert prepare(data.X, data.y, settings, log_skewed=False).outcome.summary() == result.outcome.summary


def test_dropping_the_number_of_the_imputation_does_not_hide_the_copies(tmp_path):
    stacked("Imputation_").to_csv(path := tmp_path / "t.csv", index=False)
    main(shlex.split(f"select {path} --outcome y --drop Imputation_ --method crt --out {tmp_path}"))
    assert cpf_torch.load(tmp_path).outcome.design.cluster.count == N
