"""The same W and p-values at another target, with the command that repeats the run brought up to date."""

import re
import shlex
from collections.abc import Collection
from dataclasses import replace
from itertools import chain

from cpf_torch._utils.spelling import option
from cpf_torch.errors import InputError
from cpf_torch.results.circumstances import UsedSettings
from cpf_torch.results.findings import AnyFindings, Findings
from cpf_torch.statistics.filter import check_method, check_target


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
    if method == "crt" and findings.tests is None:
        raise InputError(
            f"{option('method', 'crt')} selects by p-values, and this result has none: they were off, or an "
            "earlier release saved it. Run the analysis again."
        )
    if method == "knockoffs" and not findings.draws:
        way_out = f"Run the analysis again with {option('method', 'knockoffs')}."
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
