import os

import pytest

from jaxsz.annotations import text
from jaxsz.annotations.text import Notation, days, read_text, timestamp
from jaxsz.errors import InputError
from tests.corpus_files import write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends_give_the_same_lines(tmp_path, encoding, end):
    lines = ("file,patient,onset", "night.edf,Müller,1 070")
    data = end.join(lines).replace(" ", "\xa0").encode(encoding)
    assert read_text(write(tmp_path / "a", data)).lines == lines


def test_an_accent_is_the_same_composed_or_not(tmp_path):
    assert read_text(write(tmp_path / "a", "Müller\nMu\u0308ller")).lines == ("Müller",) * 2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"a\nPK\x03\x04 a workbook", "is not plain text"),
        ("text".encode("utf-16")[:-1], "is not plain text"),
        ("text".encode("utf-16-le"), "is not plain text"),  # It has no byte order mark.
        (b"a" * 101, "is larger than"),
    ],
)
def test_what_is_not_an_annotation_is_refused(tmp_path, monkeypatch, data, message):
    monkeypatch.setattr(text, "MAX_BYTES", 100)
    with pytest.raises(InputError, match=message):
        read_text(write(tmp_path / "a", data))


def test_a_named_pipe_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a regular file"):
        read_text(tmp_path / "pipe")


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        ("61.1", 61.1),
        ("61,1", 61.1),
        ("00:01:01.1", 61.1),
        ("25:00:00,5", 90000.5),
        ("6.11E+01", 61.1),
        ("310 seconds", 310),
        ("1.234", 1.234),
        ("0,125", 0.125),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234", 1234),
        ("-2", -2),
    ],
)
def test_seconds(value, seconds):
    assert Notation().seconds(value, "here") == seconds


@pytest.mark.parametrize(
    "value", ["", "nan", "inf", "1e999", "1_000", "12:30", "0:61:00", "5 min", "1,234", "1.2.3"]
)
def test_a_doubtful_time_is_refused_with_its_place(value):
    with pytest.raises(InputError, match=r"^here: "):
        Notation().seconds(value, "here")


def test_the_rest_of_the_file_settles_what_a_separator_means():
    commas = Notation.of(["1,234", "20,5"])
    assert commas.seconds("1,234", "") == 1.234
    with pytest.raises(InputError, match="could be 1234 s or about 1 s"):
        commas.seconds("1.234", "")


@pytest.mark.parametrize("value", ["01/02/2024 10:00:00", "2024-02-30 10:00:00", "2024-02-01"])
def test_only_whole_year_first_timestamps_are_read(value):
    assert timestamp("2024/02/01 10:00:00.5", "").isoformat() == "2024-02-01T10:00:00.500000"
    with pytest.raises(InputError, match="YYYY-MM-DD"):
        timestamp(value, "")


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("2024-02-01", ["2024-02-01"]),
        ("01/02/2024", ["2024-01-02", "2024-02-01"]),
        ("13.02.2024", ["2024-02-13"]),
        ("4 March 2020", ["2020-03-04"]),
        *((value, []) for value in ("4 March", "2024-02-30", "12", "soon", "9" * 99)),
    ],
)
def test_the_days_that_a_date_could_mean(value, expected):
    assert list(map(str, days(value))) == expected
