"""A methods paragraph for a paper, and its references."""

import math

from cpf_torch._utils.text import counted, in_words, number, percent, printable
from cpf_torch.report import credible, main_table
from cpf_torch.report.answer import combines_draws, error_rate, time_varying, unit, uses_knockoffs
from cpf_torch.report.sizes import availability, modelled
from cpf_torch.report.study_design import design_sentences
from cpf_torch.results.estimates import FinalModel
from cpf_torch.results.findings import Findings, Tests
from cpf_torch.results.retarget import combined_additions, first_choice

REFERENCES = {
    "Barber and Candès, 2015": "Barber RF, Candès EJ (2015). Controlling the false discovery rate via "
    "knockoffs. Annals of Statistics 43, 2055-2085.",
    "Benjamini and Hochberg, 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a "
    "practical and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57, "
    "289-300.",
    "Candès et al., 2018": "Candès E, Fan Y, Janson L, Lv J (2018). Panning for gold: 'model-X' knockoffs "
    "for high dimensional controlled variable selection. Journal of the Royal Statistical Society B 80, "
    "551-577.",
    "Liu et al., 2022": "Liu M, Katsevich E, Janson L, Ramdas A (2022). Fast and powerful conditional "
    "randomization testing via distillation. Biometrika 109, 277-293.",
    "Liu and Xie, 2020": "Liu Y, Xie J (2020). Cauchy combination test: a powerful test with analytic p-value "
    "calculation under arbitrary dependency structures. Journal of the American Statistical Association 115, "
    "393-402.",
    "Luo et al., 2022": "Luo Y, Fithian W, Lei L (2022). Improving knockoffs with conditional calibration. "
    "arXiv:2208.09542.",
    "Meinshausen, 2008": "Meinshausen N (2008). Hierarchical testing of variable importance. Biometrika 95, "
    "265-278.",
    "Ren and Barber, 2024": "Ren Z, Barber RF (2024). Derandomised knockoffs: leveraging e-values for false "
    "discovery rate control. Journal of the Royal Statistical Society B 86, 122-154.",
    "Shi and Martens, 2023": "Shi Y, Martens M (2023). The conditional prediction function: a novel "
    "technique to control false discovery rate for complex models. arXiv:2310.04919.",
    "Wang et al., 2020": "Wang G, Sarkar A, Carbonetto P, Stephens M (2020). A simple new approach to variable "
    "selection in regression, with application to genetic fine mapping. Journal of the Royal Statistical "
    "Society B 82, 1273-1300.",
}
LASSO_STATISTICS = {
    "lcd": "the lasso coefficient difference, with the penalty chosen by cross-validation",
    "lsm": "the lasso signed maximum, the largest penalty at which it or its knockoff enters the lasso path",
}
SCALINGS = {"normal_scores": "converted to normal scores", "standard": "standardised"}
METHODS = {
    "knockoffs": "the knockoff filter",
    "crt": "the Benjamini-Hochberg procedure",
    "combined": "the knockoff filter extended by the p-values",
}
GROUPINGS = {"auto": "clustered from the features alone, without the outcome", "given": "given in advance"}


def _design(findings: Findings) -> str:
    settings, outcome = findings.settings, findings.outcome
    tested = counted(sum(feature.group is not None for feature in findings.features), "feature")
    approach = "model-X knockoffs (Candès et al., 2018)"
    if findings.method == "crt":
        approach = "conditional randomization tests (Candès et al., 2018)"
    elif settings.knockoffs == "fixed":
        approach = "fixed-X knockoffs (Barber and Candès, 2015)"
    aim = f"those associated with the outcome given all the others, in {counted(outcome.rows, 'observation')}"
    text = f"We used {approach} to select, from {tested}, {aim}. The outcome was {outcome.summary}."
    text = " ".join([text, *design_sentences(findings)])
    if settings.adjust:
        text += f" All tests were adjusted for {in_words(settings.adjust, 30)}."
    if unit(findings) == "group":
        origin = GROUPINGS["auto" if settings.grouping == "auto" else "given"]
        text += f" Features were tested in {counted(len(findings.groups), 'group')}, {origin}."
    if uses_knockoffs(findings) and (knockoffs := settings.knockoffs_description):
        text += f" The negative controls were {knockoffs}."
    return text


