"""Which value is the event, and what the time is."""

import numpy as np
import pandas as pd
import pytest

from cpf_torch import CompetingRisks, InputError, Survival

DAYS = np.random.default_rng(1).integers(1, 900, 60)
DIED = np.arange(60) % 3 > 0
START = pd.Timestamp("2011-03-05") + pd.to_timedelta(np.arange(60) * 17, "D")
END = START + pd.to_timedelta(DAYS, "D")


@pytest.fixture
def trial(cohort):
    return cohort.drop(columns="y").assign(time=DAYS, status=DIED.astype(int))


@pytest.mark.parametrize("name", ["CNSR", "cnsr", "OS_CNSR", "PFSCNSR"])
def test_cdisc_stops_and_its_advice_gives_the_right_events(load, trial, name):
    table = trial.drop(columns="status").assign(**{name: np.where(DIED, 0, 1 + np.arange(60) % 2)})
    for flags in ("", "--censored 1", "--cause 1"):
        with pytest.raises(InputError, match=r"0 is the event.*--censored 1 2"):
            load(f"t.csv --time time --event {name} {flags}", t=table)
    assert load(f"t.csv --time time --event {name} --censored 1 2").outcome.event.tolist() == DIED.tolist()


def test_cdisc_stops_a_python_caller_unless_the_column_was_recoded(trial):
    table = trial.assign(CNSR=1 - trial.status)
    with pytest.raises(InputError, match="give censored=1") as error:
        Survival(table.time, table.CNSR)
    assert "--" not in str(error.value)
    for event in (1 - table.CNSR, table.CNSR == 0):
        outcome = Survival(table.time, event)
        assert outcome.event.tolist() == DIED.tolist()
        assert "both ways" in outcome.remarks.warnings[0]


@pytest.mark.parametrize("name", ["censored", "censorship", "OS_censor", "isCensored", "cens", "alive"])
def test_a_name_that_is_used_both_ways_warns_until_it_is_settled(load, trial, name):
    loaded = load(f"t.csv --time time --event {name}", t=trial.rename(columns={"status": name}))
    assert "--censored 1 or --censored 0" in loaded.warnings
    assert loaded.outcome.event.tolist() == DIED.tolist()
    assert load(f"t.csv --time time --event {name} --censored 0").warnings == ""


def test_competing_risks_with_no_censored_row_warn(trial):
    causes = 1 + np.arange(60) % 3
    assert "no row was taken as censored" in CompetingRisks(DAYS, causes, 2).remarks.warnings[0]
    assert CompetingRisks(DAYS, causes, 2, censored=0).remarks.warnings == []
    assert CompetingRisks(DAYS, causes - 1, 2).remarks.warnings == []


SPELLINGS = [
    *("%Y-%m-%d", "%Y%m%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y", "%d%m%Y"),
    *("%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p"),
    *("%d%b%Y:%H:%M:%S", "%Y年%m月%d日"),
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_in_any_spelling_give_the_days_between_them(load, trial, spelling):
    table = trial.drop(columns="time").assign(seen=START.strftime(spelling), last_date=END.strftime(spelling))
    loaded = load("t.csv --time last_date --origin seen --event status", t=table)
    assert loaded.y == DAYS.tolist()
    assert list(loaded.columns) == ["a", "b", "c"]
    with pytest.raises(InputError, match=r"holds dates.*--origin"):
        load("t.csv --time end --event status", t=table.rename(columns={"last_date": "end"}))


def test_typed_dates_and_a_spreadsheets_day_counts_give_the_same_days(load, trial):
    table = trial.assign(start=START, time=END, entry=START + pd.Timedelta(hours=12))
    table.to_excel("t.xlsx", index=False)
    table.to_parquet("t.parquet")
    serial = {
        name: (table[name] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
        for name in ("start", "time", "entry")
    }
    table.assign(**serial).to_csv("t.csv", index=False)
    for file in ("t.xlsx", "t.parquet", "t.csv"):
        loaded = load(f"{file} --time time --origin start --entry entry --event status")
        assert loaded.y == DAYS.tolist()
        assert loaded.outcome.entry.tolist() == [0.5] * 60
    assert "as dates would" in load("t.csv --time time --event status --drop start entry").warnings


def test_day_and_month_are_asked_for_when_no_date_tells(load, trial):
    table = trial.assign(start="01/02/2020", time=[f"{1 + k % 12:02d}/03/2021" for k in range(60)])
    with pytest.raises(InputError, match="--date-order dmy or --date-order mdy"):
        load("t.csv --time time --origin start --event status", t=table)
    assert load("t.csv --time time --origin start --event status --date-order dmy").y[:2] == [394, 395]
    assert load("t.csv --time time --origin start --event status --date-order mdy").y[:2] == [367, 398]
    digits = trial.assign(start=START.strftime("%y%m%d"), time=END.strftime("%y%m%d"))
    assert (
        load("t.csv --time time --origin start --event status --date-order ymd", t=digits).y == DAYS.tolist()
    )


@pytest.mark.parametrize("cell", ["2012-02-30", "2012-07", "ongoing"])
def test_a_cell_that_is_no_date_is_named(load, trial, cell):
    table = trial.assign(start=START.strftime("%F"), time=END.strftime("%F"))
    table.loc[4, "time"] = cell
    with pytest.raises(InputError, match=f"'{cell}'.*row 5"):
        load("t.csv --time time --origin start --event status", t=table)


def test_two_time_columns_and_the_loss_of_the_censored_rows(load, trial):
    table = trial.assign(time=np.where(DIED, DAYS.astype(str), "'--"), seen=np.where(DIED, DAYS - 1, DAYS))
    with pytest.raises(InputError, match=r"all 20 censored rows.*--time A B"):
        load("t.csv --time time --event status", t=table)
    loaded = load("--event status --time time seen t.csv")
    assert (loaded.y, loaded.warnings) == (DAYS.tolist(), "")
    assert "name it first" in load("t.csv --time seen time --event status").warnings
    table.loc[0, "time"] = "5"
    assert "19 of the 20 censored rows" in load("t.csv --time time --event status", t=table).warnings


def test_negative_times_are_counted_and_the_advice_leaves_them_out(load, trial):
    trial.loc[[3, 8], "time"] = -2
    dated = trial.assign(start=START, time=START + pd.to_timedelta(trial.time, "D"))
    for flags, table in (("", trial), ("--origin start", dated)):
        with pytest.raises(InputError, match=r"2 of 60 rows.*--where 'time>=0'"):
            load(f"t.csv --time time --event status {flags}", t=table)
        loaded = load(f"t.csv --time time --event status {flags} --where 'time>=0'")
        assert loaded.y == np.delete(DAYS, [3, 8]).tolist()


def test_a_sign_in_a_name_is_still_part_of_the_name(load, cohort):
    table = cohort.assign(**{"age>": ["yes", "no"] * 30})
    assert load("t.csv --outcome y --where 'age>=yes'", t=table).y == cohort.y[::2].tolist()
    assert load("t.csv --outcome y --where 'a<0'").y == cohort.y[cohort.a < 0].tolist()
    assert load("t.csv --outcome y --where 'a!=0.126'").y == cohort.y[1:].tolist()
