"""The same W and p-values at another target, with the command that repeats the run brought up to date."""

import re
import shlex
from collections.abc import Collection
from dataclasses import replace
from itertools import chain

from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.results.circumstances import Target, UsedSettings
from cpf_torch.results.findings import AnyFindings, Findings
from cpf_torch.statistics.filter import check_method, check_target
from cpf_torch.tables.names import Name


def _without(words: list[str], pattern: str, flags: Collection[str] = ()) -> list[str]:
    """`words` less those that match `pattern`, and less `flags` with the value that follows each."""
    pairs = zip(["", *words], words, strict=False)
    return [word for before, word in pairs if not ({before, word} & {*flags} or re.match(pattern, word))]


def _command(command: str, target: dict[str, object]) -> str:
    """`command` with the options in `target` in place of any that it had."""
    names = "|".join(target)
    if command.startswith("cpf "):
        flags = {f"--{name}": str(value) for name, value in target.items()}
        words = _without(shlex.split(command), rf"--({names})=", flags)
        return shlex.join([*words, *chain.from_iterable(flags.items())])
    if re.match(r"\S+ -m cpf_torch\.train\b", command):
        words = _without(shlex.split(command), rf"\+*({names})=")
        return shlex.join([*words, *(f"{name}={value}" for name, value in target.items())])
    call = re.sub(r"\.refilter\([^()]*\)$", "", command)
    others = [f"{name}={value!r}" for name, value in target.items() if name != "fdr"]
    return f"{call}.refilter({target['fdr']}, {', '.join(others)})"


def _check_stored(findings: Findings, method: str) -> None:
    if method != "knockoffs" and findings.tests is None:
        raise InputError(
            f"{option('method', method)} selects by p-values, and this result has none: they were off, or an "
            "earlier release saved it. Run the analysis again."
        )
    if method != "crt" and not findings.draws:
        way_out = f"Run the analysis again with {option('method', method)}."
        raise InputError(f"This result has no W, since no knockoffs were drawn. {way_out}")


def retarget(findings: AnyFindings, fdr: float, offset: int, method: str | None = None) -> AnyFindings:
    """`findings` at another target. Its settings remember the first one, for the warning that it then gets."""
    method = findings.method if method is None else method
    check_target(fdr, offset)
    check_method(method, offset)
    _check_stored(findings, method)
    settings = dict(findings.settings)
    first = settings.pop("refiltered_from", {"fdr": findings.fdr, "offset": findings.offset})
    first = {"method": findings.method} | first
    target: dict[str, object] = {"fdr": float(fdr), "offset": int(offset)}
    if first["method"] == method == findings.method:
        del first["method"]  # it is named only where it has changed
    else:
        settings["method"] = target["method"] = method
    if first != target:
        settings["refiltered_from"] = first
    command = findings.command and _command(findings.command, target)
    used = UsedSettings.of(settings)
    return replace(findings, fdr=float(fdr), offset=int(offset), settings=used, command=command)


def first_choice(findings: Findings) -> Target | None:
    """The target and the method of the run, if the present ones may have been chosen by looking at its results.

    Moving to the combined list alone is no such choice: it holds the knockoff list whatever the results are.
    """
    first = findings.settings.refiltered_from
    is_same_target = (first.fdr, first.offset) == (findings.fdr, findings.offset)
    return None if not first or (is_same_target and findings.method == "combined") else first


def combined_additions(findings: Findings) -> list[list[Name]]:
    """The groups that the combined list holds beyond the knockoff list. It needs both W and the p-values."""
    listed, combined = (
        replace(findings, settings=findings.settings | {"method": method}).selected_groups
        for method in ("knockoffs", "combined")
    )
    leaders = {members[0] for members in listed}
    return [members for members in combined if members[0] not in leaders]