def _statistic(findings: Findings) -> str:
    settings, noun = findings.settings, unit(findings)
    if settings.statistic in LASSO_STATISTICS:
        return f"The statistic W of each {noun} was {LASSO_STATISTICS[settings.statistic]}."
    difference = f"The statistic W of each {noun} was its importance less that of its knockoff"
    if settings.weighted:
        difference += ", times one minus the correlation between the two"
        difference += ", a weight that shrinks W where they are nearly copies"
    if settings.floored:
        difference += ". A small floor, common to all, was first taken off each weighted importance"
    if settings.statistic not in ("", "cpf"):
        source = settings.statistic_description or settings.statistic
        return f"The importance of each feature and each knockoff was measured by {source}. {difference}."
    scaling = SCALINGS.get(settings.scaling)
    text = (
        f"We fitted {settings.model_description} to the features and their knockoffs"
        f"{f', with continuous columns {scaling}' if scaling else ''}. The importance of each column was its "
        "conditional prediction function (Shi and Martens, 2023): the squared change in the "
        f"{findings.outcome.prediction} as the column moved by {settings.delta} "
        f"at each of {settings.J} percentiles"
    )
    if any(feature.kind in ("binary", "categorical") for feature in findings.features):
        weights = ", weighted by their frequencies" if settings.by_frequency else ""
        text += f" (or between its levels{weights})"
    rows = min(settings.n, findings.outcome.rows)
    return f"{text}, over {counted(rows, 'observation')}. {difference}."


def _selection(findings: Findings) -> str:
    name = "knockoff+ filter" if findings.offset else "knockoff filter with offset 0"
    rule = f"applied the {name} (Barber and Candès, 2015)"
    if findings.method == "crt":
        rule = "applied the Benjamini-Hochberg procedure (Benjamini and Hochberg, 1995) to the p-values"
    elif combines_draws(findings):
        rule = (
            f"repeated this for {len(findings.draws)} draws of the knockoffs, averaged the e-values from the "
            f"{name} at half the target, and applied the e-BH procedure (Ren and Barber, 2024)"
        )
    text = f"We {rule} at a target {error_rate(findings)}"
    if first := first_choice(findings):
        method = first.method or findings.method
        text += f", set after a first analysis at {first.fdr:g}"
        text += f" with offset {first.offset}" if method != "crt" else ""
        text += f" by {METHODS[method]}" if method != findings.method else ""
    found = len(findings.selected_groups)
    if findings.method == "combined":
        found -= len(combined_additions(findings))
    text += f". This selected {counted(found, unit(findings)) if found else 'nothing'}"
    return text + (f" (W ≥ {number(findings.threshold)})." if math.isfinite(findings.threshold) else ".")


def _extension(findings: Findings) -> str:
    added, total, noun = len(combined_additions(findings)), len(findings.selected_groups), unit(findings)
    return (
        "We extended the knockoff selection by a step-up procedure on these p-values, with the part of the target "
        "that the knockoffs left unspent. This follows conditional calibration (Luo et al., 2022) with the other "
        f"{noun}s' statistics held fixed, so its control of the false discovery rate is approximate. It added "
        + (f"{counted(added, noun)}, for {total:,} in all." if added else "nothing.")
    )


def _p_values(findings: Findings, tests: Tests) -> str:
    noun = unit(findings)
    text = (
        f"Each {noun} had a p-value from a distilled conditional randomization test (Liu et al., 2022) in its "
        "score form, around a sparse model of smooth curves and products (SparseNet). Tests of a line, of "
        "curves and of products with other columns were joined by the Cauchy combination (Liu and Xie, 2020). "
        "These p-values are approximate, not exact."
    )
    if tests.rows:  # earlier releases, which had no second test, did not count them
        text += (
            " Where that model left a misfit, a small p-value was computed again, "
            "with adjustment for a Gaussian process in the strongest columns."
        )
    if failed := sum(map(math.isnan, tests.p_values)):
        text += f" The test could not be computed for {counted(failed, noun)}."
    return text


