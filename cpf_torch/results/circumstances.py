"""How an analysis was run, on what, and how well its parts worked."""

from dataclasses import field
from typing import Any

from cpf_torch.results.section import Section
from cpf_torch.tables.names import Name


class Target(Section):
    fdr: float = 0.2
    offset: int = 1
    method: str | None = None  # named only where refiltering changed it


class UsedSettings(Section):
    """The options as they were applied."""

    method: str = "knockoffs"
    grouping: str | None = None  # auto or given
    adjust: list[Name] = field(
        default_factory=list
    )  # all that the tests were conditioned on, so any treatment too
    treatment: Name | None = None
    test_fraction: float = 0.0
    device: str = ""
    statistic: str = ""  # this and the rest are absent if no knockoffs were drawn
    statistic_description: str = ""  # of the user's own
    knockoffs: str = ""
    knockoffs_description: str = ""
    draws: int = 0
    model: str = ""  # from here to `weighted`, for the CPF alone
    model_description: str = "a model"
    scaling: str = ""
    n: int = 0
    J: int | None = None
    delta: float | None = None
    by_frequency: bool = False  # whether a category's levels count by their frequencies
    times: list[float] | None = None
    weighted: bool = False  # whether near-copies of their knockoffs were weighted down
    floored: bool = False  # whether faint importances counted for nothing
    refiltered_from: Target = field(default_factory=Target)  # that of the run, if it has been changed


class DesignPart(Section):
    """The clusters, the entry times, the strata, the weights or the offset. It is empty if there is none."""

    column: Name | None = None
    count: int = 0  # of clusters or strata
    smallest: int = 0  # the rows in a cluster
    largest: int = 0
    found_by: str = ""  # "identifier", "repeated rows" or "imputations", for clusters not named
    start_stop: bool = False  # whether entry times are the starts of one patient's intervals
    recurrent: bool = False  # whether those go on after an event
    matched: bool = False  # whether strata are sets of cases and controls
    effective_rows: float = 0.0  # of weights
    conditioned: bool = False  # whether knockoffs were drawn given the weights


class DesignSummary(Section):
    cluster: DesignPart = field(default_factory=DesignPart)
    entry: DesignPart = field(default_factory=DesignPart)
    strata: DesignPart = field(default_factory=DesignPart)
    weights: DesignPart = field(default_factory=DesignPart)
    offset: DesignPart = field(default_factory=DesignPart)
    frequency: DesignPart = field(default_factory=DesignPart)


class OutcomeSummary(Section):
    kind: str = ""
    name: str = ""
    summary: str = ""  # in words
    prediction: str = "prediction"  # what the model's output is
    rows: int = 0
    design: DesignSummary = field(default_factory=DesignSummary)
    time_varying: list[Name] = field(default_factory=list)  # the features whose effect changes with time


class HeldOutFit(Section):
    """Each fit's metrics by name, the one that they are compared on first. Empty if the check was off."""

    rows: int = 0
    model: dict[str, float] = field(default_factory=dict)
    lasso: dict[str, float] = field(default_factory=dict)
    constant: dict[str, float] = field(default_factory=dict)
    lower_is_better: bool = False  # in that first metric. The mean squared error goes without saying
    epochs: int | None = None  # of a network's training
    best_epoch: int | None = None
    validation_loss: float | None = None  # at that epoch, without any penalty
    losses: dict[str, list[float]] = field(
        default_factory=dict
    )  # by epoch, on "validation" and "training" rows


class KnockoffCheck(Section):
    """Whether a classifier can tell the knockoffs from the features. Empty if none was tried."""

    classifier_auc: float | None = None
    p_value: float | None = None
    failed: bool = False


class SimulationScores(Section):
    """The selection against the truth, and beside the lasso's. Empty if there is neither."""

    truth: list[Name] | None = None
    lcd: list[float] | None = None  # the lasso's W, on the same knockoffs
    power: float | None = None  # this and `fdp` are for offset 1
    fdp: float | None = None
    # Each procedure, such as LCD+ or CRT: what it selected and, given a truth, its power and fdp
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
