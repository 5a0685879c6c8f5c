"""A methods paragraph for a paper, and its references."""

from cpf_torch.findings import Findings
from cpf_torch.report.answer import error_rate, unit
from cpf_torch.report.text import counted, in_words, number, printable

REFERENCES = {
    "Barber and Candès, 2015": "Barber RF, Candès EJ (2015). Controlling the false discovery rate via "
    "knockoffs. Annals of Statistics 43, 2055-2085.",
    "Candès et al., 2018": "Candès E, Fan Y, Janson L, Lv J (2018). Panning for gold: 'model-X' knockoffs "
    "for high dimensional controlled variable selection. Journal of the Royal Statistical Society B 80, "
    "551-577.",
    "Ren and Barber, 2024": "Ren Z, Barber RF (2024). Derandomised knockoffs: leveraging e-values for false "
    "discovery rate control. Journal of the Royal Statistical Society B 86, 122-154.",
    "Shi and Martens, 2023": "Shi Y, Martens M (2023). The conditional prediction function: a novel "
    "technique to control false discovery rate for complex models. arXiv:2310.04919.",
}
LASSO_STATISTICS = {
    "lcd": "the lasso coefficient difference, with the penalty chosen by cross-validation",
    "lsm": "the lasso signed maximum, the largest penalty at which it or its knockoff enters the lasso path",
}
SCALINGS = {"normal_scores": "converted to normal scores", "standard": "standardised"}
GROUPINGS = {"auto": "clustered from the features alone, without the outcome", "given": "given in advance"}


def _design(findings: Findings) -> str:
    settings, outcome = findings.settings, findings.outcome
    tested = counted(sum(feature.group is not None for feature in findings.features), "feature")
    text = (
        f"We used model-X knockoffs (Candès et al., 2018) to select, from {tested}, those associated with "
        f"the outcome given all the others, in {counted(outcome.get('rows', 0), 'observation')}. "
        f"The outcome was {outcome.get('summary')}."
    )
    if settings.get("adjust"):
        text += f" All tests were adjusted for {in_words(settings['adjust'], 30)}."
    if unit(findings) == "group":
        origin = GROUPINGS.get(settings.get("grouping", ""), GROUPINGS["given"])
        text += f" Features were tested in {counted(len(findings.draws[0]), 'group')}, {origin}."
    if knockoffs := settings.get("knockoffs_description"):
        text += f" The negative controls were {knockoffs}."
    return text


def _statistic(findings: Findings) -> str:
    settings, noun = findings.settings, unit(findings)
    if settings.get("statistic") in LASSO_STATISTICS:
        return f"The statistic W of each {noun} was {LASSO_STATISTICS[settings['statistic']]}."
    scaling = SCALINGS.get(settings.get("scaling", ""))
    text = (
        f"We fitted {settings.get('model_description', 'a model')} to the features and their knockoffs"
        f"{f', with continuous columns {scaling}' if scaling else ''}. The importance of each column was its "
        "conditional prediction function (Shi and Martens, 2023): the squared change in the "
        f"{findings.outcome.get('prediction', 'prediction')} as the column moved by {settings.get('delta')} "
        f"at each of {settings.get('J')} percentiles"
    )
    if any(feature.kind in ("binary", "categorical") for feature in findings.features):
        weights = ", weighted by their frequencies" if settings.get("by_frequency") else ""
        text += f" (or between its levels{weights})"
    rows = min(settings.get("n") or 0, findings.outcome.get("rows", 0))
    return (
        f"{text}, over {counted(rows, 'observation')}. "
        f"The statistic W of each {noun} was its importance less that of its knockoff."
    )


def _selection(findings: Findings) -> str:
    name = "knockoff+ filter" if findings.offset else "knockoff filter with offset 0"
    rule = f"applied the {name} (Barber and Candès, 2015)"
    if len(findings.draws) > 1:
        rule = (
            f"repeated this for {len(findings.draws)} draws of the knockoffs, averaged the e-values from the "
            f"{name} at half the target, and applied the e-BH procedure (Ren and Barber, 2024)"
        )
    text = f"We {rule} at a target {error_rate(findings)}"
    if first := findings.settings.get("refiltered_from"):
        text += f", set after a first analysis at {first['fdr']:g} with offset {first['offset']}"
    found = len(findings.selected_groups)
    text += f". This selected {counted(found, unit(findings)) if found else 'nothing'}"
    return text + (f" (W ≥ {number(findings.threshold)})." if found and len(findings.draws) == 1 else ".")


def methods_paragraph(findings: Findings) -> str:
    sentences = [_design(findings), _statistic(findings), _selection(findings)]
    if findings.diagnostics.get("failed"):
        sentences.append(
            "A classifier could tell the knockoffs from the features, so the error rate may exceed its target."
        )
    version = findings.versions.get("cpf_torch", "")
    sentences.append(f"We used cpf_torch {version} with random seed {findings.seed}.")
    return printable(" ".join(sentences))


def references(paragraph: str) -> list[str]:
    return [reference for citation, reference in REFERENCES.items() if citation in paragraph]
