"""A recording whose labels were not all understood is read right or skipped, never seizure-free."""

import contextlib
import functools
from dataclasses import replace
from datetime import datetime, time, timedelta

import edfio
import numpy as np
import pytest

from jaxsz import corpus_from_arrays
from jaxsz.annotations.events import UnreadSeizures
from jaxsz.annotations.marks import MarkReader
from jaxsz.corpora.placing import true_start
from jaxsz.corpora.registry import read_corpus
from jaxsz.corpora.unlabelled import open_seizure_free, open_unlabelled
from jaxsz.errors import InputError
from jaxsz.signals.source import Header
from jaxsz.text import decode
from tests.corpus_files import MIDNIGHT, edf, epilepsiae_block, says, spans, write

EVENING = datetime(2020, 3, 4, 22)
FIVE_HOURS = 5 * 3600


def outcome(root, **settings):
    """The times of the seizures in `a.edf`, or why it is skipped."""
    corpus = read_corpus(root, **settings)
    reasons = [each.reason for each in corpus.skipped if each.name == "a.edf"]
    found = [[span[:2] for span in spans(each)] for each in corpus if each.name == "a.edf"]
    return (reasons or found)[0]


def in_table(root, text, columns=None):
    write(root / "seizures.csv", text.replace(" / ", "\n"))
    return outcome(root, columns=columns)


def overlay(path, start=EVENING, text="Seizure"):
    edfio.Edf(
        [],
        recording=edfio.Recording(startdate=start.date()),
        starttime=start.time(),
        annotations=[edfio.EdfAnnotation(10, 20, text)],
    ).write(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("file,onset,duration / a,1970-01-01 00:00:10.000,20", "no part inside"),
        ("file,onset,duration / a,150,20", "no part inside"),
        ("file,onset,duration / a,10,20000", "past the end of the recording (100 s) by too much"),
        ("file,onset,duration / a,10,0", "length of 0"),
        ("file,onset,offset / a,0,0", "length of 0"),
    ],
)
def test_a_seizure_without_a_place_skips_its_recording_and_counts_as_lost(tmp_path, text, cause):
    edf(tmp_path / "a.edf", start=EVENING)
    assert cause in in_table(tmp_path, text)
    assert read_corpus(tmp_path).skipped[0].seizures == 1


def test_a_time_that_fits_in_two_ways_is_refused_until_the_user_says_which(tmp_path):
    edf(tmp_path / "a.edf", FIVE_HOURS, EVENING)
    text = "file,onset,duration / a,02:05:00,10"
    assert "7500 s from the start, or a time of day, at 14700 s" in in_table(tmp_path, text)
    assert in_table(tmp_path, text, "onset=onset:elapsed") == [(7500, 7510)]
    assert in_table(tmp_path, text, "onset=onset:clock") == [(14700, 14710)]
    assert in_table(tmp_path, "file,onset,duration / a,04:05:00,10") == [(14700, 14710)]


@pytest.mark.parametrize("has_date", [False, True])
def test_times_of_day_are_not_placed_against_an_anonymised_start(tmp_path, has_date):
    path = edf(tmp_path / "a.edf", FIVE_HOURS, datetime(2000, 1, 1))
    if not has_date:
        recording = edfio.read_edf(path, lazy_load_data=False)
        recording.anonymize()
        assert recording.starttime == time()
        recording.write(path)
    for heading, cell in [
        ("onset_clock", "02:05:00"),
        ("onset", "2:05:00 AM"),
        ("onset", "2020-03-05 02:05:00"),
        ("onset", "02:05:00"),
        ("date,onset_clock", "2000-01-01,02:05:00"),
    ]:
        assert "anonymised" in in_table(tmp_path, f"file,{heading},duration / a,{cell},10")
    stated = "file,recording start,onset_clock,duration / a,22:00:00,02:05:00,10"
    assert in_table(tmp_path, stated) == [(14700, 14710)]


@pytest.mark.parametrize("start", [datetime(2000, 1, 1, 0, 0, 0, 400000), datetime(1970, 1, 1, 1)])
def test_other_forms_of_an_anonymised_start(start):
    header = Header((), (), (), 100, start, start.time())
    assert true_start(header) is None
    assert true_start(replace(header, start=EVENING, start_time=time(22))) == time(22)


@pytest.mark.parametrize(
    ("rows", "skipped"),
    [("b,p,,", ["b.edf"]), ("b,p,50,60", ["b.edf"]), ("b,p,0,28", []), ("b,q,,", [])],
)
def test_a_seizure_that_runs_into_the_next_recording_is_not_background_there(
    tmp_path, rows, skipped
):
    for name, lag_s in {"a": 0, "b": 102, "c": 204}.items():
        edf(tmp_path / f"{name}.edf", start=EVENING + timedelta(seconds=lag_s))
    table = f"file,patient,onset,offset / a,p,90,130 / {rows} / c,p,,"
    assert in_table(tmp_path, table) == [(90, 100)]
    assert [each.name for each in read_corpus(tmp_path).skipped] == skipped


