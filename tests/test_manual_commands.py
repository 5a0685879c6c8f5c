"""The commands that the manual prints run, at a small size and with the CPU for a GPU.

test_docs.py runs the `cpf` commands of the pages that need no file of the reader's own.
"""

import argparse
import gzip
import re
import runpy
import shlex
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from cpf_torch import load
from cpf_torch.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WORKERS = 2
# In place of a command's own values.
SMALLER = {"replicates": 1, "workers": WORKERS, "worker": f"range({WORKERS})", "hydra.sweeper.n_trials": 3}
PLUGINS = {"joblib": "joblib_launcher", "submitit": "submitit_launcher", "optuna": "optuna_sweeper"}


def commands(page, start):
    """The page's commands that begin so, from its blocks and its sentences, in order and as lists of words."""
    text = page.read_text("utf-8").replace("\\\n", " ")
    found = re.findall(rf"^({start}.*)|`({start}[^`]*)`", text, re.MULTILINE)
    return [shlex.split(line or quoted, comments=True) for line, quoted in found]


def hydra_commands(page):
    """Less those that only name a program, or have a placeholder for an argument."""
    found = commands(page, r"python -m cpf_torch\.")
    return [words for words in found if len(words) > 3 and not any(word.isupper() for word in words)]


def small(words):
    """The same command on this machine, in the working folder, in a second or so."""
    program, arguments = words[2], []
    for word in words[3:]:
        key, _, value = word.partition("=")
        if (
            (key == "hydra/launcher" and value == "ray")
            or ".launcher.ray." in key
            or key.endswith(".partition")
        ):
            continue  # there is no cluster: Hydra's own launcher stands in for Ray, and local jobs for Slurm's
        word = f"{key}={SMALLER[key]}" if key in SMALLER else word
        word = re.sub(r"^output_dir=/.*", f"output_dir={Path.cwd() / 'shared'}", word)
        word = re.sub(r"(?<=data\.n_samples:)\[.*?\]", "[60,80]", word)
        word = (
            word.replace("cuda", "cpu")
            .replace("submitit_slurm", "submitit_local")
            .replace("gpus_per_node=1", "gpus_per_node=0")
        )
        arguments += [word] * (not word.startswith("data.n_samples="))
    if program.endswith("figures") or "--cfg" in arguments:
        return program, arguments
    text = " ".join(arguments)
    added = (
        ["training.max_epochs=2", "check_fit=false"] if "check_fit" not in text else ["training.max_epochs=2"]
    )
    if "data.path" not in text and "figure1" not in text:
        added += ["data.n_samples=80"] * ("data.n_samples" not in text)
        added += ["data.n_features=12"] * ("data.n_features" not in text)
    if program.endswith("study") and "replicates=" not in text:
        added.append("replicates=1")
    if program.endswith("train") and "output_dir=" not in text:
        added.append("output_dir=run_" + str(len(list(Path().glob("run_*")))))
    first_flag = next(
        (place for place, word in enumerate(arguments) if word.startswith("--")), len(arguments)
    )
    return program, [*arguments[:first_flag], *added, *arguments[first_flag:]]


def run(program, arguments, monkeypatch):
    for name, plugin in PLUGINS.items():
        is_needed = any(word.startswith("hydra/") and name in word for word in arguments)
        if is_needed and not (find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{plugin}")):
            pytest.skip(f"The extra {name} is not installed")
    if "tensorboard" in " ".join(arguments):
        pytest.importorskip("tensorboard")
    monkeypatch.setattr(sys, "argv", [program, *arguments])
    runpy.run_module(program, run_name="__main__", alter_sys=True)


def check_what_it_wrote(program, arguments):
    keys = dict(word.split("=", 1) for word in arguments if "=" in word)
    if program.endswith("figures"):
        assert Path(f"{arguments[-1]}.png").read_bytes().startswith(b"\x89PNG")
    elif program.endswith("study"):
        table = pd.read_csv(Path(keys["output_dir"], "replicates.csv"))
        assert len(table) and table.error.isna().all()
    elif "hydra/sweeper" in keys:
        best = yaml.safe_load(Path(keys["output_dir"], "optimization_results.yaml").read_text())["best_value"]
        losses = [load(path).fit.validation_loss for path in Path(keys["output_dir"]).glob("*/result.json")]
        assert len(set(losses)) == 3 and best == pytest.approx(min(losses))
    elif "--cfg" not in arguments:
        assert len(load(keys["output_dir"]).W)


@pytest.fixture(autouse=True)
def readers_folder(tmp_path, monkeypatch):
    """A working folder with the example experiment, and simulated files under the names that the manual uses."""
    shutil.copytree(ROOT / "examples" / "own_experiment", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    rng = np.random.default_rng(0)
    genes = pd.DataFrame(rng.normal(size=(80, 12))).add_prefix("gene_")
    genes.assign(**{"V-9": np.exp(genes.gene_0 / 2 + rng.random(80))}).to_excel(
        "Residential-Building-Data-Set.xlsx", index=False
    )
    genes.index = pd.Index([f"s{row}" for row in range(80)], name="sample")
    genes.to_csv("fpkm.csv.gz")
    pd.DataFrame({"stage_II_IV": rng.integers(2, size=80)}, genes.index).to_csv("samples.csv")
    return genes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if hydra_commands(page) and page.name != "clusters.md"],
    ids=lambda page: page.name,
)
def test_a_pages_hydra_commands(page, monkeypatch):
    for words in hydra_commands(page):
        program, arguments = small(words)
        run(program, arguments, monkeypatch)
        check_what_it_wrote(program, arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "words", hydra_commands(ROOT / "docs" / "clusters.md"), ids=lambda words: words[4].rpartition("=")[2]
)
def test_a_clusters_command_runs_both_halves_of_figure_2(words, monkeypatch):
    program, arguments = small(words)
    run(program, [*arguments, "arms=[cox_linear]"], monkeypatch)
    table = pd.read_csv("shared/replicates.csv")
    assert table.correlation.tolist() == [0, 0.2] and table.error.isna().all()


