"""The manual's examples run as they are printed, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from cpf_torch import __version__
from cpf_torch.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]


def run_examples(page):
    """Run the Python blocks and the cpf commands in order. Returns what Python defined."""
    names = {}
    for language, code in re.findall(
        r"```(python|bash)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL
    ):
        if language == "python":
            exec(code, names)
        for command in re.findall(r"(?:^|&& )cpf (.*)", code, re.MULTILINE):
            main(shlex.split(command, comments=True))
    return names


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_readme():
    names = run_examples("README.md")
    assert set(names["found"]) >= set(range(10))
    selected = names["result"].selected
    assert {"bmi", "crp", "marker_7", "marker_12", "marker_21", "stage"} <= set(selected)
    assert Path("cpf_results/report.html").exists()


@pytest.mark.slow
def test_walkthrough(shared_data):
    shutil.copy(shared_data / "pbc.csv", ".")
    assert run_examples("docs/walkthrough.md")["result"].table.nlargest(2, "W").feature.tolist() == [
        "bili",
        "age",
    ]


@pytest.mark.filterwarnings("ignore")
def test_own_model():
    names = run_examples("docs/own_model.md")
    assert set(names["result"].selected) >= set(range(5)) and names["survival"].shape == (400, 2)


def test_own_statistic():
    assert set(run_examples("docs/methods.md")["result"].selected) >= set(range(6))


def test_designs():
    assert set(run_examples("docs/designs.md")["result"].selected) >= {f"x{j}" for j in range(6)}


@pytest.mark.slow
def test_effects():
    sizes = run_examples("docs/effects.md")["result"].effect_sizes
    assert set(sizes["shape"][sizes.feature == "bmi"]) == {"U-shaped"}


@pytest.mark.slow
def test_validation():
    assert run_examples("docs/validation.md")["validation"].metrics["concordance"] > 0.65


@pytest.mark.slow
def test_holdout():
    assert {"age", "bmi"} <= set(run_examples("docs/holdout.md")["result"].selected)


def test_modifiers():
    assert run_examples("docs/modifiers.md")["found"].selected == ["marker"]


def test_changelog_and_citation_name_this_version():
    assert re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[0] == __version__
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
