import torch

from cpf_torch._utils.devices import callers_default, cpu_by_default, device_for


def test_a_device_block_is_seen_where_torch_does_not_report_it(monkeypatch):
    monkeypatch.setattr(torch, "get_default_device", lambda: torch.device("cpu"))
    with torch.device("meta"):
        assert device_for(1, 1).type == "meta"
        with cpu_by_default():
            assert torch.zeros(1).is_cpu
            with callers_default():
                assert torch.zeros(1).is_meta