@pytest.mark.filterwarnings("ignore")
def test_a_benchmarks_command_is_understood(monkeypatch):
    """They take hours, so each stops once it has read its arguments."""

    class Understood(Exception):
        pass

    def parse_and_stop(parser, parse=argparse.ArgumentParser.parse_args):
        raise Understood(parse(parser))

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
    monkeypatch.syspath_prepend(ROOT / "scripts" / "benchmarks")
    found = [words for page in PAGES for words in commands(page, r"python (?:scripts|experiments|examples)/")]
    assert found
    for _, script, *arguments in found:
        if re.search(
            r"parse_args|run_parts|arguments\(", (ROOT / script).read_text("utf-8")
        ) and script.startswith(("scripts/bench", "exp")):
            monkeypatch.setattr(sys, "argv", [script, *arguments])
            with pytest.raises((Understood, ModuleNotFoundError)):  # a peer may be missing
                runpy.run_path(str(ROOT / script), run_name="__main__")


@pytest.fixture
def readers_tables(readers_folder):
    rng, genes = np.random.default_rng(1), readers_folder
    for name in ("expression.tsv", "expression.tsv.gz"):
        genes.T.rename_axis("gene").to_csv(name, sep="\t")
    days = np.ceil(rng.exponential(700 * np.exp(-2 * genes.gene_0)))
    clinical = pd.DataFrame({"stage": genes.gene_1 > 0, "sample_type": "tumor", "age": rng.normal(60, 9, 80)})
    clinical.assign(days=days, dead=rng.random(80) < 0.8).to_csv("clinical.csv")
    genes.iloc[:5].join(clinical).to_csv("new_patients.csv")
    counts, people = rng.integers(3, size=(80, 12)), list(genes.index)
    height = 170 + 5 * counts[:, 0] + rng.normal(size=80)
    pd.DataFrame({"height": height}, genes.index).to_csv("traits.csv")
    fixed = {"#CHROM": 1, "POS": range(1, 13), "ID": [f"rs{j}" for j in range(12)], "REF": "A", "ALT": "G"}
    fixed |= {"QUAL": ".", "FILTER": "PASS", "INFO": ".", "FORMAT": "GT"}
    calls = pd.DataFrame(fixed | dict(zip(people, np.array(["0/0", "0/1", "1/1"])[counts], strict=True)))
    Path("cohort.vcf.gz").write_bytes(
        gzip.compress(b"##fileformat=VCFv4.2\n" + calls.to_csv(sep="\t", index=False).encode())
    )
    about = {"iid": people, "sid": fixed["ID"], "sex": 1 + rng.integers(2, size=80), "pheno": height}
    pytest.importorskip("bed_reader").to_bed("cohort.bed", counts.astype("float32"), properties=about)


@pytest.mark.slow
def test_the_commands_that_need_a_readers_tables(readers_tables):
    # The first of them saves a survival model in cpf_results, which the last predicts from.
    found = [
        words
        for page in ("wide_tables", "input")
        for words in commands(ROOT / "docs" / f"{page}.md", r"cpf \w+ [a-z]")
    ]
    for words in found:
        main(words[1:])
    assert len(list(Path().glob("cpf_results*/result.json"))) == sum(words[1] == "select" for words in found)
    assert len(pd.read_csv("predictions.csv")) == 5
