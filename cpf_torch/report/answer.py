"""What was found and what that promises, in the words that the terminal and the page share."""

import math

from cpf_torch._utils.spelling import option
from cpf_torch._utils.text import aligned, counted, in_words, number, p_value, percent, printable, shorten
from cpf_torch.report import credible, main_table, performance, sizes
from cpf_torch.report.candidates import Candidate, candidates, label, runners_up
from cpf_torch.results.findings import Findings
from cpf_torch.results.retarget import combined_additions, first_choice
from cpf_torch.statistics.filter import ROUNDING
from cpf_torch.tables.names import Name

SIGN_NOTE = "W compares a feature with its knockoff. Its sign is not the direction of the effect."
PROVISOS = {
    "knockoffs": "the knockoffs are valid",
    "crt": "the p-values hold",
    "combined": "the knockoffs are valid and the p-values hold",
}
LISTED_IN_TERMINAL = 30
NAMED_IN_REPR = 6


def unit(findings: Findings) -> str:
    """What the error rates count."""
    return "group" if any(len(members) > 1 for members in findings.groups) else "feature"


def uses_knockoffs(findings: Findings) -> bool:
    return findings.method != "crt"


def is_modified(findings: Findings) -> bool:
    """Whether only the modified FDR is controlled."""
    return uses_knockoffs(findings) and not findings.offset


def combines_draws(findings: Findings) -> bool:
    return uses_knockoffs(findings) and len(findings.draws) > 1


def error_rate(findings: Findings) -> str:
    rate = "modified false discovery rate" if is_modified(findings) else "false discovery rate"
    return f"{rate} of {percent(findings.fdr)}" + (" by group" if unit(findings) == "group" else "")


def procedure(findings: Findings) -> str:
    if findings.method == "crt":
        return "Benjamini-Hochberg on the p-values"
    rule = "knockoff+" if findings.offset else "knockoff, offset 0"
    if combines_draws(findings):
        rule = f"e-BH over {len(findings.draws)} knockoff draws"
    return rule + ", extended by the p-values" * (findings.method == "combined")


def lowest_title(findings: Findings) -> str:
    """The heading of the lowest target that selects each feature."""
    return "lowest modified FDR" if is_modified(findings) else "lowest FDR"


def any_significant(findings: Findings) -> bool:
    return bool(findings.tests and (findings.tests.significant or findings.tests.sets))


def headline(findings: Findings) -> str:
    """The selection at the FDR, in a line."""
    found, tested = len(findings.selected_groups), counted(len(findings.groups), unit(findings))
    if found:
        opening = f"Selected {found:,} of {tested}"
    elif any_significant(findings) or credible.shown(findings):
        # Beside a list of significant features, a bare "nothing" would read as a contradiction.
        opening = "Nothing was selected in addition,"
    else:
        opening = f"Nothing was selected from {tested}"
    return f"{opening} at a {error_rate(findings)}"


def significance_headline(findings: Findings) -> str:
    """What is significant, in a line. Empty if there are no p-values."""
    if not (tests := findings.tests):
        return ""
    rate, noun = f"a family-wise error rate of {percent(tests.alpha)}", unit(findings)
    if not any_significant(findings):
        return f"No {noun} is significant at {rate}"
    are_selected = bool(tests.significant) and set(findings.significant) <= set(findings.selected)
    whole = "them" if are_selected else counted(len(findings.groups), noun)
    parts = [f"{len(tests.significant):,} of {whole}"] * bool(tests.significant)
    parts += [f"{counted(len(tests.sets), 'set')} of correlated {noun}s"] * bool(tests.sets)
    return f"{'Also significant' if are_selected else 'Significant'}: {' and '.join(parts)}, at {rate}"


def credible_headline(findings: Findings) -> str:
    return credible.headline(findings, is_first=not (findings.selected or any_significant(findings)))


def headlines(findings: Findings, *, named: bool = True) -> list[str]:
    """The selection leads, unless it is empty and something else was found. `named` adds its procedure."""
    rule = f" ({procedure(findings)})" * named
    lines = [f"{headline(findings)}{rule}.", f"{significance_headline(findings)}."]
    if not findings.tests:
        return lines[:1]
    sets = [f"{line}."] if (line := credible_headline(findings)) else []
    if findings.selected:
        return lines + sets
    return [lines[1], *sets, lines[0]] if any_significant(findings) else sets + lines


