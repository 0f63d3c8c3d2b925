import csv
import os
import subprocess
import sys
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import pyedflib
import pytest
from scipy import signal as dsp
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.model_selection import StratifiedGroupKFold, cross_val_predict
from sklearn.preprocessing import StandardScaler

from jaxsz.corpora.recording import SYNTHETIC_MARKER
from jaxsz.corpora.synthetic import TYPES, builtin_corpus, corpus, write_corpus
from jaxsz.corpora.synthetic.scalp import ELECTRODES
from jaxsz.corpora.synthetic.waves import Span
from jaxsz.errors import InputError

BAND_EDGES_HZ = (1, 2, 4, 6, 8, 11, 14, 18, 24, 32, 48, 80)


class File(NamedTuple):
    part: str
    patient: str
    montage: str
    rate_hz: int
    type: str
    events: list
    rows: list
    ictal: np.ndarray
    log_power: np.ndarray  # seconds, electrodes, bands


def seizure_rows(path):
    rows = csv.DictReader(line for line in path.read_text().splitlines() if line[0] != "#")
    return [
        (float(row["start_time"]), float(row["stop_time"]), row["channel"], row["label"])
        for row in rows
        if row["label"] != "bckg"
    ]


def read(path):
    with pyedflib.EdfReader(str(path)) as edf:
        rate_hz = int(edf.getSampleFrequency(0))
        suffix = "LE" if path.parent.name == "02_tcp_le" else "REF"
        where = [edf.getSignalLabels().index(f"EEG {name}-{suffix}") for name in ELECTRODES]
        eeg = np.array([edf.readSignal(index) for index in where], np.float32)
    reference = eeg[[ELECTRODES.index("A1"), ELECTRODES.index("A2")]] if suffix == "LE" else eeg
    assert np.abs(reference.mean(0)).max() < 0.1
    seconds = eeg.reshape(len(eeg), -1, rate_hz).swapaxes(0, 1)
    power = np.abs(np.fft.rfft(seconds * np.hanning(rate_hz)) / rate_hz) ** 2
    log_power = np.log(np.add.reduceat(power, BAND_EDGES_HZ, axis=-1)[..., :-1])
    events = [row[:2] for row in seizure_rows(path.with_suffix(".csv_bi"))]
    rows = seizure_rows(path.with_suffix(".csv"))
    ictal = np.zeros(len(seconds), bool)
    for onset_s, offset_s in events:
        assert 0 < onset_s < offset_s < len(seconds)
        ictal[round(onset_s) : round(offset_s)] = True
    part, patient, _, montage, _ = path.parts[-5:]
    kind = rows[0][3] if rows else "bckg"
    return File(part, patient, montage, rate_hz, kind, events, rows, ictal, log_power)


def contents(root):
    return {path.relative_to(root): path.read_bytes() for path in root.glob("edf/*/*/*/*/*")}


@pytest.fixture(scope="module")
def files():
    return [read(path) for path in sorted(builtin_corpus().rglob("*.edf"))]


def test_every_type_has_enough_patients_in_every_part(files):
    patients, parts, seconds = defaultdict(set), defaultdict(set), Counter()
    for file in files:
        patients[file.type].add(file.patient)
        parts[file.type].add(file.part)
        seconds[file.type] += file.ictal.sum()
    for name in TYPES:
        assert len(patients[name]) >= 6
        assert parts[name] == {"train", "dev", "eval"}
    assert len({(file.patient, file.part) for file in files}) == 36
    assert len(patients["bckg"].difference(*(patients[name] for name in TYPES))) == 3
    assert 2500 < seconds.total() < 3000
    assert 3 < seconds["fnsz"] / seconds["mysz"] < 10
    assert {file.montage for file in files} == {"01_tcp_ar", "02_tcp_le"}
    assert {file.rate_hz for file in files} == {250, 256, 400}


def test_events_are_the_union_of_the_channels(files):
    for file in files:
        onsets_s = {offset_s: onset_s for onset_s, offset_s, *_ in sorted(file.rows, reverse=True)}
        assert sorted((onset_s, offset_s) for offset_s, onset_s in onsets_s.items()) == file.events


def test_focal_seizures_reach_fewer_channels_than_generalised_ones(files):
    for file in files:
        channels = len({row[2] for row in file.rows})
        if file.type in ("absz", "gnsz", "mysz", "tcsz", "tnsz"):
            assert channels == 22
        elif file.type in ("fnsz", "spsz"):
            assert 0 < channels < 20


