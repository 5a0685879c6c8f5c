"""The p-values of one analysis, and what the user must be told about them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from cpf_torch._utils.progress import progress_bar
from cpf_torch._utils.spelling import option
from cpf_torch.cells import listed
from cpf_torch.errors import TrainingError
from cpf_torch.models.sparse.terms import sparse_terms
from cpf_torch.pipeline.gap_warnings import gap_warnings
from cpf_torch.pipeline.problem import Problem
from cpf_torch.pipeline.settings import Settings
from cpf_torch.pipeline.tested import tested_table
from cpf_torch.regression.nearest import WIDE
from cpf_torch.result import Result
from cpf_torch.results.findings import Tests
from cpf_torch.significance.crt import ConditionalTests
from cpf_torch.significance.determined import Block, determined_blocks, sums_to_a_constant
from cpf_torch.significance.gaps import Gaps
from cpf_torch.significance.hierarchy import correlation_trees, significant_groups_and_sets
from cpf_torch.significance.screen import worth_testing
from cpf_torch.tables.features import Column
from cpf_torch.tables.names import Name

TRACE = 0.01  # the p-value of a member that makes a set worth testing
# What may go wrong in the numerics, including a lack of memory.
FAILURES = (
    TrainingError,
    torch.linalg.LinAlgError,
    np.linalg.LinAlgError,
    torch.OutOfMemoryError,
    MemoryError,
)


def with_p_values(result: Result, problem: Problem, settings: Settings, test_rows: Tensor | None) -> Result:
    """`result` with its tests. If they fail, every p-value is NaN, and the rest of the result stands."""
    return p_values_and_gaps(result, problem, settings, test_rows)[0]


def p_values_and_gaps(
    result: Result, problem: Problem, settings: Settings, test_rows: Tensor | None
) -> tuple[Result, Gaps | None]:
    """The same, and what the tests learnt of any gaps, which the credible sets need too."""
    gaps = None
    try:
        conditional = conditional_tests(problem, test_rows, settings.progress)
        gaps = conditional.gaps
        tests, notices, warnings = _tested(result, conditional, problem.covariates.columns, settings)
    except FAILURES as error:
        if settings.method == "crt":
            raise TrainingError(f"The p-values could not be computed: {error}") from error
        tests = Tests([math.nan] * len(result.groups), float(settings.alpha), [], [], [])
        failure = f"The p-values could not be computed ({error})."
        notices, warnings = [f"{failure} The selection does not use them."], []
        if settings.method == "combined":
            notices, warnings = [], [f"{failure} So the list is the knockoff filter's alone."]
    notices, warnings = result.notices + notices, result.warnings + warnings
    return replace(result, tests=tests, notices=notices, warnings=warnings), gaps


def conditional_tests(
    problem: Problem, test_rows: Tensor | None = None, progress: bool = False
) -> ConditionalTests:
    """The tests of the features, given the adjustment covariates and the study's design."""
    table = tested_table(problem, test_rows)
    fit = sparse_terms(table.inputs.z.T, table.outcome, progress)
    return ConditionalTests(table.inputs, table.outcome, fit, table.strata)


