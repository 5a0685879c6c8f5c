"""The credible sets that add to the table, in the words that the terminal and the page share."""

from cpf_torch._utils.text import counted, in_words, percent, shorten
from cpf_torch.results.findings import Findings
from cpf_torch.results.inclusion import COVERAGE, LEAST_CORRELATION, CredibleSet
from cpf_torch.tables.names import Name

NAMED_MEMBERS = 3  # after the leading one
DIFFUSE = "Together the features predict the outcome (global test, p = 0.002), but none can be singled out"


def shown(findings: Findings) -> list[CredibleSet]:
    """Those that say more than the table and the significant sets do."""
    significant = [set(members) for members in findings.significant_sets]
    return [each for each in findings.further_sets if set(each.members) not in significant]


def headline(findings: Findings, *, is_first: bool) -> str:
    """Empty if they add nothing. `is_first` if nothing is selected or significant."""
    if not (sets := shown(findings)):
        return DIFFUSE * bool(is_first and findings.inclusion and findings.inclusion.is_diffuse)
    loose = sum(each.is_loose for each in sets)
    parts = [counted(len(sets) - loose, "credible set")] * (loose < len(sets))
    parts += [f"a clear signal in {counted(loose, 'loose module')}"] * bool(loose)
    leads = in_words([shorten(each.lead, 24) for each in sets], 5)
    return f"{'Found' if is_first else 'Also found'}: {' and '.join(parts)}, led by {leads}"


def columns(
    sets: list[CredibleSet], shapes: dict[Name, str]
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The table's columns by title: words, then numbers."""
    words = {"leading column": [shorten(each.lead, 32) for each in sets]}
    if any(each.lead in shapes for each in sets):
        words["effect"] = [shapes.get(each.lead, "-") for each in sets]
    words["or one of"] = [_others(each) for each in sets]
    correlations = [f"{each.least_correlation:.2f}" if each.members[1:] else "-" for each in sets]
    return words, {"size": [f"{len(each.members):,}" for each in sets], "least correlation": correlations}


def _others(found: CredibleSet) -> str:
    named = in_words([shorten(name, 20) for name in found.members[1:]], NAMED_MEMBERS)
    return f"a loose module: {named}" if found.is_loose else named or "-"


def promise(findings: Findings) -> str:
    """What a credible set means, and what it assumes."""
    meaning = (
        f"Each holds a true feature with probability {percent(COVERAGE)}, if few features act. This is a Bayesian "
        "statement, not an error rate, and the leading column is only the likeliest member."
    )
    if any(each.is_loose for each in shown(findings)):
        meaning += (
            f" In a loose module the signal is clear, but is spread over columns that correlate by less than "
            f"{LEAST_CORRELATION}; several of them may act."
        )
    return meaning


def methods_sentences(findings: Findings) -> list[str]:
    if not findings.inclusion or findings.inclusion.has_failed:
        return []
    return [
        "We fitted a sum of single effects (Wang et al., 2020), extended to curves, which assumes that few features "
        f"act. It gave {counted(len(findings.credible_sets), f'{percent(COVERAGE)} credible set')} that a flexible "
        "fit of the other effects did not explain away.",
        *[f"{DIFFUSE}."] * findings.inclusion.is_diffuse,
    ]