def _significance(findings: Findings, tests: Tests) -> str:
    noun = unit(findings)
    return (
        f"We tested single {noun}s, and sets of correlated {noun}s from the top of a cluster tree down "
        f"(Meinshausen, 2008), at a family-wise error rate of {percent(tests.alpha)} over both. This found "
        f"{counted(len(tests.significant), f'significant {noun}')} and {counted(len(tests.sets), 'further set')}."
    )


def _final_model(findings: Findings, model: FinalModel) -> str:
    columns = "the features that were selected" + " or significant" * bool(findings.tests)
    columns += " or led a credible set" * bool(findings.further_sets)
    columns += " and the adjustment covariates" * bool(findings.settings.adjust)
    columns += " in the first analysis" * bool(availability(findings))
    sentences = [
        f"We then fitted a {model.family} regression to {columns}.",
        main_table.adjustment(findings, 30),
    ]
    if findings.settings.treatment is not None:
        sentences.append(f"The treatment, {printable(findings.settings.treatment)}, was named in advance.")
    if odds := modelled(model):
        sentences.append(f"It modelled the odds of {printable(odds)}.")
    if model.splines:
        sentences.append(
            f"Curves were used for {in_words(model.splines, 30)}: cubic splines with straight tails, penalised by "
            "their marginal likelihood. A change of direction was claimed only on simultaneous intervals."
        )
    products = [" \N{MULTIPLICATION SIGN} ".join(map(str, each.features)) for each in model.interactions]
    if len(model.predictor.variables) > 1:
        search = "Products of two or three columns were searched by Bonferroni-corrected score tests"
        kept = f"the model kept {in_words(products, 30)}" if products else "none was kept"
        sentences.append(f"{search}, and {kept}.")
    if model.time_varying:
        names, windows = in_words(model.time_varying, 30), model.predictor.outputs
        sentences.append(f"It gave {names} an effect in each of {windows} time windows.")
    if any(feature.missing for feature in findings.features if feature.name in model.features):
        sentences.append("Missing values were replaced by their regression on the model's other columns.")
    sentences.append(
        f"Effects are {model.measure}s between levels, or between the upper and the lower quartile unless stated. "
        f"Their 95% intervals use {model.variance} standard errors. They do not allow for the selection, so the "
        "sizes of borderline features are probably overstated."
    )
    return " ".join(sentences)


def methods_paragraph(findings: Findings) -> str:
    sentences, tests = [_design(findings)], findings.tests
    if uses_knockoffs(findings):
        sentences += [_statistic(findings), _selection(findings)]
        if findings.diagnostics.failed:
            failure = "A classifier could tell the knockoffs from the features"
            sentences.append(f"{failure}, so the error rate may exceed its target.")
    if tests:
        sentences.append(_p_values(findings, tests))
        if findings.method == "crt":
            sentences.append(_selection(findings))
        elif findings.method == "combined":
            sentences.append(_extension(findings))
        sentences += [_significance(findings, tests), *credible.methods_sentences(findings)]
    if changing := time_varying(findings):
        names = in_words(changing, 30)
        sentences.append(f"The hazards were not proportional: the effect changed with time for {names}.")
    if findings.final_model and findings.final_model.features:
        sentences.append(_final_model(findings, findings.final_model))
    version = findings.versions.get("cpf_torch", "")
    sentences.append(f"We used cpf_torch {version} with random seed {findings.seed}.")
    return printable(" ".join(sentences))


def references(paragraph: str) -> list[str]:
    return [reference for citation, reference in REFERENCES.items() if citation in paragraph]
