"""A study's design in words: clusters, entry times, strata and weights."""

from cpf_torch._utils.text import counted, number
from cpf_torch.results.circumstances import DesignPart
from cpf_torch.results.findings import Findings

FOUND_BY = {
    "identifier": "from the repeats of an identifier",
    "repeated rows": "as repeated rows",
    "imputations": "as the copies of a row in stacked imputations",
}


def _column(part: DesignPart) -> str:
    return "" if part.column is None else f" ({part.column})"


def design_facts(findings: Findings) -> dict[str, str]:
    """A short phrase for each part of the design that is in use, by its title."""
    design, facts = findings.outcome.design, {}
    if part := design.cluster:
        sizes = dict.fromkeys(map(number, (part.smallest, part.largest)))
        facts["Clusters"] = f"{part.count:,}{_column(part)}, of {' to '.join(sizes)} rows"
    if part := design.entry:
        facts["Entry"] = ("start/stop rows" if part.start_stop else "delayed") + _column(part)
    if part := design.strata:
        facts["Matched sets" if part.matched else "Strata"] = f"{part.count:,}{_column(part)}"
    if part := design.weights:
        facts["Weights"] = f"{counted(round(part.effective_rows), 'effective row')}{_column(part)}"
    if (part := design.offset) and part.column is not None:
        facts["At risk"] = str(part.column)
    return facts


def design_sentences(findings: Findings) -> list[str]:
    """For the methods paragraph."""
    design, sentences = findings.outcome.design, []
    if part := design.cluster:
        origin = f", found {FOUND_BY[part.found_by]}" if part.found_by in FOUND_BY else ""
        fact = f"The observations fell into {counted(part.count, 'cluster')}{_column(part)}{origin}"
        sentences.append(f"{fact}, and the analysis allowed for dependence within each.")
    if part := design.entry:
        how = "Follow-up was split into start/stop rows" if part.start_stop else "Entry was delayed"
        sentences.append(f"{how}, and each observation was at risk only after its entry time{_column(part)}.")
    if design.entry.recurrent:
        sentences.append("Patients stayed at risk after an event, and every event was counted.")
    if part := design.offset:
        sentences.append(f"The logarithm of the time or population at risk{_column(part)} was an offset.")
    if (part := design.strata).matched:
        sets = f"{counted(part.count, 'matched set')}{_column(part)}"
        sentences.append(
            f"Cases were compared with controls within {sets}, by the exact conditional likelihood."
        )
    elif part:
        sentences.append(f"Each of {part.count:,} strata{_column(part)} had its own baseline hazard.")
    if part := design.weights:
        effective = f"an effective sample size of {round(part.effective_rows):,}"
        sentences.append(f"Observations were weighted{_column(part)}, for {effective}.")
    return sentences