def significance_promise(findings: Findings) -> str:
    """What "significant" means. Empty if nothing is."""
    if not (tests := findings.tests) or not any_significant(findings):
        return ""
    claims = " or ".join([unit(findings)] * bool(tests.significant) + ["set"] * bool(tests.sets))
    meaning = f"The chance that even one such {claims} is false is at most {percent(tests.alpha)}, "
    meaning += "if the p-values, which are approximate, hold."
    if tests.sets:
        meaning += " A set says that at least one of its members matters; the data cannot say which."
    if unit(findings) == "group" and tests.significant and not findings.selected:
        meaning += " A group says that at least one of its members matters, not which."
    return meaning


def promise(findings: Findings) -> str:
    """What the target means for a selection."""
    target, noun = percent(findings.fdr), unit(findings)
    if is_modified(findings):
        rate = f"the modified FDR, the mean of false / (selected + {1 / findings.fdr:.3g})"
        meaning = f"Offset 0 controls only {rate}. The FDR itself can be well above {target}."
    else:
        meaning = (
            f"On average at most {target} of the selected {noun}s are false, if {PROVISOS[findings.method]}."
        )
    if findings.method == "combined":
        meaning += " This guarantee is approximate."
    if noun == "group":
        meaning += " A selected group says that at least one of its members matters, not which."
    return meaning


def _why_no_knockoff_discovery(findings: Findings) -> str:
    noun, W = unit(findings), [sum(draws) for draws in zip(*findings.draws, strict=True)]
    needed = math.ceil(1 / findings.fdr / ROUNDING) if findings.offset or len(findings.draws) > 1 else 0
    positive = sum(value > 0 for value in W)
    if len(W) < needed:
        cause = f"With only {counted(len(W), noun)} to test, no data could give a selection at this target."
    elif not positive:
        cause = f"No {noun} did better than its knockoff."
    elif positive < needed:
        rivals = "its knockoff" if positive == 1 else "their knockoffs"
        cause = f"Only {counted(positive, noun)} did better than {rivals}."
    elif len(findings.draws) > 1:
        cause = f"Too few {noun}s stood clear of the knockoffs in the draws, each judged at half the target."
    else:
        cause = f"At every threshold, too few {noun}s stood clear of the knockoffs."
    rule = "Knockoff+" if len(findings.draws) == 1 else "The e-BH procedure"
    floor = f"{rule} needs at least {needed:,} discoveries (1/{findings.fdr:g}) to make any."
    return f"{floor} {cause}" if needed else cause


def why_nothing(findings: Findings) -> str:
    noun = unit(findings)
    if findings.method == "knockoffs":
        cause = _why_no_knockoff_discovery(findings)
    elif findings.tests and all(map(math.isnan, findings.tests.p_values)):
        cause = "No p-value could be computed."
    else:
        cause = f"No {noun} has a p-value small enough on its own, given all the others."
    if findings.method == "combined":
        cause = f"Too few {noun}s stood clear of the knockoffs. {cause}"
    if any_significant(findings):
        return f"{cause} This takes nothing away from what is significant."
    if credible.shown(findings):
        return f"{cause} This takes nothing away from the credible sets."
    return f"{cause} This is not evidence that no {noun} matters."


def promises(findings: Findings) -> list[str]:
    """What the selection promises, or why it is empty; then what significance and credible sets do."""
    meaning = promise(findings) if findings.selected else why_nothing(findings)
    others = [f"Significant: {significance_promise(findings)}"] * any_significant(findings)
    others += [f"Credible sets: {credible.promise(findings)}"] * bool(credible.shown(findings))
    title = "Selected" if findings.selected else "Why none is selected"
    return [f"{title}: {meaning}", *others] if others else [meaning]


def _named(findings: Findings, groups: list[list[Name]]) -> str:
    titles = {feature.name: feature.group_name for feature in findings.features}
    return in_words([label(members, 40, bracketed=True, title=titles[members[0]]) for members in groups])


