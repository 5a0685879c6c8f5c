"""A selection held against the truth of a simulation, and beside the lasso's on the same knockoffs."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from cpf_torch.results.circumstances import UsedSettings
from cpf_torch.results.findings import AnyFindings, Findings
from cpf_torch.tables.names import Name

BY_P_VALUES = {"crt": "CRT", "combined": "Combined"}


def power_and_fdp(
    selected: Sequence[Sequence[Name]], tested: Sequence[Sequence[Name]], truth: Collection[Name]
) -> dict[str, float]:
    """The power and the false discovery proportion of the `selected` among the `tested` groups.

    A group is true if any of its members is in `truth`.
    """
    true = set(truth)
    true_groups = sum(not true.isdisjoint(members) for members in tested)
    hits = sum(not true.isdisjoint(members) for members in selected)
    return {"power": hits / max(1, true_groups), "fdp": (len(selected) - hits) / max(1, len(selected))}


def method_name(findings: Findings) -> str:
    """What tables call the procedure behind `selected`: "CRT", "Combined", or the statistic, with + for knockoff+."""
    if findings.method != "knockoffs":
        return BY_P_VALUES[findings.method]
    return findings.settings.statistic.upper() + "+" * findings.offset


def scored(findings: AnyFindings, truth: Sequence[Name] | None = None) -> AnyFindings:
    """`findings` with `simulation` filled in for its present target.

    Each procedure that the stored figures allow gets its selection, and with a truth, its power and false
    discovery proportion. `truth` is remembered, so a later call need not repeat it.
    """
    simulation = findings.simulation | ({} if truth is None else {"truth": list(truth)})
    if simulation.truth is None and simulation.lcd is None:
        return findings
    methods = {
        name: {**_scores(selection, simulation.truth), "selected": selection.selected}
        for name, selection in _procedures(findings).items()
    }
    headline = _scores(replace(findings, offset=1), simulation.truth)
    return replace(findings, simulation=simulation | headline | {"methods": methods})


def _procedures(findings: Findings) -> dict[str, Findings]:
    """The same findings under each way to select from them, by name."""
    statistics = {}
    if lasso := findings.simulation.lcd:
        statistics["lcd"] = [lasso]
    if findings.draws:
        statistics[findings.settings.statistic] = findings.draws
    selections = [
        replace(findings, draws=draws, offset=offset, settings=UsedSettings(statistic=name))
        for name, draws in statistics.items()
        for offset in (0, 1)
    ]
    if findings.method == "combined":
        selections.append(replace(findings, settings=UsedSettings(method="crt")))
    if findings.method != "knockoffs":
        selections.append(findings)
    return {method_name(selection): selection for selection in selections}


def _scores(findings: Findings, truth: list[Name] | None) -> dict[str, float]:
    return {} if truth is None else power_and_fdp(findings.selected_groups, findings.groups, truth)
