"""What earlier releases offered under one name stays importable under it."""

import pickle
from importlib import import_module

import pytest

import cpf_torch
from cpf_torch._moved import MOVED


def resolve(path):
    module, _, name = path.partition(":")
    module = import_module(f"cpf_torch.{module}")
    return getattr(module, name) if name else module


@pytest.mark.parametrize("old", [old for old in MOVED if old != "data"])
def test_an_old_name_gives_the_present_object(old):
    assert resolve(old) is resolve(MOVED[old])


def test_every_form_of_import_works():
    import cpf_torch.data.demo
    from cpf_torch.data import reader
    from cpf_torch.data.table import Table

    assert cpf_torch.data.demo.__name__ == "cpf_torch.simulation.demo"
    assert reader.read_table is cpf_torch.read_table
    assert Table.__name__ == "FileTable"


def test_a_pickle_finds_a_class_that_was_moved_and_renamed():
    assert pickle.loads(b"ccpf_torch.pipeline.design\nDesign\n.").__name__ == "Blinded"


def test_a_name_that_never_existed_is_still_an_error():
    with pytest.raises(ImportError):
        from cpf_torch.models.learners import Teacher  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        import_module("cpf_torch.data.teacher")
    assert not hasattr(cpf_torch, "teacher")
