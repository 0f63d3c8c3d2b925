from dataclasses import replace
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from jaxsz import InputError
from jaxsz.corpora.patients import choose_patients
from jaxsz.corpora.recording import Corpus
from jaxsz.data import chronology
from jaxsz.data.splits import make_folds
from tests.edf_files import write_edf
from tests.indexes import make_index, recording


def named(name, patient="p", ictal=True):
    made = recording(patient, 10, *[(2, 5)] * ictal)
    return replace(made, name=name, path=Path(name))


@pytest.fixture
def starts(monkeypatch):
    """The start in each file's header, by its name."""
    known = {}
    header = lambda path: SimpleNamespace(start=known.get(str(path)))  # noqa: E731
    monkeypatch.setattr(chronology, "read_header", header)
    return known


def order(recordings):
    (course,) = chronology.courses(make_index(recordings, "detection")).values()
    return [recordings[number].name for number in course.recordings], course.ordered_by


def parts(recordings, validation_share=0.25, test_share=0.5):
    index = make_index(recordings, "detection")
    (fold,) = make_folds(index, "chronological", 5, 1, validation_share, 0, test_share=test_share)
    assert len(fold.train) + len(fold.validation) + len(fold.test) == len(index)
    return [
        " ".join(recordings[number].name for number in np.unique(index.recording[rows]))
        for rows in (fold.train, fold.validation, fold.test)
    ]


@pytest.mark.parametrize(
    "names",
    [
        ["ses-1_run-2.edf", "ses-1_run-10.edf", "ses-2_run-1.edf"],
        ["b/01_tcp_ar/x_s001_t003.edf", "a/02_tcp_le/x_s002_t000.edf"],
        ["PN10-3.edf", "PN10-4.5.6.edf", "PN10-10.edf"],
        ["day2/eeg.edf", "day10/eeg.edf"],
        ["2019-12-31.edf", "2020-01-05.edf"],
    ],
)
def test_without_start_times_the_numbers_in_the_names_give_the_order(names, starts):
    assert order([named(name) for name in names[::-1]]) == (names, "the numbers in their names")


@pytest.mark.parametrize(
    "names", [["friday", "monday"], ["05-01-2020", "31-12-2019"], ["a1", "b2"]]
)
def test_an_order_that_cannot_be_known_is_refused(names, starts):
    with pytest.raises(InputError, match="order of p's recordings is unknown"):
        order([named(name) for name in names])


def test_start_times_come_from_the_headers(tmp_path):
    recordings = []
    for name, day in {"friday": "05.03.21", "monday": "01.03.21"}.items():
        write_edf(tmp_path / f"{name}.edf", np.zeros((1, 256)), ["CZ"], date=day)
        recordings.append(replace(named(name), path=tmp_path / f"{name}.edf"))
    assert order(recordings) == (["monday", "friday"], "start times")


@pytest.mark.parametrize(
    ("first", "second", "expected", "warns"),
    [
        ("2020-03-05 10:00", "2020-03-04 10:00", ["r2", "r1"], True),
        ("2020-03-05 23:00", "2020-03-05 01:00", ["r1", "r2"], True),
        ("2016-01-01 23:00", "2015-01-01 01:00", ["r1", "r2"], False),
        ("2020-03-05 10:00", "2020-03-05 10:00", ["r1", "r2"], False),
    ],
)
def test_only_real_dates_overrule_the_numbers(first, second, expected, warns, starts, capsys):
    starts.update(r1=datetime.fromisoformat(first), r2=datetime.fromisoformat(second))
    assert parts([named("r1"), named("r2")], validation_share=0)[::2] == expected
    assert ("two orders" in capsys.readouterr().err) == warns


def test_each_part_follows_the_last_and_gets_seizures(starts, capsys):
    own = [named(f"a{n}", "a", ictal=mark == "x") for n, mark in enumerate("-x-x--xx-")]
    healthy = [named(f"b{n}", "b", ictal=False) for n in range(4)]
    assert parts([*own, *healthy, named("c0", "c")]) == [
        "a0 a1 a2 b0 c0",
        "a3 a4 a5 b1",
        "a6 a7 a8 b2 b3",
    ]
    assert "such as c, have too few" in capsys.readouterr().err
    assert parts(own, 0, test_share=0.25) == ["a0 a1 a2 a3 a4 a5 a6", "", "a7 a8"]


@pytest.mark.parametrize(("count", "message"), [(1, "2 recordings or more"), (2, "share=0")])
def test_too_few_recordings_are_explained(count, message, starts):
    with pytest.raises(InputError, match=message):
        parts([named(f"r{n}") for n in range(count)])


def test_patients_are_chosen_by_name_or_pattern():
    names = ["chb01", "chb02", "chb12", "p[1]"]
    corpus = Corpus(Path(), "arrays", tuple(recording(name, 10) for name in names))
    chosen = choose_patients(corpus, ["chb0*", "p[1]"], ["chb02"])
    assert [each.patient for each in chosen] == ["chb01", "p[1]"]
    with pytest.raises(InputError, match=r"data\.patients has 'chb1'.*It has chb01, chb02"):
        choose_patients(corpus, ["chb1"], [])
    with pytest.raises(InputError, match="leaves no patient"):
        choose_patients(corpus, [], ["*"])
