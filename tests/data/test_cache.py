import dataclasses
import errno
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from jaxsz import InputError, read_eeg
from jaxsz.annotations.seizure import Seizure
from jaxsz.corpora.recording import Corpus, Recording, Skipped
from jaxsz.data import cache_entry
from jaxsz.data.cache import prepare
from jaxsz.signals import eeg
from tests.edf_files import ELECTRODES, noise, write_block, write_edf

NO_MIDLINE = [name for name in ELECTRODES if name not in ("FZ", "PZ")]

# Prepares one file, and halts in the middle of writing until it gets a line of input.
HALTING_WRITER = """
import sys
from pathlib import Path
from jaxsz.signals.eeg import LeadReader
from jaxsz.corpora.recording import Corpus, Recording
from jaxsz.data.cache import prepare

def halting(reader, blocks=LeadReader.blocks):
    yield from blocks(reader)
    print("writing", flush=True)
    input()

LeadReader.blocks = halting
path, folder = map(Path, sys.argv[1:])
corpus = Corpus(path.parent, "test", (Recording(path, path.name, "p", 3, ()),))
prepare(corpus, "banana18", 200, folder=folder)
"""


def corpus_of(*paths):
    recordings = (Recording(path, path.name, "p", 3, (Seizure(0, 1),)) for path in paths)
    return Corpus(paths[0].parent, "test", tuple(recordings))


def write(path, labels=ELECTRODES, seed=0, **options):
    return write_edf(path, noise(len(labels), 3 * 256, seed), labels, **options)


def stored(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")


def assert_matches_files(signals):
    for index, recording in enumerate(signals.recordings):
        expected = read_eeg(recording.path, signals.leads, signals.rate_hz).signal
        np.testing.assert_array_equal(signals.array(index), expected)
        assert signals.lengths[index] == expected.shape[1]


@pytest.fixture
def corpus(tmp_path):
    return corpus_of(*(write(tmp_path / f"{seed}.edf", seed=seed) for seed in range(3)))


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def built(monkeypatch):
    """Gives the number of entries that this process has written since it was last called."""
    paths, usual = [], cache_entry._write

    def noting(path, *others):
        paths.append(path)
        return usual(path, *others)

    def count():
        number = len(paths)
        paths.clear()
        return number

    monkeypatch.setattr(cache_entry, "_write", noting)
    return count


@pytest.fixture
def halted_writer(corpus, folder):
    command = [sys.executable, "-c", HALTING_WRITER, corpus[0].path, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline() == b"writing\n"
        yield writer
        writer.kill()


def test_entries_hold_the_signal_and_are_reused(corpus, folder, built):
    first = prepare(corpus, "banana18", 200, folder=folder)
    assert built() == 3
    second = prepare(corpus, "banana18", 200, folder=folder)
    assert (built(), second) == (0, first)
    assert second.recordings == corpus.recordings
    assert_matches_files(second)
    array = second.array(0)
    assert array.dtype == np.float32
    assert array[:, 10:20].T.flags.c_contiguous
    assert not array.flags.writeable


def test_the_default_folder_is_in_the_cache_home(corpus, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSZ_CACHE", str(tmp_path / "home"))
    prepare(corpus, "banana18", 200)
    assert len(stored(tmp_path / "home" / "signals")) == 3


def test_each_setting_has_its_own_entries(corpus, folder, built):
    settings = [("F7-T3,T3", 200), ("T3,F7-T3", 200), ("F7-T3,T3", 250), (["f7-t7", "t7"], 200.0)]
    prepared = [(prepare(corpus, *setting, folder=folder), built()) for setting in settings]
    assert [count for _, count in prepared] == [3, 3, 3, 0]
    for signals, _ in prepared:
        assert_matches_files(signals)


def test_a_changed_source_is_rebuilt_even_with_its_old_size_and_time(corpus, folder, built):
    prepare(corpus, "banana18", 200, folder=folder).array(1)
    before = corpus[1].path.stat()
    while corpus[1].path.stat().st_ctime_ns == before.st_ctime_ns:
        os.utime(write(corpus[1].path, seed=9), ns=(before.st_atime_ns, before.st_mtime_ns))
    signals = prepare(corpus, "banana18", 200, folder=folder)
    assert (built(), len(stored(folder))) == (3 + 1, 3)
    assert_matches_files(signals)


def test_a_changed_epilepsiae_head_is_rebuilt(tmp_path, folder):
    path = write_block(tmp_path / "a", noise(1, 768) * 8, ["CZ"], conversion_factor=1)
    before = prepare(corpus_of(path), "CZ", 256, folder=folder).array(0)
    head = path.with_suffix(".head")
    head.write_text(head.read_text().replace("factor=1", "factor=0.5"))
    after = prepare(corpus_of(path), "CZ", 256, folder=folder).array(0)
    np.testing.assert_array_equal(after, before / 2)


def test_a_new_format_replaces_the_old(corpus, folder, monkeypatch, built):
    prepare(corpus, "banana18", 200, folder=folder)
    monkeypatch.setattr(cache_entry, "FORMAT", cache_entry.FORMAT + 1)
    prepare(corpus, "banana18", 200, folder=folder)
    assert (built(), len(stored(folder))) == (3 + 3, 3)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-100],
        lambda data: data[400:],
        lambda data: data[:-8] + b"\xff" * 8,
        lambda data: bytes(400) + data[400:],
    ],
)
def test_a_damaged_entry_is_rebuilt(corpus, folder, damage, built):
    first = prepare(corpus, "banana18", 200, folder=folder)
    assert_matches_files(first)
    entry = stored(folder)[0]
    entry.write_bytes(damage(entry.read_bytes()))
    signals = prepare(corpus, "banana18", 200, folder=folder)
    assert built() == 3 + 1
    assert_matches_files(signals)


