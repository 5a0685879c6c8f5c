"""Every module of the benchmarks imports, so that a name which leaves the package is missed at once."""

import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "scripts" / "benchmarks"
PEERS = {"captum", "hidimstat", "knockpy", "sklearn", "statsmodels"}
MODULES = sorted(path.relative_to(FOLDER).as_posix() for path in FOLDER.rglob("[a-z]*.py"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("module", MODULES)
def test_a_benchmark_imports(module, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    try:
        runpy.run_path(str(FOLDER / module))
    except ModuleNotFoundError as error:
        if error.name.partition(".")[0] not in PEERS:
            raise
        pytest.skip(f"{error.name} is not installed")
