"""The same W at another target, with everything that depends on the target brought up to date."""

import re
import shlex
from dataclasses import replace
from typing import Any, TypeVar

from cpf_torch.filter import check_target
from cpf_torch.findings import Findings

AnyFindings = TypeVar("AnyFindings", bound=Findings)


def _without(words: list[str], pattern: str, flags: tuple[str, ...] = ()) -> list[str]:
    """`words` less those that match `pattern`, and less `flags` with the value that follows each."""
    pairs = zip(["", *words], words, strict=False)
    return [word for before, word in pairs if not ({before, word} & {*flags} or re.match(pattern, word))]


def _command(command: str, fdr: float, offset: int) -> str:
    if command.startswith("cpf "):
        words = _without(shlex.split(command), r"--(fdr|offset)=", ("--fdr", "--offset"))
        return shlex.join([*words, "--fdr", str(fdr), "--offset", str(offset)])
    if re.match(r"\S+ -m cpf_torch\.train\b", command):
        words = _without(shlex.split(command), r"\+*(fdr|offset)=")
        return shlex.join([*words, f"fdr={fdr}", f"offset={offset}"])
    call = re.sub(r"\.refilter\([^()]*\)$", "", command)
    return f"{call}.refilter({fdr}, offset={offset})"


def _scores(findings: Findings, truth: list | None) -> dict[str, float]:
    """Power and false discovery proportion. A group is true if any of its members is."""
    if truth is None:
        return {}
    true = set(truth)
    true_groups = {feature.group for feature in findings.features if feature.name in true}
    hits = [not true.isdisjoint(members) for members in findings.selected_groups]
    return {"power": sum(hits) / max(1, len(true_groups)), "fdp": hits.count(False) / max(1, len(hits))}


def _simulation(findings: Findings) -> dict[str, Any]:
    simulation, methods = findings.simulation, {}
    truth, lasso = simulation.get("truth"), simulation.get("lcd")
    for name in simulation.get("methods", {}):
        draws = [lasso] if name.startswith("LCD") and lasso else findings.draws
        method = replace(findings, draws=draws, offset=int(name.endswith("+")))
        methods[name] = {**_scores(method, truth), "selected": method.selected}
    headline = _scores(replace(findings, offset=1), truth)
    return {**simulation, **headline, **({"methods": methods} if methods else {})}


def retarget(findings: AnyFindings, fdr: float, offset: int) -> AnyFindings:
    check_target(fdr, offset)
    fdr, offset, settings = float(fdr), int(offset), dict(findings.settings)
    first = settings.pop("refiltered_from", {"fdr": findings.fdr, "offset": findings.offset})
    if first != {"fdr": fdr, "offset": offset}:
        settings["refiltered_from"] = first
    command = findings.command and _command(findings.command, fdr, offset)
    moved = replace(findings, fdr=fdr, offset=offset, settings=settings, command=command)
    return replace(moved, simulation=_simulation(moved))
