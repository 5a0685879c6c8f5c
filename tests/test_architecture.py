import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import cpf_torch
from cpf_torch.outcomes.base import REGISTRY, Outcome

PACKAGE = Path(cpf_torch.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def imported_by(tree):
    """Our modules that a source imports, inside functions and for type checkers too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("cpf_torch."))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("cpf_torch"):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (member if member in SOURCES else node.module for member in members)


IMPORTS = {module: set(imported_by(tree)) for module, tree in SOURCES.items()}


def part_of(module):
    return f"{module}.__init__".split(".")[1]


def documented_layers():
    """The row of each part in the manual's table."""
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
    table = page.partition("| Part | Job |")[2].partition("\n\n")[0]
    rows = [re.findall(r"`(\w+)/?`", row.split("|")[1]) for row in table.strip().splitlines()]
    return {part: place for place, parts in enumerate(rows) for part in parts}


def importing(is_banned, within=""):
    return [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others
        if module.startswith(f"cpf_torch.{within}") and is_banned(module, other)
    ]


def test_the_manual_lists_every_part():
    assert set(documented_layers()) == set(map(part_of, SOURCES))


def test_imports_point_up_the_manuals_table():
    layer = documented_layers()

    def points_down(module, other):
        own, theirs = part_of(module), part_of(other)
        return own != theirs and layer[theirs] >= layer[own]

    assert importing(points_down) == []


def test_no_modules_import_each_other_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(SOURCES)  # so none imports by an old name


def test_knockoffs_know_of_no_outcome_type():
    def is_outcome(_, other):
        return part_of(other) == "outcomes" and other != "cpf_torch.outcomes.metrics"  # a classifier's AUC

    assert importing(is_outcome, within="knockoffs") == []


@pytest.mark.parametrize("part", ["significance", "final_model"])
def test_inference_reads_no_models_internals(part):
    assert importing(lambda _, other: part_of(other) == "models", within=part) == []


def test_only_outcomes_ask_which_type_an_outcome_is():
    types = {
        each.__name__ for known in REGISTRY.values() for each in known.__mro__[: known.__mro__.index(Outcome)]
    }
    checks = [
        f"{module}: {ast.unparse(node)}"
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) == "isinstance"
        and part_of(module) != "outcomes"
        if types & set(re.findall(r"\w+", ast.unparse(node.args[1])))
    ]
    assert "TimeToEvent" in types and checks == []


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name for tree in SOURCES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.slow
def test_importing_every_public_name_writes_nothing(tmp_path):
    environment = {"HOME": str(tmp_path), "TMPDIR": str(tmp_path), "PYTHONPATH": str(PACKAGE.parent)}
    subprocess.run(
        [sys.executable, "-c", "from cpf_torch import *"], cwd=tmp_path, env=environment, check=True
    )
    # Lightning's own imports make caches for matplotlib and for torch's compiler.
    assert [path for path in tmp_path.rglob("*") if path.is_file() and "matplotlib" not in path.parts] == []
