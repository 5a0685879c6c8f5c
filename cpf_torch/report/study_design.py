"""A study's design in words: clusters, entry times, strata and weights."""

from typing import Any

from cpf_torch.report.text import counted, number
from cpf_torch.results.findings import Findings

FOUND_BY = {
    "identifier": ", found from the repeats of an identifier",
    "repeated rows": ", found as repeated rows",
}


def _column(part: dict[str, Any]) -> str:
    return "" if part.get("column") is None else f" ({part['column']})"


def design_facts(findings: Findings) -> dict[str, str]:
    """A short phrase for each part of the design that is in use, by its title."""
    design, facts = findings.outcome.get("design") or {}, {}
    if part := design.get("cluster"):
        sizes = dict.fromkeys(number(part[end]) for end in ("smallest", "largest"))
        facts["Clusters"] = f"{part['count']:,}{_column(part)}, of {' to '.join(sizes)} rows"
    if part := design.get("entry"):
        facts["Entry"] = ("start/stop rows" if part.get("start_stop") else "delayed") + _column(part)
    if part := design.get("strata"):
        facts["Strata"] = f"{part['count']:,}{_column(part)}"
    if part := design.get("weights"):
        facts["Weights"] = f"{counted(round(part['effective_rows']), 'effective row')}{_column(part)}"
    return facts


def design_sentences(findings: Findings) -> list[str]:
    """For the methods paragraph."""
    design, sentences = findings.outcome.get("design") or {}, []
    if part := design.get("cluster"):
        origin = FOUND_BY.get(part.get("found_by"), "")
        sentences.append(
            f"The observations fell into {counted(part['count'], 'cluster')}{_column(part)}{origin}, and the "
            "analysis allowed for dependence within each."
        )
    if part := design.get("entry"):
        how = "Follow-up was split into start/stop rows" if part.get("start_stop") else "Entry was delayed"
        sentences.append(f"{how}, and each observation was at risk only after its entry time{_column(part)}.")
    if part := design.get("strata"):
        sentences.append(f"Each of {part['count']:,} strata{_column(part)} had its own baseline hazard.")
    if part := design.get("weights"):
        effective = f"{round(part['effective_rows']):,}"
        sentences.append(
            f"Observations were weighted{_column(part)}, for an effective sample size of {effective}."
        )
    return sentences