def _tested(
    result: Result, tests: ConditionalTests, columns: list[Column], settings: Settings
) -> tuple[Tests, list[str], list[str]]:
    """The tests, with their notices and warnings."""
    inputs = tests.inputs
    blocks = determined_blocks(inputs)
    determined = [group for block in blocks for group in block.groups]
    testable = np.setdiff1d(np.arange(len(inputs.members)), determined)
    p_values = np.full(len(inputs.members), math.nan)
    p_values[testable] = 1.0
    is_worth = worth_testing(inputs, tests.fit)
    screened = testable[is_worth[testable]]
    with progress_bar("P-values", len(screened), show=settings.progress, unit="feature") as bar:
        p_values[screened] = tests.p_values([inputs.members[group] for group in screened], bar.update)
    trace = TRACE * min(1, WIDE / len(p_values))  # so that chance leads to no more sets in a wider table

    def test_sets(sets: list[list[int]]) -> np.ndarray:
        """A set with no trace in the fit or in its members' own tests stands no chance, and is passed over."""
        hypotheses = [np.concatenate([inputs.members[group] for group in groups]) for groups in sets]
        has_trace = [
            tests.fit.is_used[own].any() or not p_values[groups].min() > trace
            for own, groups in zip(hypotheses, sets, strict=True)
        ]
        found = np.ones(len(sets))
        found[np.flatnonzero(has_trace)] = tests.p_values(list(compress(hypotheses, has_trace)))
        return found

    trees = correlation_trees(inputs, [block.groups for block in blocks])
    significant, sets = significant_groups_and_sets(p_values, trees, test_sets, settings.alpha)
    found = Tests(p_values.tolist(), float(settings.alpha), significant, [*map(list, sets)], [*sets.values()])
    rows_of = {group: tests.rows_used(group) for group in np.flatnonzero(is_worth).tolist()}
    # A group that the screen passed over used no rows.
    found = replace(
        found, rows=[rows_of[group].used if group in rows_of else 0 for group in range(len(p_values))]
    )

    def names(groups: Iterable[int]) -> list[Name]:
        return [name for group in groups for name in result.groups[group]]

    notices = _block_notices(blocks, names)
    if len(screened) < len(testable):
        notices.append(
            f"In so wide a table, only the {len(screened):,} most promising of {len(testable):,} features were "
            "tested. The rest have a p-value of 1, and count in the error rates all the same."
        )
    if failed := names(testable[np.isnan(p_values[testable])].tolist()):
        notices.append(
            f"No p-value could be computed for {listed(failed)}: the other columns leave too little of each "
            "to test, or too few rows."
        )
    if len(testable) == 0:
        return found, notices, [_nothing_testable(blocks)]
    warnings = []
    tested_columns = inputs.source[torch.from_numpy(inputs.group >= 0)].unique()
    if not blocks and sums_to_a_constant(inputs.X[:, tested_columns]):
        warnings.append(WIDE_SHARES)
    if sets and tests.remainder.may_be_too_fine:
        warnings.append(_sets_at_risk([names(groups) for groups in sets]))
    if tests.gaps:
        unfound = {group: rows for group, rows in rows_of.items() if group not in significant}
        warnings += gap_warnings(tests.gaps, unfound, result.groups, columns)
    return found, notices, warnings


SHARES_WAY_OUT = "Drop one of them as the reference, or give log-ratios to one of them."
WIDE_SHARES = (
    "The features are shares of a whole: they have the same sum in every row, so each is determined by the rest. "
    f"One that is found may only mirror a change in others. {SHARES_WAY_OUT}"
)


def _sets_at_risk(sets: list[list[Name]]) -> str:
    return (
        "The outcome depends on its strongest columns in a jagged way, which the tests may not follow in full. "
        "A set of correlated features can stand in for the rest, so these significant sets are less sure than "
        f"the error rate says: {'; '.join(map(listed, sets))}."
    )


def _block_notices(blocks: list[Block], names: Callable[[Iterable[int]], list[Name]]) -> list[str]:
    """One notice for the shares, and one for whatever else is determined."""
    notices = []
    if shares := names(group for block in blocks if block.is_shares for group in block.groups):
        notices.append(
            f"These columns are shares or indicators that sum to a constant: {listed(shares)}. Each is determined "
            f"by the rest, so it has no p-value of its own; they are tested as a set. {SHARES_WAY_OUT}"
        )
    if others := names(group for block in blocks if not block.is_shares for group in block.groups):
        notices.append(
            f"These columns are determined exactly by others, as a copy or a total is: {listed(others)}. They have "
            "no p-value of their own, and are tested in sets. Drop the redundant ones, or give "
            f"{option('groups', 'auto')}."
        )
    return notices


def _nothing_testable(blocks: list[Block]) -> str:
    opening = "Every feature is determined by the other columns, so none can be found on its own."
    if all(block.is_shares for block in blocks):
        return f"{opening} They are shares that sum to a constant. {SHARES_WAY_OUT}"
    return f"{opening} Drop the redundant columns, or test them together with {option('groups', 'auto')}."
