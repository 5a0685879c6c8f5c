import numpy as np
import pytest
import torch

from cpf_torch.knockoffs import (
    GaussianSampler,
    SequentialSampler,
    blockwise,
    diagnose,
    near_duplicates,
    one_hot,
    wide_gaps,
)
from cpf_torch.knockoffs import diagnostics as checks
from cpf_torch.knockoffs.blockwise import BlockwiseSampler, for_width
from cpf_torch.knockoffs.missing import blank
from cpf_torch.regression.columns import normal_scores


def chain(rows, width, correlation=0.7):
    X = np.random.default_rng(0).normal(size=(rows, width))
    for j in range(1, width):
        X[:, j] = correlation * X[:, j - 1] + (1 - correlation**2) ** 0.5 * X[:, j]
    return X


def swap_error(X, X_tilde):
    """How far the correlations between different features change when knockoffs take their places."""
    width = X.shape[1]
    joint, apart = np.corrcoef(np.hstack([X, X_tilde]).T), ~np.eye(width, dtype=bool)
    own = joint[:width, :width]
    return max(np.abs(other - own)[apart].max() for other in (joint[:width, width:], joint[width:, width:]))


@pytest.mark.parametrize("sampler", [GaussianSampler(), SequentialSampler()])
def test_links_between_blocks_survive_a_swap(monkeypatch, sampler):
    monkeypatch.setattr(blockwise, "BLOCK", 8)
    X = chain(4000, 40)
    X_tilde = BlockwiseSampler(sampler).fit(X).draw(seed=0)
    assert swap_error(X, X_tilde) < 0.07
    assert np.mean([np.corrcoef(pair)[0, 1] for pair in zip(X.T, X_tilde.T, strict=True)]) < 0.8

    monkeypatch.setattr(blockwise, "BORDER", 0)
    assert swap_error(X, BlockwiseSampler(sampler).fit(X).draw(seed=0)) > 2 * 0.07


def test_factors_carry_what_all_blocks_share(monkeypatch):
    monkeypatch.setattr(blockwise, "BLOCK", 20)
    monkeypatch.setattr(blockwise, "BORDER", 0)
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(1000, 1))
    X = shared + 2 * rng.normal(size=(1000, 400))
    X_tilde = BlockwiseSampler(GaussianSampler()).fit(X).draw(seed=0)
    assert np.corrcoef(X_tilde.mean(1), shared[:, 0])[0, 1] > 0.98
    assert abs(np.mean((X - shared) * (X_tilde - shared))) < 0.1 * 4  # and the knockoffs are no copies


def test_groups_categories_and_adjustment_keep_their_meaning(monkeypatch):
    monkeypatch.setattr(blockwise, "BLOCK", 6)
    X = chain(600, 24, 0.3)
    X[:, 20] = X[:, 0] + 0.1 * X[:, 20]
    X[:, 5] = np.digitize(X[:, 5], [-0.5, 0.5])
    X[:, 10:13] = np.eye(3)[np.digitize(X[:, 10], [-0.5, 0.5])]
    levels, groups = [0] * 24, np.arange(24)
    levels[5], groups[20], groups[7] = 3, 0, -1
    fitted = BlockwiseSampler(SequentialSampler()).fit(X, levels, groups)
    X_tilde = fitted.draw(seed=0)
    assert fitted.one_hot == [[10, 11, 12]]
    assert (X_tilde[:, 10:13].sum(1) == 1).all()
    assert (X_tilde[:, 7] == X[:, 7]).all()
    assert (np.sort(X_tilde, 0) == np.sort(X, 0)).all()
    assert np.corrcoef(X_tilde[:, 0], X_tilde[:, 20])[0, 1] > 0.98
    assert np.corrcoef(X_tilde[:, 0], X[:, 0])[0, 1] < 0.5
    assert (fitted.draw(seed=0) == X_tilde).all()


def test_only_a_wide_table_is_drawn_in_blocks():
    learnt, known = SequentialSampler(), GaussianSampler(np.eye(3))
    assert for_width(learnt, [0] * 2500, False) is learnt
    assert isinstance(for_width(learnt, [3] * 1251, False), BlockwiseSampler)
    assert for_width(known, [0] * 3000, False) is known


def test_one_hot_blocks_are_found_once_among_many_binary_columns(monkeypatch):
    rng = np.random.default_rng(0)
    X = (rng.random((200, 450)) < 0.4).astype(float)
    for start in (0, 98, 199, 446):
        X[:, start : start + 4] = np.eye(4)[rng.integers(4, size=200)]
    monkeypatch.setattr(one_hot, "WIDE", 50)
    found = one_hot.one_hot_blocks(torch.from_numpy(X), torch.arange(450))
    assert found == [list(range(start, start + 4)) for start in (0, 98, 199, 446)]


