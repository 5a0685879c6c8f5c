import numpy as np
import pytest
import torch

from cpf_torch.regression.nearest import NEAREST, Nearest, find_nearest


def shuffled_families(count, size, rows, correlation):
    rng = np.random.default_rng(0)
    family = rng.permutation(np.repeat(np.arange(count), size))
    shared, own = rng.normal(size=(count, rows))[family], rng.normal(size=(len(family), rows))
    signs = rng.choice([-1, 1], (len(family), 1))
    return torch.from_numpy(signs * (correlation**0.5 * shared + (1 - correlation) ** 0.5 * own)), family


@pytest.mark.parametrize("width", [30, 256])
def test_one_run_gives_the_nearest_of_all_pairs(width):
    columns, _ = shuffled_families(width // 2, 2, 50, 0.5)
    every = np.abs(np.corrcoef(columns.numpy())) - np.eye(width)
    nearest = find_nearest(columns)
    np.testing.assert_allclose(nearest.closeness, -np.sort(-every)[:, :NEAREST], atol=1e-5)
    np.testing.assert_allclose(
        np.take_along_axis(every, nearest.index.numpy(), 1), nearest.closeness, atol=1e-5
    )


def test_scattered_families_are_found_and_kept_whole():
    columns, family = shuffled_families(600, 5, 200, 0.7)
    given = columns.clone()
    nearest = find_nearest(columns)
    assert torch.equal(columns, given)
    assert (family[nearest.index[:, :4]] == family[:, None]).mean() > 0.99
    assert all(len(set(row)) == NEAREST and j not in row for j, row in enumerate(nearest.index.tolist()))
    blocks = nearest.blocks(np.arange(len(family)), 100, least=0.5)
    assert sorted(np.concatenate(blocks)) == list(range(len(family)))
    assert max(map(len, blocks)) <= 100
    assert sum(len(set(family[block])) for block in blocks) == 600


def test_blocks_cut_the_weakest_link_and_no_label():
    index = torch.tensor([[1], [2], [3], [2], [0], [0]])
    chain = Nearest(index, torch.tensor([[0.9], [0.5], [0.8], [0.8], [0.1], [0.99]]), chance=0.2)
    assert [block.tolist() for block in chain.blocks(np.array([0, 1, 2, 3, 4, -1]), 2)] == [
        [0, 1],
        [2, 3],
        [4],
    ]
    assert [block.tolist() for block in chain.blocks(np.array([0, 1, 0, 3, 0, -1]), 2)] == [[0, 2, 4], [1, 3]]
