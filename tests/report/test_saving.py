"""A folder holds the old result or the new one, or says that it is incomplete."""

import errno
import itertools
import os
import shutil
import threading
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from cpf_torch import InputError, load
from cpf_torch._utils.files import write_atomically
from cpf_torch.cli.console import RESULTS, deliver, free_folder
from cpf_torch.cli.process import as_command
from cpf_torch.storage import write_files


def visible(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}


def fill_the_disk(patch, after):
    calls = itertools.count()

    def fsync(descriptor):
        if next(calls) >= after:
            raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("after", range(3))
def test_a_disk_that_fills_at_any_file_leaves_the_old_result(make_result, tmp_path, monkeypatch, after):
    result = make_result()
    old = visible(result.save(tmp_path))
    fill_the_disk(monkeypatch, after)
    with pytest.raises(InputError, match=r"No space.*Free some space"):
        result.refilter(0.1).save(tmp_path, overwrite=True)
    assert visible(tmp_path) == old and len(list(tmp_path.iterdir())) == len(old)


def test_a_kill_at_any_step_never_mixes_two_results(make_result, tmp_path, monkeypatch):
    result, folder, copies = make_result(), tmp_path / "saved", []
    old, new = visible(result.save(folder)), visible(result.refilter(0.1).save(tmp_path / "new"))

    def copying_first(step):
        def copy_and_step(*arguments, **options):
            copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))  # what a kill would leave
            return step(*arguments, **options)

        return copy_and_step

    with monkeypatch.context() as patch:
        for name in ("unlink", "replace", "touch"):
            patch.setattr(Path, name, copying_first(getattr(Path, name)))
        result.refilter(0.1).save(folder, overwrite=True)
    states = set()
    for copy in copies:
        files = visible(copy)
        files.pop("result.json.INCOMPLETE", None)
        assert files.items() <= old.items() or files.items() <= new.items()
        if files in (old, new):
            states.add(load(copy).fdr)
        else:
            with pytest.raises(InputError, match="is incomplete"):
                load(copy)
            states.add("incomplete")
        assert visible(result.save(copy, overwrite=True)) == old and len(list(copy.iterdir())) == len(old)
    assert states == {0.2, "incomplete", 0.1}


@pytest.mark.parametrize("names", [["a.csv"], ["a.csv", "b.json"]])
def test_of_runs_that_save_at_once_only_one_succeeds(tmp_path, names):
    start = threading.Barrier(4)

    def save(text):
        start.wait()
        try:
            write_files(dict.fromkeys(names, text), tmp_path, overwrite=False)
        except InputError:
            return None
        return text

    with ThreadPoolExecutor(4) as pool:
        (winner,) = filter(None, pool.map(save, "wxyz"))
    assert visible(tmp_path) == dict.fromkeys(names, winner.encode())


def test_a_run_with_no_folder_named_moves_on_when_another_takes_its_own(make_result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result, folder = make_result(), free_folder(Namespace(out=None, overwrite=False))
    result.save(folder)
    deliver(result.refilter(0.1), folder, False, RESULTS)
    assert (load("cpf_results").fdr, load("cpf_results_2").fdr) == (0.2, 0.1)
    with pytest.raises(InputError, match="already holds"):
        deliver(result, folder, False)


def test_a_full_disk_is_one_message_in_any_command(tmp_path, monkeypatch, capsys):
    fill_the_disk(monkeypatch, 0)
    with pytest.raises(SystemExit, match="2"), as_command():
        write_atomically(tmp_path / "summary.csv", "a")
    assert "summary.csv: No space left on device. Free some space" in capsys.readouterr().err
