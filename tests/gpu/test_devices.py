import pytest
import torch
from simulated_cuda import SimulatedCuda

from cpf_torch._utils import devices


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def test_a_batch_beyond_cusolvers_limit_is_factorised_in_chunks():
    roots = normal(2, 17_000, 2, 3)
    matrices, sides = roots @ roots.mT, normal(2, 17_000, 2, 1)
    with SimulatedCuda():
        eigen = devices.in_chunks(torch.linalg.eigh, matrices.cuda())
        solution = devices.in_chunks(torch.linalg.solve, matrices.cuda(), sides.cuda())
    torch.testing.assert_close(eigen.eigenvalues, torch.linalg.eigvalsh(matrices))
    torch.testing.assert_close(matrices @ solution, sides)


@pytest.mark.parametrize("length", [0, 1, 2, 7, 64, 65])
@pytest.mark.parametrize("dim", [1, -2])
def test_cumulative_sums_work_in_deterministic_mode(length, dim):
    values = normal(2, length, 3).requires_grad_()
    with SimulatedCuda(deterministic=True) as gpu:
        sums = devices.cumulative_sum(values.cuda(), dim)
    assert gpu.syncs.total() == 1  # the upload
    torch.testing.assert_close(sums, values.cumsum(dim))
    ours, theirs = (torch.autograd.grad(each.square().sum(), values) for each in (sums, values.cumsum(dim)))
    torch.testing.assert_close(ours, theirs)


def test_group_sums_equal_a_weighted_bincount():
    values, groups = normal(2, 6), torch.tensor([3, 0, 0, 1, 3, 3])
    with SimulatedCuda(deterministic=True):
        sums = devices.group_sums(values.cuda(), groups.cuda(), 5, dim=-1)
    torch.testing.assert_close(sums, torch.stack([groups.bincount(row, 5) for row in values]))


def test_a_seed_draws_the_same_numbers_on_every_device():
    with SimulatedCuda(default=True):
        like = torch.zeros(1, dtype=torch.float64)
        drawn = devices.draw(torch.randn, 3, 2, generator=torch.Generator().manual_seed(0), like=like)
        assert drawn.is_cuda
    assert torch.equal(drawn, normal(3, 2))


def test_only_a_large_table_goes_to_cuda_unasked():
    with SimulatedCuda():
        assert devices.device_for(500, 40).type == "cpu"
        assert devices.device_for(20_000, 250).type == "cuda"


def test_the_callers_default_device_is_set_aside_and_remembered():
    with SimulatedCuda(default=True):
        with devices.cpu_by_default(), devices.cpu_by_default():
            assert torch.zeros(1).is_cpu
            assert devices.device_for(500, 40).type == "cuda"
            with devices.callers_default():
                assert torch.zeros(1).is_cuda
        assert torch.zeros(1).is_cuda
