"""Run the replicates that a study still lacks."""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from cpf_torch._utils.checks import whole_number
from cpf_torch.errors import InputError, TrainingError
from cpf_torch.experiment import Experiment
from cpf_torch.pipeline.analysis import Analysis, run_together
from cpf_torch.result import Result
from cpf_torch.results.record import plain
from cpf_torch.results.scoring import method_name, scored
from cpf_torch.study.identity import as_begun, default_settings, identity
from cpf_torch.study.store import SETTINGS, Cell
from cpf_torch.tables.names import Name


def run_study(
    configs: dict[str, dict[str, Any]],
    folder: Path,
    *,
    replicates: int,
    workers: int = 1,
    worker: int = 0,
    memory_gb: float = 4.0,
    retry_failed: bool = False,
) -> None:
    """Run one worker's share of each named configuration. Replicate r has the seed `seed + r`."""
    for name, value, least in (("replicates", replicates, 1), ("workers", workers, 1), ("worker", worker, 0)):
        whole_number(name, value, least)
    if worker >= workers:
        raise InputError(f"worker must be from 0 to workers - 1, but is {worker} with workers={workers}.")
    plan: list[tuple[Experiment, Cell, int, list[int]]] = []
    for place, (name, config) in enumerate(configs.items()):
        if (folder / name / SETTINGS).exists():
            config = as_begun(config, Cell(folder / name).settings())
        experiment = Experiment(config, in_study=True)
        settings = identity(experiment)
        cell = _cell_for(settings, folder, name)
        if any(cell.name == planned.name for _, planned, *_ in plan):  # two points with the same settings
            continue
        if not cell.folder.exists():  # a mistaken setting must not claim the folder
            _analysis(experiment, cell, 0)
        cell.claim(settings, default_settings())
        share = [r for r in range(replicates) if (place * replicates + r) % workers == worker]
        plan.append((experiment, cell, len(share), [r for r in share if not cell.is_done(r, retry_failed)]))
    total, left = sum(size for _, _, size, _ in plan), sum(len(missing) for *_, missing in plan)
    # With no smoothing, the time left comes from the mean rate: a stack's replicates finish in bursts.
    interval = 0.5 if sys.stderr.isatty() else 30.0
    with tqdm(total=total, initial=total - left, unit="replicate", smoothing=0, mininterval=interval) as bar:
        for experiment, cell, _, missing in plan:
            bar.set_description(cell.name, refresh=False)
            for replicate, result, seconds in _run_cell(experiment, cell, missing, int(memory_gb * 2**30)):
                record = _record(result, experiment.config["seed"] + replicate)
                cell.write(replicate, record | {"seconds": round(seconds, 3)})
                bar.update()


def _cell_for(settings: dict[str, Any], folder: Path, name: str) -> Cell:
    """The cell of that name; or one of the same arm that has these very settings, from another grid."""
    named, arm = Cell(folder / name), name.partition(",")[0]
    if (named.folder / SETTINGS).exists():
        return named
    cells = [Cell(path.parent) for path in sorted(folder.glob(f"*/{SETTINGS}"))]
    of_arm = [cell for cell in cells if cell.name.partition(",")[0] == arm]
    return next((cell for cell in of_arm if not cell.changes(settings, default_settings())), named)


def _analysis(experiment: Experiment, cell: Cell, replicate: int) -> tuple[Analysis, list[Name] | None]:
    """A replicate's analysis, and its true columns if it is simulated."""
    data, settings = experiment.replicate(experiment.config["seed"] + replicate, cell.logs(replicate))
    analysis = Analysis(data.X, data.y, replace(settings, progress=experiment.is_network))
    return analysis, getattr(data, "truth", None)


def _run_cell(
    experiment: Experiment, cell: Cell, missing: list[int], memory: int
) -> Iterator[tuple[int, Result | Exception, float]]:
    """Each replicate's result and seconds. Those that are still in a stack share its time equally."""
    waiting = list(missing)
    while waiting:
        stack: dict[int, Analysis] = {}
        truths, seconds, size = {}, {}, 1
        while waiting and len(stack) < size:
            replicate, start = waiting.pop(0), time.perf_counter()
            try:
                stack[replicate], truths[replicate] = _analysis(experiment, cell, replicate)
            except (InputError, TrainingError) as error:
                yield replicate, error, time.perf_counter() - start
                continue
            # Half of the budget is for the covariates that each analysis keeps.
            size = stack[replicate].stack_size(memory // 2)
            seconds[replicate] = time.perf_counter() - start
        start, share = time.perf_counter(), 0.0
        for finished, (place, result) in enumerate(run_together(list(stack.values())) if stack else ()):
            replicate = list(stack)[place]
            share += (time.perf_counter() - start) / (len(stack) - finished)
            result = result if isinstance(result, Exception) else scored(result, truths[replicate])
            yield replicate, result, seconds[replicate] + share
            start = time.perf_counter()


def _record(result: Result | Exception, seed: int) -> dict[str, Any]:
    if isinstance(result, Exception):
        return {"seed": seed, "error": str(result)}
    own = {method_name(result): {"selected": result.selected}}
    tests = ("p_values", "significant", "significant_sets") if result.p_values is not None else ()
    record: dict[str, Any] = {"seed": seed, "methods": result.simulation.methods or own}
    record["truth"] = result.simulation.truth
    record |= {name: getattr(result, name) for name in ("diagnostics", "warnings", "versions")}
    record["fit"] = {name: value for name, value in result.fit.items() if name != "losses"}
    record["device"] = result.settings.device
    return plain(record | {name: getattr(result, name) for name in tests})
