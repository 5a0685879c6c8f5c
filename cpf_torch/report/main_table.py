"""The sizes that a paper prints, as the terminal and the page word them, and what they are adjusted for."""

from collections.abc import Sequence

from cpf_torch._utils.text import aligned, counted, in_words, shorten
from cpf_torch.report import sizes
from cpf_torch.results.estimates import EffectSize, FinalModel
from cpf_torch.results.findings import Findings
from cpf_torch.tables.names import Name

COMPARISON = "comparison"
MOST_LINES = 6  # of one feature or group, in the table of the answer
WIDEST_COMPARISON = 40  # in terminal columns, so that a row stays on one line
BENT = ("U-shaped", "inverted U", "wavy")


def title(model: FinalModel) -> str:
    return f"{model.measure.replace('subdistribution', 'subdist.')} (95% CI)"


def _brief(size: EffectSize) -> str:
    """A number's contrast by its two values alone, as in "62 vs 45"."""
    text = size.contrast
    if not isinstance(size.value, str) and not text.startswith("per "):
        text = (text.partition(" (")[2] or text).replace(")", "", 1)
    text = text.replace(", class ", ", ").replace(" against ", " / ")
    return sizes.short_contrast(text, WIDEST_COMPARISON)


def columns(findings: Findings, shown: Sequence[Sequence[Name]]) -> dict[str, list[str]]:
    """For the members of each row of a table, their comparisons and sizes. A cell has a line for each."""
    model, by_feature = findings.final_model, sizes.by_feature(findings, main=True)
    if not model or not any(name in by_feature for members in shown for name in members):
        return {}
    comparisons, intervals = [], []
    for members in shown:
        own = [size for name in members for size in by_feature.get(name, [])]
        lines = [
            f"{shorten(size.feature, 16)}: " * (len(members) > 1) + _brief(size) for size in own[:MOST_LINES]
        ]
        lines += [f"and {len(own) - MOST_LINES:,} more"] * (len(own) > MOST_LINES)
        comparisons.append("\n".join(lines) or "-")
        intervals.append(
            "\n".join(sizes.interval_text(size, model.is_ratio) for size in own[:MOST_LINES]) or "-"
        )
    return {COMPARISON: comparisons, title(model): intervals}


def treatment_sizes(findings: Findings) -> list[EffectSize]:
    name = findings.settings.treatment
    return [] if name is None else sizes.by_feature(findings, main=True).get(name, [])


def treatment_headline(findings: Findings) -> str:
    name = shorten(findings.settings.treatment, 40)
    return f"Treatment {name}, named in advance and outside the selection"


def treatment_columns(findings: Findings, model: FinalModel) -> dict[str, list[str]]:
    """The treatment's table, by title."""
    own = treatment_sizes(findings)
    table = {
        COMPARISON: [sizes.short_contrast(size.contrast) for size in own],
        title(model): [sizes.interval_text(size, model.is_ratio) for size in own],
    }
    alone = {(size.value, size.reference, size.outcome_class): size for size in model.unadjusted}
    if alone:
        pairs = (alone.get((size.value, size.reference, size.outcome_class)) for size in own)
        table["unadjusted"] = [sizes.interval_text(size, model.is_ratio) if size else "-" for size in pairs]
    return table


def treatment_notes(findings: Findings) -> list[str]:
    model, own = findings.final_model, treatment_sizes(findings)
    modelled = (
        [f"The odds are those of {shorten(odds, 80)}."] if model and (odds := sizes.modelled(model)) else []
    )
    bent = [f"The effect is {own[0].shape}, which one size does not show."] * (own[0].shape in BENT)
    return [*modelled, *bent, *dict.fromkeys(size.note for size in own if size.note)]


def treatment_lines(findings: Findings) -> list[str]:
    """What the terminal opens with, if there is a treatment."""
    if not (model := findings.final_model) or not treatment_sizes(findings):
        return []
    table = aligned(treatment_columns(findings, model), {})
    notes = [f"  {shorten(note, 400)}" for note in treatment_notes(findings)]
    return [f"{treatment_headline(findings)}:", *table, *notes, ""]


def adjustment(findings: Findings, most: int = 8) -> str:
    """What the sizes allow for, in a few sentences that name at most so many columns of each kind."""
    if not (model := findings.final_model) or not model.features:
        return ""
    covariates = [name for name in findings.settings.adjust if name not in model.features]
    parts = ["the other columns that have a size"] * (len(model.features) > 1)
    parts += [in_words(covariates, most)] * bool(covariates)
    if others := model.adjusted_for:
        parts.append(f"{counted(len(others), 'unselected candidate')} ({in_words(others, most)})")
    if model.scored:
        parts.append(f"a score of {counted(len(model.scored), 'further column')} that predicts the treatment")
    text = f"Each size is adjusted for {', and for '.join(parts)}." if parts else "The size is not adjusted."
    if model.needless:
        text += f" Adjusting for {in_words(model.needless, most)}, not selected, made next to no difference."
    held = {*model.features, *others, *model.scored, *model.needless}
    if parts and (
        left := sum(each.group is not None and each.name not in held for each in findings.features)
    ):
        text += f" The model leaves out {counted(left, 'other candidate')}."
    return text