def test_it_is_learnable_across_patients_but_not_trivial(files):
    power = np.concatenate([file.log_power for file in files])
    x = StandardScaler().fit_transform(np.hstack(np.percentile(power, [0, 50, 100], axis=1)))
    labels = np.concatenate([np.where(file.ictal, file.type, "bckg") for file in files])
    patients = np.concatenate([[file.patient] * len(file.ictal) for file in files])
    ictal = labels != "bckg"

    def held_out(rows, y, method):
        model, folds = LogisticRegression(C=0.1, max_iter=300), StratifiedGroupKFold(3)
        return cross_val_predict(
            model, x[rows], y[rows], groups=patients[rows], cv=folds, method=method
        )

    f1 = f1_score(labels[ictal], held_out(ictal, labels, "predict"), average="weighted")
    auroc = roc_auc_score(ictal, held_out(slice(None), ictal, "decision_function"))
    print(f"weighted F1 {f1:.3f}, AUROC {auroc:.3f}")
    assert 0.65 < f1 < 0.9
    assert 0.9 < auroc < 0.98


def test_band_noise_has_unit_variance_and_the_right_peak():
    noise = Span(60 * 250, 250, np.random.default_rng(0)).band(8, 10, 1)
    frequency_hz, power = dsp.welch(noise, 250, nperseg=250)
    assert noise.std() == pytest.approx(1, abs=0.05)
    assert frequency_hz[power.mean(0).argmax()] == 10


def test_files_depend_on_the_seed_and_not_on_later_patients(tmp_path):
    for name, patients, seed in (("two", 2, 0), ("three", 3, 0), ("other", 2, 1)):
        write_corpus(tmp_path / name, patients=patients, seed=seed, duration_s=(8, 10))
    two, three, other = (contents(tmp_path / name) for name in ("two", "three", "other"))
    assert two.items() < three.items()
    assert not set(two.values()) & {v for path, v in other.items() if path.suffix == ".edf"}


@pytest.mark.parametrize(
    ("duration_s", "types", "patients", "seizures"),
    [(4, tuple(TYPES), 4, 8), (10, ("fnsz", "gnsz"), 4, 3), (600, ("cpsz",), 1, 2)],
)
def test_size_options(tmp_path, duration_s, types, patients, seizures):
    write_corpus(tmp_path, patients=patients, duration_s=(duration_s, duration_s), types=types)
    files = [read(path) for path in tmp_path.rglob("*.edf")]
    assert {len(file.ictal) for file in files} == {duration_s}
    assert {file.type for file in files} - {"bckg"} == set(types)
    assert sum(len(file.events) for file in files) == seizures


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patients": 0}, "1 or more patients"),
        ({"seed": -1}, "seed"),
        ({"duration_s": (20, 10)}, "shortest, longest"),
        ({"types": ["fnzs"]}, "Did you mean 'fnsz'"),
        ({}, "not empty"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, options, message):
    (tmp_path / "mine.txt").touch()
    with pytest.raises(InputError, match=message):
        write_corpus(tmp_path, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_an_interrupted_write_is_started_again(tmp_path, monkeypatch):
    def interrupted(root):
        write_corpus(root, patients=2, duration_s=(4, 4))
        raise KeyboardInterrupt

    monkeypatch.setenv("JAXSZ_CACHE", str(tmp_path))
    monkeypatch.setattr(corpus, "write_corpus", interrupted)
    with pytest.raises(KeyboardInterrupt):
        builtin_corpus()
    monkeypatch.setattr(
        corpus, "write_corpus", lambda root: write_corpus(root, patients=1, duration_s=(4, 4))
    )
    root = builtin_corpus()
    assert list(tmp_path.rglob(SYNTHETIC_MARKER)) == [root / SYNTHETIC_MARKER]
    assert len(list(root.glob("edf/*/*"))) == 1


def test_concurrent_processes_write_it_once(tmp_path):
    script = (
        "from jaxsz.corpora.synthetic import corpus, write_corpus\n"
        "def small(root):\n"
        "    print('writing')\n"
        "    write_corpus(root, patients=6, duration_s=(20, 20))\n"
        "corpus.write_corpus = small\n"
        "print(len(list(corpus.builtin_corpus().rglob('*.edf'))))"
    )
    env = {**os.environ, "JAXSZ_CACHE": str(tmp_path)}
    command = [sys.executable, "-c", script]
    running = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE) for _ in range(2)]
    words = [word for process in running for word in process.communicate()[0].split()]
    assert sorted(words) == [b"13", b"13", b"writing"]