def test_a_date_confirms_a_start_at_midnight(tmp_path):
    edf(tmp_path / "a.edf", FIVE_HOURS, MIDNIGHT)
    assert in_table(tmp_path, "file,onset,duration / a,2020-03-04 02:05:00,10") == [(7500, 7510)]


def test_siena_counts_from_its_list_where_the_header_is_anonymised(tmp_path):
    edf(tmp_path / "PN00-1.edf", FIVE_HOURS)
    write(
        tmp_path / "Seizures-list-PN00.txt",
        "File name: PN00-1.edf\nRegistration start time: 22.00.00\n"
        "Seizure start time: 02.05.00\nSeizure end time: 02.05.10\n",
    )
    assert spans(read_corpus(tmp_path)[0]) == [(14700, 14710, "seiz")]


@pytest.mark.parametrize(
    "name", ["a_annotations.edf", "a.evt.edf", "a_events.edf", "x/a-notes.edf"]
)
@pytest.mark.parametrize("notes", [None, [(1, None, "Eyes closed")]])
def test_an_edf_without_signals_gives_its_notes_to_its_recording(tmp_path, name, notes):
    edf(tmp_path / "a.edf", start=EVENING, notes=notes)
    edf(tmp_path / "x/ab.edf", start=EVENING, notes=[])
    overlay(tmp_path / name)
    corpus = read_corpus(tmp_path, seizure_text="seizure")
    assert ([spans(r) for r in corpus], corpus.skipped) == ([[(10, 30, "seiz")], []], ())
    with pytest.raises(InputError, match="is annotated with a seizure"):
        open_seizure_free(tmp_path)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a_notes.edf", MIDNIGHT),
        ("scoring.edf", EVENING),
        ("a.txt", "10\t20\tSeizure\n"),
        ("a_events.tsv", "onset\tduration\ttrial_type\n10\t20\tsz\n"),
        ("a_seizures.csv", "10,30\n"),
        ("annotations.txt", "a.edf 10 20 seizure\n"),
        ("Labels_a.mat", b"MATLAB 5.0\x00\x01\x02"),
        ("a.json", '[{"onset": 10, "duration": 20, "label": "seizure"}]'),
        ("a.vmrk", "Mk2=Comment,Seizure,2560,5120,0\n"),
        ("a.log", "22:00:10 Seizure start\n"),
        ("a_labels.mat", b"MATLAB 5.0\x00\x01\x02"),
        ("a-annot.fif", b"\x00\x00\x00\x64"),
        ("a.edf.seizures", b"\x00\x58\x17\xfc"),
    ],
)
def test_notes_in_a_file_that_is_not_read_skip_the_recording(tmp_path, name, content):
    edf(tmp_path / "a.edf", start=EVENING, notes=[])
    (overlay if name.endswith(".edf") else write)(tmp_path / name, content)
    assert f"{name} may mark seizures of a.edf" in outcome(tmp_path, seizure_text="seizure")


def test_a_table_that_is_not_read_beside_notes_skips_the_recordings_that_it_lists(tmp_path):
    for name in "ab":
        edf(tmp_path / f"{name}.edf", notes=[])
    table = write(tmp_path / "ward.csv", "file,patient,onset,offset\na,p,10,30\nb,q,,\n")
    assert "ward.csv may list seizures of a.edf" in outcome(tmp_path, seizure_text="seizure")
    assert [each.name for each in read_corpus(tmp_path, seizure_text="seizure")] == ["b.edf"]
    assert outcome(tmp_path, seizure_text="seizure", table=table) == [(10, 30)]


def test_notes_join_their_recording_where_both_starts_are_anonymised(tmp_path):
    for path in (edf(tmp_path / "a.edf", notes=[]), tmp_path / "a_notes.edf"):
        overlay(tmp_path / "a_notes.edf")
        file = edfio.read_edf(path, lazy_load_data=False)
        file.recording, file.starttime = edfio.Recording(), time()
        file.write(path)
    assert outcome(tmp_path, seizure_text="seizure") == [(10, 30)]


def test_harmless_files_and_predictions_beside_a_recording_change_nothing(tmp_path):
    edf(tmp_path / "a.edf", start=EVENING, notes=[])
    write(tmp_path / "a.txt", "Eyes closed\nNo seizure\n")
    write(tmp_path / "a.mp4", b"\x00\x00\x00\x18"), write(tmp_path / "a.npy", b"\x93NUMPY\x01\x00")
    write(tmp_path / "README.md", "Seizures on ward 3"), write(tmp_path / "x/notes.txt", "Seizure")
    write(tmp_path / "a.html", "<h1>Seizure alarms</h1>")
    overlay(tmp_path / "stages.edf", text="Sleep stage W")
    write(tmp_path / "a_windows.csv", "start_s,seizure\n0,0.9\n")
    write(tmp_path / "a_events.tsv", "onset\tduration\teventType\n10\t20\tsz\n")
    overlay(tmp_path / "a_events.edf", text="Seizure alarm 0.90")
    assert outcome(tmp_path, seizure_text="seizure") == []