def further_findings(findings: Findings) -> list[str]:
    """A line on what the combined list would add to the knockoffs', and one on what got no p-value."""
    if not (tests := findings.tests):
        return []
    lines = []
    untested = [members for members, p in zip(findings.groups, tests.p_values, strict=True) if math.isnan(p)]
    if findings.method == "knockoffs" and len(untested) < len(findings.groups):
        added = _named(findings, combined_additions(findings)) or "nothing"
        lines.append(
            f"Extending the selection by the p-values, with {option('method', 'combined')}, would add {added}."
        )
    if untested:
        lines.append(f"No p-value for {_named(findings, untested)}. The notes on the data say why.")
    return lines


def set_claims(findings: Findings, most: int = 8) -> list[tuple[str, float]]:
    """Each significant set in words, naming at most `most` members, with its p-value."""
    p_values = findings.tests.set_p_values if findings.tests else []
    sets = zip(findings.significant_sets, p_values, strict=True)
    return [(f"At least one of {in_words(members, most)}", p) for members, p in sets]


def cautions(findings: Findings) -> list[str]:
    """The warnings of the run, and one more if the target or the method was changed afterwards."""
    if not (first := first_choice(findings)):
        return findings.warnings
    method = first.method or findings.method
    run = f"fdr {first.fdr:g}" + (f", offset {first.offset}" if method != "crt" else "")
    choice = "a target"
    if method != findings.method:
        run, choice = f"{run}, with method {method}", "a method or a target"
    changed = f"This result was filtered again after a run at {run}."
    limit = f"The guarantee does not cover {choice} that was chosen by looking at the results."
    return [*findings.warnings, f"{changed} {limit}"]


def effect_words(candidate: Candidate, shapes: dict[Name, str]) -> str:
    """The direction or shape of a feature, or those that a group's members have."""
    words = list(dict.fromkeys(shapes[name] for name in candidate.members if name in shapes))
    clear = [word for word in words if not word.startswith("unclear")] or words[:1]
    return "mixed" if len(clear) > 2 else ", ".join(clear) or "-"


def effect_legend(findings: Findings) -> list[str]:
    """What the words for effects mean, as far as they are used."""
    model, words = (
        findings.final_model,
        {word for name, word in sizes.shapes(findings).items() if name != findings.settings.treatment},
    )
    if not model or not words:
        return []
    sentences = [f"Effect: how {sizes.response(model)} moves with the feature."]
    if any(word.startswith("unclear") for word in words):
        sentences.append('"Unclear" means that no direction stands out in the final model.')
    if curved := [name for name in sizes.found(findings) if name in model.splines]:
        sentences.append(f"One size shows only part of a curve, as for {in_words(curved)}: see its plot.")
    if any(word.endswith("*") for word in words):
        sentences.append("* Borderline evidence, so the size is probably overstated.")
    return sentences


def _effect_lines(findings: Findings) -> list[str]:
    lines = [*filter(None, [" ".join(effect_legend(findings)), main_table.adjustment(findings)])]
    if findings.final_model and (interactions := findings.final_model.interactions):
        products = [" x ".join(shorten(name, 24) for name in each.features) for each in interactions]
        lines.append(f"Interactions: {in_words(products)}.")
    if changing := time_varying(findings):
        lines.append(f"The effect changes with time for {in_words(changing)}.")
    # Studies and benchmarks fit no final model on purpose, and a failed fit has its own notice.
    if findings.final_model or sizes.predates_final_model(findings):
        lines += sizes.availability(findings)
    return lines


def time_varying(findings: Findings) -> list[Name]:
    """The listed features whose effect changes with time, in the selection's model or in the final one."""
    changing = set(findings.outcome.time_varying)
    changing |= set(findings.final_model.time_varying if findings.final_model else [])
    return [name for name in sizes.found(findings) if name in changing]


