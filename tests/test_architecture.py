import ast
import subprocess
import sys
from pathlib import Path

import pytest

import cpf_torch

PACKAGE = Path(cpf_torch.__file__).parent
# A part may import from earlier layers only.
LAYERS = [
    "spelling",
    "version errors progress files",
    "devices modes",
    "cells checks filter estimates",
    "outcomes findings",
    "data knockoffs models statistics report",
    "significance final_model scoring",
    "result process",
    "pipeline",
    "calibration selector console experiment doctor",
    "cli train study",
    "__main__ __init__ configs",
]


def test_imports_point_one_way():
    layer = {part: place for place, parts in enumerate(LAYERS) for part in parts.split()}
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cpf_torch."):
                other = node.module.split(".")[1]
                if other != own and layer[other] >= layer[own]:
                    wrong.append(f"{path.name} imports {node.module}")
    assert wrong == []


@pytest.mark.slow
def test_importing_every_public_name_writes_nothing(tmp_path):
    environment = {"HOME": str(tmp_path), "TMPDIR": str(tmp_path), "PYTHONPATH": str(PACKAGE.parent)}
    subprocess.run(
        [sys.executable, "-c", "from cpf_torch import *"], cwd=tmp_path, env=environment, check=True
    )
    # Lightning's own imports make caches for matplotlib and for torch's compiler.
    assert [path for path in tmp_path.rglob("*") if path.is_file() and "matplotlib" not in path.parts] == []