@pytest.mark.parametrize(
    ("word", "written"),
    [
        ("发作", "gbk"),
        ("발작", "cp949"),
        ("發作", "big5"),
        ("κρίση", "cp1253"),
        ("приступ", "cp1251"),
    ],
)
def test_a_note_that_was_decoded_wrongly_is_not_passed_over(word, written):
    garbled = word.encode(written).decode("cp1252")
    with pytest.raises(UnreadSeizures, match="encoding was not recognised"):
        MarkReader(word).seizures([(10, 20, garbled)], "a.edf")
    others = MarkReader(word).seizures([(10, 20, "Augen geöffnet"), (9, 1, "闭眼")], "")
    assert others.seizures == others.warnings == ()


@pytest.mark.parametrize("form", ["{}", "{} 1\n", "EEG\n{0}\n{0} {0}\n"])
@pytest.mark.parametrize(
    ("word", "page"),
    [
        ("발작", "cp949"),
        ("發作", "big5"),
        ("κρίση", "cp1253"),
        ("nöbet", "cp1254"),
        ("發作", "gbk"),
        ("ชัก", "cp874"),
        ("発作", "euc_jp"),
        *(("приступ", page) for page in ("koi8_r", "cp866", "iso8859_5", "mac_cyrillic")),
    ],
)
def test_a_note_in_any_code_page_is_read_or_refused(word, page, form):
    if text := decode(form.format(word).encode(page)):
        with contextlib.suppress(UnreadSeizures):
            notes = [(10, 20, line) for line in text.splitlines()]
            assert MarkReader(word).seizures(notes, "").seizures


@pytest.mark.parametrize(
    ("note", "message"), [("Seizure", "'Seizure' seems to mark one"), ("P_COMMENT", r"\.CMT")]
)
def test_a_raw_whose_notes_are_not_understood_is_refused(note, message):
    mne = pytest.importorskip("mne")
    signal = np.random.default_rng(0).normal(0, 20e-6, (1, 2000))
    raw = mne.io.RawArray(signal, mne.create_info(["Fp1"], 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([2], [5], [note]))
    with pytest.raises(InputError, match=message):
        corpus_from_arrays([{"signal": raw, "patient": "p", "seizure_text": "siezure"}])


def test_an_epilepsiae_seizure_without_any_time_could_be_in_any_block(tmp_path):
    epilepsiae_block(tmp_path / "pat_12302/1_0000.data", "2020-03-04 10:00:00")
    write(tmp_path / "pat_12302_a.sql", "INSERT INTO seizure (eeg_onset) VALUES (NULL);")
    assert "lacks its onset" in read_corpus(tmp_path).skipped[0].reason


def declared_free(root, how, notes):
    """A corpus of one recording with `notes`, which a table, a setting or a file calls free."""
    edf(root / ("a.edf" if how == "table" else "sub-a/eeg/sub-a_eeg.edf"), notes=notes)
    if how == "table":
        write(root / "seizures.csv", "file,patient,onset,offset\na,p,,\n")
    elif how != "setting":
        write(root / "sub-a/eeg/sub-a_events.tsv", f"onset\tduration\ttrial_type\n{how}")
    return functools.partial(read_corpus, root, missing_events="seizure-free")


@pytest.mark.parametrize("how", ["table", "setting", "", "0\t100\tbckg\n"])
@pytest.mark.parametrize("note", [(5, 10, "Seizure"), (5, None, "Anfall Beginn")])
def test_a_recording_is_not_seizure_free_against_its_own_notes(tmp_path, how, note):
    read = declared_free(tmp_path, how, [note])
    (skipped,) = read().skipped
    assert f"{note[2]!r} at 5 s: the note marks a seizure" in skipped.reason
    assert skipped.seizures == 1
    overruled = read(marks={note[2]: "ignore"})
    assert len(overruled) == 1 and not says(overruled.warnings, "--marks")
    assert len(open_unlabelled(tmp_path)) == 1


@pytest.mark.parametrize("text", ["Seizure?", "No seizure", "Seizure detected", "P_COMMENT"])
def test_a_table_settles_notes_that_mark_no_seizure(tmp_path, text):
    assert len(declared_free(tmp_path, "table", [(5, 10, text)])()) == 1


def test_the_seizures_of_a_damaged_file_count_as_lost(tmp_path):
    write(tmp_path / "a.edf", b"0       cut short")
    assert "not an EDF" in in_table(tmp_path, "file,onset,offset / a,1,2 / a,5,9")
    assert read_corpus(tmp_path).skipped[0].seizures == 2
