"""The simulated device must catch planted faults, and let sound code through."""

import copy

import numpy as np
import pytest
import torch
from simulated_cuda import SimulatedCuda
from torch import nn


def assign(tensor, key, value):
    tensor[key] = value


# Each takes a 4 x 4 tensor on the device and one on the host.
FAULTS = {
    "sum of two devices": (lambda gpu, cpu: gpu + cpu, "same device"),
    "a view of a result": (lambda gpu, cpu: (gpu * 2).T[0] @ cpu, "same device"),
    "a factory without a device": (lambda gpu, cpu: gpu + torch.eye(4), "same device"),
    "cat": (lambda gpu, cpu: torch.cat([gpu, cpu]), "same device"),
    "a host scalar, stacked": (lambda gpu, cpu: torch.stack([gpu.sum(), cpu.sum()]), "same device"),
    "a host scalar, written to": (lambda gpu, cpu: cpu.sum().add_(gpu.sum()), "same device"),
    "a module left behind": (lambda gpu, cpu: nn.Linear(4, 1)(gpu), "same device"),
    "host rows by device indices": (lambda gpu, cpu: cpu[gpu[0].argsort()], "indices should be"),
    "index_select by host indices": (lambda gpu, cpu: gpu.index_select(0, torch.arange(2)), "same device"),
    "index_put of host values": (lambda gpu, cpu: assign(gpu, [0, 1], cpu[:2]), "same device"),
    "numpy": (lambda gpu, cpu: np.asarray(gpu), "can't convert"),
    "a host generator": (lambda gpu, cpu: gpu.normal_(generator=torch.Generator()), "for generator"),
    "a device generator": (lambda gpu, cpu: torch.rand(2, generator=torch.Generator("cuda")), "generator"),
    "integer product": (lambda gpu, cpu: gpu.long() @ gpu.long(), "not implemented"),
    "a huge batch": (lambda gpu, cpu: torch.linalg.eigh(gpu.expand(2, 17_000, 4, 4)), "cusolver"),
    "float cumsum": (lambda gpu, cpu: gpu.cumsum(0), "deterministic"),
    "weighted bincount": (lambda gpu, cpu: gpu[0].long().bincount(gpu[1]), "deterministic"),
    "median with indices": (lambda gpu, cpu: gpu.median(0), "deterministic"),
}
SYNCS = {
    "item": lambda gpu: gpu.sum().item(),
    "branch": lambda gpu: bool(gpu.any()),
    "mask": lambda gpu: gpu[gpu > 0],
    "list of indices": lambda gpu: gpu[[0, 2]],
    "download": lambda gpu: gpu.cpu(),
    "upload": lambda gpu: torch.ones(3).to(gpu),
    "upload of a list": lambda gpu: gpu.new_tensor([1.0]),
    "copy": lambda gpu: gpu.copy_(torch.ones(4, 4)),
    "nonzero": lambda gpu: gpu.nonzero(),
    "factorisation": lambda gpu: torch.linalg.eigh(gpu),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault):
    run, message = FAULTS[fault]
    with SimulatedCuda(deterministic=True), pytest.raises((RuntimeError, TypeError), match=message):
        run(torch.ones(4, 4, device="cuda"), torch.ones(4, 4))


@pytest.mark.parametrize("kind", SYNCS)
def test_a_sync_is_counted_once(kind):
    with SimulatedCuda() as gpu:
        SYNCS[kind](torch.ones(4, 4, device="cuda"))
    assert gpu.syncs.total() == 1


def test_work_that_stays_on_the_device_makes_no_sync():
    with SimulatedCuda() as gpu:
        x = torch.ones(4, 4, device="cuda")
        result = (x[x[0].argsort()] @ x).cumsum(0) * torch.tensor(2.0)
        assert result.is_cuda
    assert gpu.syncs.total() == 0


def test_a_default_device_brings_its_generator_mismatch():
    with SimulatedCuda(default=True):
        assert torch.zeros(1).is_cuda
        assert torch.randperm(3, generator=torch.Generator(), device="cpu").is_cpu
        with pytest.raises(RuntimeError, match="for generator"):
            torch.randperm(3, generator=torch.Generator())


def test_a_module_trains_as_it_does_on_the_cpu():
    def trained(module, x):
        optimizer = torch.optim.Adam(module.parameters())
        module(x).square().mean().backward()
        optimizer.step()
        return module.weight

    module, x = nn.Linear(3, 2), torch.ones(5, 3)
    with SimulatedCuda():
        weight = trained(copy.deepcopy(module).cuda(), x.cuda())
        assert weight.is_cuda and weight.grad.is_cuda and copy.deepcopy(weight).is_cuda
        assert module.weight.is_cpu and x.is_cpu
    torch.testing.assert_close(weight, trained(module, x))


def test_nothing_is_left_behind():
    before = torch.Generator, torch.cuda.is_available
    with SimulatedCuda(deterministic=True, default=True):
        assert torch.cuda.is_available()
    assert (torch.Generator, torch.cuda.is_available) == before
    assert not torch.are_deterministic_algorithms_enabled()
    assert torch.get_default_device().type == "cpu"
