"""A command that fails before it writes anything leaves the disk as it found it."""

import fcntl
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxsz import InputError, open_corpus
from jaxsz.__main__ import main
from jaxsz.data import cache_entry
from jaxsz.data.cache import prepare
from jaxsz.storage import lock
from jaxsz.sweeps.folder import SweepFolder
from tests.runs import run
from tests.sweeps.examples import KNN, run_sweep, write_sweep

TOO_MANY_FOLDS = {"cv.folds": 50}


def tree(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))


def refuse(*_):
    raise InputError("No.")


@pytest.mark.parametrize("workdir", ["new/deep/run", "empty", "empty/run", "notes", "notes/../b/c"])
def test_a_run_removes_its_own_folders_and_lock_and_nothing_else(small_corpus, tmp_path, workdir):
    for name in ("empty", "notes"):
        (tmp_path / name).mkdir()
    (tmp_path / "notes/plan.txt").touch()
    with pytest.raises(InputError, match="50 folds need"):
        run("baseline:sgd", small_corpus, tmp_path / workdir, TOO_MANY_FOLDS)
    assert tree(tmp_path) == ["empty", "notes", "notes/plan.txt"]


def test_a_refused_run_leaves_the_lock_of_the_one_that_is_running(small_corpus, tmp_path):
    with lock(tmp_path / "run/.lock"):
        with pytest.raises(InputError, match="in use by another process"):
            run("baseline:sgd", small_corpus, tmp_path / "run", TOO_MANY_FOLDS)
        assert tree(tmp_path) == ["run", "run/.lock"]


@pytest.mark.parametrize(
    "command",
    [
        "predict --model=starter bad.edf --out=a/b",
        "adapt --model=starter --data=absent --out=a/b",
        "latency --model=absent --trace=a/b",
    ],
)
def test_a_command_leaves_no_empty_output_folder(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.edf").write_text("no EEG")
    assert main(command.split()) == 2
    assert tree(tmp_path) == ["bad.edf"]


def test_a_sweep_leaves_no_folder_of_locks(small_corpus, tmp_path, monkeypatch):
    file = write_sweep(tmp_path / "grid.py", KNN)
    with monkeypatch.context() as patch:
        patch.setattr(SweepFolder, "plan", refuse)
        assert run_sweep(file, small_corpus) == 2
    assert not (tmp_path / "out").exists()
    assert run_sweep(file, small_corpus, "--config.cv.folds=50") == 2
    assert not (tmp_path / "out/.locks").exists()
    assert [path.name for path in tmp_path.glob("out/trials/*/*")] == ["failure.json"]


def test_signals_that_cannot_be_prepared_leave_no_cache(small_corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(cache_entry, "_write", refuse)
    with pytest.raises(InputError, match=r"No\."):
        prepare(open_corpus(small_corpus), "FP1-F7", 100, folder=tmp_path / "new/cache")
    assert tree(tmp_path) == []


def test_a_lock_on_a_file_that_was_deleted_meanwhile_is_taken_again(tmp_path, monkeypatch):
    path, flock, calls = tmp_path / "run/lock", fcntl.flock, []

    def late(*arguments):
        if not calls:
            path.unlink()
        calls.append(arguments)
        flock(*arguments)

    monkeypatch.setattr(fcntl, "flock", late)
    with lock(path) as first, lock(path, wait=False) as second:
        assert (first, second) == (True, False)


def test_holders_that_keep_deleting_the_lock_never_overlap(tmp_path):
    holders = []

    def hold(number):
        with lock(tmp_path / "a/b/lock"):
            holders.append(number)
            tree(tmp_path)  # Lets other threads run.
            return holders.pop() == number and not holders

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(hold, range(200)))