def test_gaps_and_warnings_survive_in_the_cache(tmp_path, folder, monkeypatch, capsys):
    monkeypatch.setattr(eeg, "BLOCK_VALUES", 1)
    path = write(tmp_path / "a.edf", onsets_s=[0, 4, 7], reserved="EDF+D", unit="nV")
    corpus = dataclasses.replace(corpus_of(path), warnings=("From the corpus.",))
    for _ in range(2):
        signals = prepare(corpus, "banana18", 256, folder=folder)
        assert signals.gaps == (((256, 1024), (1280, 1792)),)
        starts = [warning[:16] for warning in signals.warnings]
        assert starts == ["From the corpus.", "a.edf: Nothing w", "a.edf: Implausib"]
        assert "warning: a.edf: Implausible amplitude" in capsys.readouterr().err


def test_unusable_recordings_are_counted_with_their_seizures(corpus, folder, capsys):
    write(corpus[0].path, NO_MIDLINE)
    write(corpus[2].path, unit="%")
    corpus = dataclasses.replace(corpus, skipped=(Skipped("x.edf", "No annotations.", 0),))
    signals = prepare(corpus, "banana18", 200, folder=folder, setting="--config.data.montage=")
    assert signals.recordings == (corpus[1],)
    assert signals.skipped[:2] == (
        corpus.skipped[0],
        Skipped("0.edf", "No label names FZ, PZ. The channels cannot supply FZ-CZ, CZ-PZ.", 1),
    )
    assert signals.skipped[2].reason.startswith("Channel 'FP1' has the unit '%'")
    report = capsys.readouterr().err
    assert "Skipped 3 recordings with 2 seizures" in report
    assert_matches_files(signals)
    suggested = report.split("--config.data.montage=")[1].split()[0]
    assert len(prepare(corpus, suggested, 200, folder=folder).recordings) == 2


def test_strict_refuses_before_any_work(corpus, folder):
    write(corpus[2].path, NO_MIDLINE)
    with pytest.raises(InputError, match=r"1 recording with 1 seizure .* 2\.edf: .* FZ-CZ"):
        prepare(corpus, "banana18", 200, folder=folder, strict=True)
    assert not folder.exists()


def test_with_nothing_usable_the_error_gives_leads_that_every_file_has(tmp_path, folder):
    corpus = corpus_of(
        write(tmp_path / "a.edf", ["Fp1", "F7", "T3", "T5"]),
        write(tmp_path / "b.edf", ["F7-T7", "T7-P7", "P7-O1"]),
    )
    with pytest.raises(InputError, match=r"No recording .* --config.data.montage=F7-T3,T3-T5$"):
        prepare(corpus, "banana18", 200, folder=folder, setting="--config.data.montage=")
    assert not prepare(corpus, "F7-T3,T3-T5", 200, folder=folder).skipped


def test_a_recording_that_has_gone_is_skipped(corpus, folder):
    corpus[0].path.unlink()
    assert "No such file" in prepare(corpus, "banana18", 200, folder=folder).skipped[0].reason


def test_an_unusable_folder(corpus, folder):
    folder.touch()
    with pytest.raises(InputError, match=r"is a file, not a folder\. Choose another folder"):
        prepare(corpus, "banana18", 200, folder=folder)


def test_a_full_disk_is_an_error_and_leaves_nothing(corpus, folder, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match=r"No space left on device.* Choose another folder"):
        prepare(corpus, "banana18", 200, folder=folder)
    assert stored(folder) == []


def test_a_cache_cleared_during_a_run(corpus, folder):
    signals = prepare(corpus, "CZ", 200, folder=folder)
    for path in stored(folder):
        path.unlink()
    with pytest.raises(InputError, match="run the command again"):
        signals.array(0)


def test_a_killed_writer_leaves_nothing_behind(corpus, folder, halted_writer, built):
    halted_writer.send_signal(signal.SIGKILL)
    halted_writer.wait()
    assert [path.suffix for path in stored(folder)] == [".partial"]
    prepare(corpus_of(corpus[1].path), "banana18", 200, folder=folder)
    assert [path.suffix for path in stored(folder)] == [".f32"]
    signals = prepare(corpus, "banana18", 200, folder=folder)
    assert built() == 1 + 2
    assert_matches_files(signals)


def test_two_processes_share_the_work(corpus, folder, halted_writer, built):
    prepare(corpus_of(corpus[1].path), "banana18", 200, folder=folder)
    assert sorted(path.suffix for path in stored(folder)) == [".f32", ".partial"]
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(prepare, corpus, "banana18", 200, folder=folder, workers=2)
        while len(stored(folder)) < 3 and not waiting.done():
            os.sched_yield()
        halted_writer.communicate(b"\n")
    assert (halted_writer.returncode, built()) == (0, 2)
    assert_matches_files(waiting.result())


def test_threads_read_more_recordings_than_stay_open(tmp_path, folder):
    count = cache_entry.MAX_OPEN + 30
    rows = noise(count, 256)
    paths = [write_edf(tmp_path / f"{i}.edf", rows[i : i + 1], ["Cz"]) for i in range(count)]
    signals = prepare(corpus_of(*paths), "CZ", 256, folder=folder)
    before = len(list(Path("/dev/fd").iterdir()))
    held = signals.array(0)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda index: signals.array(index)[0].copy(), range(count)))
    np.testing.assert_array_equal(found, rows)
    np.testing.assert_array_equal(held, rows[:1])
    assert len(list(Path("/dev/fd").iterdir())) <= before + cache_entry.MAX_OPEN + 1