def columns(findings: Findings, shown: list[Candidate]) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The table's columns after the names, by title: words, then numbers. One that says nothing is left out."""
    words, numbers, found = {}, {}, [candidate for candidate in shown if candidate.found]
    if not all(candidate.selected for candidate in found):
        words["selected"] = ["yes" if candidate.selected else "-" for candidate in shown]
    if any(candidate.significant for candidate in shown):
        words["significant"] = ["yes" if candidate.significant else "-" for candidate in shown]
    shapes = sizes.shapes(findings)
    if any(name in shapes for candidate in shown for name in candidate.members):
        words["effect"] = [effect_words(candidate, shapes) for candidate in shown]
    words |= main_table.columns(findings, [candidate.members for candidate in shown])
    if findings.tests:
        numbers["p-value"] = [p_value(candidate.p_value) for candidate in shown]
    if any(candidate.rows_tested < findings.outcome.rows for candidate in shown):
        numbers["rows tested"] = [number(candidate.rows_tested) for candidate in shown]
    if uses_knockoffs(findings):
        numbers["mean W" if combines_draws(findings) else "W"] = [number(candidate.W) for candidate in shown]
    numbers[lowest_title(findings)] = [candidate.lowest_target for candidate in shown]
    if combines_draws(findings):
        numbers["frequency"] = [f"{candidate.frequency:.0%}" for candidate in shown]
    return words, numbers


def _table(findings: Findings, shown: list[Candidate]) -> list[str]:
    words, numbers = columns(findings, shown)
    return aligned({unit(findings): [candidate.label(48) for candidate in shown]} | words, numbers)


def _and_more(count: int, where: str) -> list[str]:
    """The line that ends a list of `count` items, if it was cut."""
    return [f"  and {count - LISTED_IN_TERMINAL:,} more, in {where}"] * (count > LISTED_IN_TERMINAL)


def _discoveries(findings: Findings, found: list[Candidate]) -> list[str]:
    lines = []
    if found:
        lines += ["", *_table(findings, found[:LISTED_IN_TERMINAL])]
        lines += _and_more(len(found), "the table of features")
    if claims := set_claims(findings):
        lines += ["", "  Significant sets:"]
        lines += [f"  {claim} (p-value {p_value(p)})" for claim, p in claims[:LISTED_IN_TERMINAL]]
        lines += _and_more(len(claims), "significant_sets")
    if sets := credible.shown(findings):
        words, numbers = credible.columns(sets, sizes.shapes(findings))
        words |= main_table.columns(findings, [[each.lead] for each in sets])
        lines += ["", "  Credible sets:", *aligned(words, numbers)]
    return [*lines, "", *promises(findings)]


def summary(findings: Findings, *, warnings: bool = True) -> str:
    """The short answer for a terminal."""
    ranked, lines = candidates(findings), main_table.treatment_lines(findings) + headlines(findings)
    shown = [candidate for candidate in ranked if candidate.found]
    if shown or any_significant(findings) or credible.shown(findings):
        lines += _discoveries(findings, shown) + _effect_lines(findings)
    else:
        lines += filter(None, [why_nothing(findings), main_table.adjustment(findings)])
        if shown := runners_up(ranked):
            lines += ["", f"The top {unit(findings)}s, with the lowest target that would select each:"]
            lines += [*_table(findings, shown), ""]
    if shown and uses_knockoffs(findings):
        lines.append(SIGN_NOTE)
    lines += further_findings(findings)
    if findings.performance:
        lines += ["", performance.summary(findings.performance)]
    if findings.simulation.power is not None:
        scores = findings.simulation.methods or {"this selection": findings.simulation}
        figures = (f"{name} {number(s['power'], 2)} / {number(s['fdp'], 2)}" for name, s in scores.items())
        lines.append(printable(f"Power / false discovery proportion: {', '.join(figures)}."))
    lines += [f"Warning: {printable(warning)}" for warning in cautions(findings) if warnings]
    return "\n".join(lines).rstrip()


def one_line(findings: Findings) -> str:
    """The answer for a repr."""

    def named(line: str, names: list) -> str:
        shown = [shorten(name, 24) for name in names[:NAMED_IN_REPR]] + ["..."] * (len(names) > NAMED_IN_REPR)
        return f"{line}: {', '.join(shown)}" if shown else line

    parts = [named(headline(findings), findings.selected), counted(len(cautions(findings)), "warning")]
    selected = set(findings.selected)
    others = [name for name in findings.significant if name not in selected]
    others += [f"one of a set of {len(members)}" for members in findings.significant_sets]
    if others:
        title = "Significant, though not selected" if selected else "Significant"
        parts.insert(1 if selected else 0, named(title, others))
    if line := credible_headline(findings):
        parts.insert(len(parts) - 1 if selected or others else 0, line)
    return ". ".join(parts)