def test_groups_found_in_blocks_are_those_found_at_once(monkeypatch):
    rng = np.random.default_rng(0)
    X = torch.from_numpy(
        rng.normal(size=(100, 150))[:, rng.integers(150, size=400)] + 0.2 * rng.normal(size=(100, 400))
    )
    adjust = torch.arange(400) == 7

    def together():
        groups = near_duplicates.group_near_duplicates(X, [0] * 400, adjust)
        assert groups[7] == -1
        return groups[:, None] == groups

    at_once = together()
    monkeypatch.setattr(near_duplicates, "WIDE", 50)
    monkeypatch.setattr(near_duplicates, "BLOCK", 40)
    assert at_once.sum() > 1000
    assert torch.equal(together(), at_once)


def test_a_wide_diagnostic_measures_every_column_and_still_sees_a_flaw(monkeypatch):
    X = chain(200, 1300)
    shuffled = np.random.default_rng(1).permutation(X)
    whole = diagnose(X, shuffled)
    monkeypatch.setattr(checks, "WIDE", 600)
    sampled = diagnose(X, shuffled)
    torch.testing.assert_close(sampled.correlation, whole.correlation, atol=1e-5, rtol=0)
    assert sampled.failed


def test_gaps_are_filled_from_relatives_and_blanked_as_in_a_narrow_table(monkeypatch):
    monkeypatch.setattr(wide_gaps, "WIDE", 10)
    monkeypatch.setattr(wide_gaps, "BLOCK", 10)
    rng = np.random.default_rng(0)
    X = torch.from_numpy(np.tile(rng.normal(size=(400, 20)), 2) + 0.2 * rng.normal(size=(400, 40)))
    missing = torch.from_numpy(rng.random(X.shape) < 0.1) & (torch.arange(40) < 20)
    levels, groups = [0] * 40, torch.arange(40)
    completed = wide_gaps.complete_in_blocks(
        X.masked_fill(missing, torch.nan), levels, torch.Generator(), None
    )
    assert torch.equal(completed[~missing], X[~missing])
    assert np.corrcoef(completed[missing], X[missing])[0, 1] > 0.85

    X_tilde = torch.from_numpy(rng.normal(size=X.shape))
    in_blocks = wide_gaps.blank_in_blocks(completed, X_tilde, missing, levels, groups, None)
    assert torch.equal(in_blocks[0], blank(completed, X_tilde, missing, levels, groups)[0])
    assert torch.equal(in_blocks[1][missing], in_blocks[0][missing])
    stand_ins = missing.roll(20, 1)
    assert torch.equal(in_blocks[1][stand_ins], X[stand_ins])


@pytest.mark.parametrize("group_size", [1, 3])
def test_genotypes_keep_their_linkage_and_their_ancestry(monkeypatch, group_size):
    monkeypatch.setattr(blockwise, "BLOCK", 12)
    rng = np.random.default_rng(1)
    ancestry = rng.normal(size=(4000, 1))
    haplotypes = chain(8000, 36, 0.9).reshape(2, 4000, 36) + 0.3 * ancestry
    X = np.hstack([(haplotypes > rng.uniform(0, 1.3, 36)).sum(0), ancestry])
    groups = np.append(np.arange(36) // group_size, -1)
    fitted = BlockwiseSampler(SequentialSampler()).fit(X, groups=groups)
    X_tilde = fitted.draw(seed=0)
    assert "logistic" in fitted.description
    assert (np.sort(X_tilde, 0) == np.sort(X, 0)).all()
    joint, apart = np.corrcoef(np.hstack([X, X_tilde]).T), groups[:, None] != groups
    own, across, theirs = joint[:37, :37], joint[:37, 37:], joint[37:, 37:]
    assert np.abs(theirs - own).max() < 0.07
    assert np.abs(across - own)[apart].max() < 0.07
    assert across.diagonal()[:36].mean() < 0.75
    assert not diagnose(X, X_tilde, groups=groups).failed


def test_the_knockoff_of_a_variant_with_a_twin_is_a_copy():
    X = np.random.default_rng(0).binomial(2, [0.5, 0.3, 0.01], (1000, 3))[:, [0, 1, 2, 0, 1, 2]]
    assert (BlockwiseSampler(SequentialSampler()).fit(X).draw(seed=0) != X).mean() < 0.002


def test_counts_get_the_normal_scores_that_sorting_gives():
    X = torch.from_numpy(np.random.default_rng(0).binomial(2, np.linspace(0, 1, 40), (50, 40))).double()
    assert torch.equal(normal_scores(X), normal_scores(X + 0.5))
