"""Every known fault of EDF files gives the right microvolts, or a message with its cause."""

import contextlib
import os
import tracemalloc
from datetime import datetime, time

import edfio
import numpy as np
import pyedflib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsz import InputError, read_eeg
from jaxsz.signals import edf
from jaxsz.signals.eeg import LeadReader, read_annotations, read_header
from tests.edf_files import noise, write_edf

LABELS = ["Fp1", "F7", "T3"]
SIGNAL = noise(3, 4 * 64)


@pytest.fixture
def write(tmp_path):
    def write(signal=SIGNAL, labels=LABELS, **options):
        return write_edf(tmp_path / "ünïcode 脳波.edf", signal, labels, rate_hz=64, **options)

    return write


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({}, None),
        ({"bdf": True}, None),
        ({"bdf": True, "onsets_s": range(4)}, None),
        ({"onsets_s": range(4), "reserved": "EDF+D"}, None),
        ({"onsets_s": [0, 1.001, 1.999, 3], "reserved": "EDF+D"}, None),
        ({"onsets_s": [0, 0, 0, 0]}, "read as continuous"),
        ({"reserved": "EDF+C"}, None),
        ({"reserved": "EDF"}, None),
        ({"onsets_s": range(4), "patient": "free text Age:41"}, None),
        ({"patient": "Müller".encode("latin-1")}, None),
        ({"patient": "Müller 山田"}, None),
        *[({"unit": unit}, None) for unit in ("UV", "uv", "µV", "μV", b"\xb5V", b"\x83\xcaV")],
        *[({"unit": unit}, None) for unit in (b"\xe6V", "microV", "uVolt", " uV")],
        ({"unit": ""}, "taken to be in µV"),
        ({"unit": "mV", "physical_min": -4.096, "physical_max": 4.095}, None),
        ({"unit": "V", "physical_min": "-.004096", "physical_max": "4.095e-3"}, None),
        ({"unit": "nV", "physical_min": -4096000, "physical_max": 4095000}, None),
        ({"padding": b"\0"}, None),
        ({"physical_min": "-4096,0", "physical_max": "4095,00", "record_s": "1,0"}, None),
        ({"physical_max": 4096, "digital_max": 32768}, None),
        ({"physical_min": 0, "digital_min": 0}, None),
        ({"record_s": "1.000000"}, None),
        ({"record_length_s": 0.5}, None),
        ({"record_length_s": 4}, None),
        ({"records": -1}, "no record count"),
        ({"records": 0}, "no record count"),
        ({"records": 9}, "truncated: it holds 4 s of 9 s"),
        ({"records": 3}, "more than its header's 3 s"),
        ({"header_bytes": 256}, "from byte 1024"),
        ({"header_bytes": 1280}, "from byte 1024"),
        ({"header_bytes": ""}, "from byte 1024"),
        ({"date": "00.00.00"}, "not a date"),
        ({"time": "24.00.00"}, "not a time"),
    ],
    ids=repr,
)
def test_a_readable_file_gives_its_microvolts(write, options, warning):
    eeg = read_eeg(str(write(**options)))
    np.testing.assert_allclose(eeg.signal, SIGNAL, atol=1e-5)
    assert (eeg.leads, eeg.rate_hz, eeg.signal.dtype) == (("FP1", "F7", "T3"), 64, np.float32)
    assert [warning in text for text in eeg.warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"physical_max": -4096}, "physical minimum equal to its maximum"),
        ({"digital_max": -32768}, "digital minimum equal to its maximum"),
        ({"physical_max": "nan"}, "not numbers"),
        ({"physical_max": "9e99"}, "absurd physical range"),
        ({"digital_min": 0, "digital_max": 65535}, "beyond 16 signed bits"),
        ({"unit": "mmHg"}, "unit 'mmHg'"),
        ({"unit": "", "physical_min": -4.096, "physical_max": 4.095}, "no unit"),
        ({"record_s": 0}, "record length is '0'"),
        ({"record_s": -1}, "record length is '-1'"),
        ({"record_s": 100}, "rate of channel 'Fp1' is 0.64"),
        ({"samples": [0, 64, 64]}, "rate of channel 'Fp1' is 0.0"),
        ({"samples": "many"}, "'many' samples per record"),
        ({"reserved": "EDF+D"}, "no annotation signal"),
        ({"reserved": "EDF+D", "onsets_s": [0, 1, 1.5, 3]}, "record 3 starts before"),
        ({"version": "GDF 2.20"}, "not an EDF or BDF file"),
    ],
    ids=repr,
)
def test_a_file_that_cannot_be_known_is_refused_with_the_cause(write, options, cause):
    path = write(**options)
    with pytest.raises(InputError, match=cause) as error:
        read_eeg(path)
    assert str(path) in str(error.value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"signals": 9999}, "must be 1 to 2048"),
        ({"signals": 2000}, "ends inside the header"),
        ({"records": 99999999}, "the limit is 31"),
        ({"record_s": 99999999, "records": -1}, "the limit is 31"),
        ({"samples": 99999999}, "no whole record"),
        ({"record_s": "0.00001"}, "must be 1 to 100000 Hz"),
        ({"onsets_s": [0, 1, 2, 9e9], "reserved": "EDF+D"}, "the limit is 31"),
        ({"onsets_s": [0, 1, 2, 2e6], "reserved": "EDF+D"}, "The limit is a day of gaps"),
    ],
    ids=repr,
)
def test_absurd_sizes_are_refused_without_allocating_them(write, options, cause):
    path = write(**options)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read_eeg(path, rate_hz=512)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_a_signal_too_large_for_memory_is_left_to_blocks(write):
    with pytest.raises(InputError, match="Read it in blocks"):
        read_eeg(write(onsets_s=[0, 1, 2, 80_000], reserved="EDF+D"), rate_hz=100_000)


def test_a_file_far_larger_than_its_stated_records_is_refused_unless_their_times_agree(write):
    signal = noise(3, 600 * 64)
    with pytest.raises(InputError, match="layout is not understood"):
        read_header(write(signal, records=300))
    for options in ({"records": -1}, {"records": 1, "onsets_s": range(600)}):
        np.testing.assert_array_equal(read_eeg(write(signal, **options)).signal, signal)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "only 0 bytes"),
        (b"version https://git-lfs.github.com/spec/v1\n", "pointer"),
        (b"\x1f\x8b" + bytes(999), "compressed"),
    ],
    ids=["empty", "pointer", "gzip"],
)
def test_other_files_are_named_for_what_they_are(tmp_path, content, cause):
    (tmp_path / "a.edf").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_header(tmp_path / "a.edf")


def test_paths_that_are_not_files(tmp_path):
    os.mkfifo(tmp_path / "pipe.edf")
    (tmp_path / "link.edf").symlink_to(tmp_path / "gone")
    causes = {"": "not a file", "pipe.edf": "not a file", "link.edf": "link", "a.edf": "No such"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_header(tmp_path / name)


def test_a_file_cut_inside_a_record_gives_its_whole_records(write):
    path = write()
    path.write_bytes(path.read_bytes()[:-100])
    np.testing.assert_array_equal(read_eeg(path).signal, SIGNAL[:, :192])


def test_a_few_extra_bytes_are_ignored(write):
    path = write()
    path.write_bytes(path.read_bytes() + bytes(256))
    np.testing.assert_array_equal(read_eeg(path).signal, SIGNAL)


def test_a_header_that_really_is_longer_is_skipped(write):
    path = write(header_bytes=1280)
    data = path.read_bytes()
    path.write_bytes(data[:1024] + b" " * 256 + data[1024:])
    np.testing.assert_array_equal(read_eeg(path).signal, SIGNAL)


def test_a_file_that_shrinks_after_opening(write):
    reader = LeadReader(write())
    os.truncate(reader.path, 1500)
    with pytest.raises(InputError, match="shrank"):
        reader.read(0, reader.samples)


def test_a_reversed_physical_range_flips_polarity(write):
    eeg = read_eeg(write(physical_min=4096, physical_max=-4095))
    np.testing.assert_array_equal(eeg.signal, -SIGNAL)


def test_only_the_channels_in_use_must_be_sound(write):
    path = write(
        labels=["Fp1", "-", "T3"], digital_max=[32760, -32768, 32760], unit=["uV", "%", "uV"]
    )
    np.testing.assert_array_equal(read_eeg(path, "FP1-T3").signal[0], SIGNAL[0] - SIGNAL[2])


def test_the_first_of_duplicate_labels_counts(write):
    path = write(labels=["T8-P8", "FZ-CZ", "T8-P8"])
    np.testing.assert_array_equal(read_eeg(path).signal, SIGNAL[:2])


def test_rates_are_exact_for_records_of_a_tenth_of_a_second(tmp_path):
    path = write_edf(tmp_path / "a.edf", noise(1, 210), ["Cz"], rate_hz=70, record_length_s=0.1)
    header = read_header(path)
    assert (header.rates_hz, header.duration_s) == ((70.0,), 3.0)


@pytest.mark.parametrize("bdf", [False, True])
def test_records_too_long_to_read_whole(write, monkeypatch, bdf):
    monkeypatch.setattr(edf, "_READ_BYTES", 100)
    np.testing.assert_array_equal(LeadReader(write(bdf=bdf)).read(30, 200), SIGNAL[:, 30:200])


@pytest.mark.parametrize("reserved", ["EDF+D", "EDF+C"])
def test_gaps_keep_true_time(write, reserved):
    path = write(
        onsets_s=[0.25, 1.25, 4.75, 9.25], reserved=reserved, events=[b"+5.25\x14late\x14"]
    )
    header = read_header(path)
    assert (header.duration_s, header.gaps) == (10, ((2, 4.5), (5.5, 9)))
    assert bool(header.warnings) == (reserved == "EDF+C")
    assert read_annotations(path) == ((5.0, None, "late"),)
    expected = np.full((3, 640), np.nan)
    expected[:, np.r_[0:128, 288:352, 576:640]] = SIGNAL
    np.testing.assert_array_equal(read_eeg(path).signal, expected)
    for start, stop in [(100, 300), (128, 288), (130, 140), (351, 577), (600, 640)]:
        np.testing.assert_array_equal(LeadReader(path).read(start, stop), expected[:, start:stop])


@pytest.mark.parametrize(
    ("options", "start", "start_time"),
    [
        ({"date": "03:02:01", "time": "04:05:06"}, datetime(2001, 2, 3, 4, 5, 6), time(4, 5, 6)),
        ({"date": "01.01.85", "recording": ""}, datetime(1985, 1, 1, 4, 5, 6), time(4, 5, 6)),
        ({"date": "01.01.85"}, None, time(4, 5, 6)),
        ({"date": "01.01.85", "time": "00.00.00"}, None, None),
        ({"time": "00.00.00"}, None, None),
        ({"time": "00.00.00", "recording": "Startdate 03-FEB-2001"}, datetime(2001, 2, 3), time(0)),
        ({"date": "01.01.76"}, datetime(2076, 1, 1, 4, 5, 6), time(4, 5, 6)),
        ({"recording": "Startdate 03-FEB-1901 X"}, datetime(1901, 2, 3, 4, 5, 6), time(4, 5, 6)),
        ({"recording": "Startdate 09-MAY-2020 X"}, datetime(2020, 5, 9, 4, 5, 6), time(4, 5, 6)),
        ({"date": ""}, None, time(4, 5, 6)),
        ({"date": "31.02.01"}, None, time(4, 5, 6)),
        ({"time": "04.05.61"}, None, None),
        (
            {"onsets_s": [0.5, 1.5, 2.5, 3.5]},
            datetime(2001, 2, 3, 4, 5, 6, 500_000),
            time(4, 5, 6, 500_000),
        ),
    ],
)
def test_start(write, options, start, start_time):
    header = read_header(write(**options))
    assert (header.start, header.start_time, header.duration_s) == (start, start_time, 4)


def test_annotations_in_either_encoding(write):
    events = [b"+3\x151.5\x14Anfall \xe4\x14", "+1,5\x14発作\x14two\x14".encode(), b"-1\x14pre\x14"]
    assert read_annotations(write(events=events)) == (
        (-1, None, "pre"),
        (1.5, None, "発作"),
        (1.5, None, "two"),
        (3, 1.5, "Anfall ä"),
    )


def test_an_event_that_follows_the_record_time_without_a_separator(write):
    path = write(events=[b"+2\x14seizure\x14"])
    path.write_bytes(path.read_bytes().replace(b"\0+2\x14seizure\x14", b"+2\x14seizure\x14\0"))
    assert read_annotations(path) == ((2, None, "seizure"),)


def test_a_damaged_annotation_is_not_dropped_and_spares_the_signal(write):
    path = write(events=[b"+1x\x14seizure\x14"])
    with pytest.raises(InputError, match="Record 1 has a damaged annotation"):
        read_annotations(path)
    np.testing.assert_array_equal(read_eeg(path).signal, SIGNAL)


def test_a_file_of_annotations_only(tmp_path):
    edfio.Edf([], annotations=[edfio.EdfAnnotation(7, 2, "seizure")]).write(tmp_path / "a.edf")
    assert read_annotations(tmp_path / "a.edf") == ((7, 2, "seizure"),)
    with pytest.raises(InputError, match="annotations only"):
        read_header(tmp_path / "a.edf")


def assert_agrees_with_pyedflib(path):
    header = read_header(path)
    with pyedflib.EdfReader(str(path)) as other:
        assert list(header.channels) == other.getSignalLabels()
        assert header.duration_s == other.getFileDuration()
        start = header.start or datetime(1985, 1, 1)  # The placeholder of an anonymised start.
        assert start.replace(microsecond=0) == other.getStartdatetime().replace(microsecond=0)
        np.testing.assert_allclose(header.rates_hz, other.getSampleFrequencies())
        source = edf.EdfFile(path)
        for channel, unit in enumerate(header.units):
            expected = other.readSignal(channel) * {"uV": 1, "mV": 1e3, "V": 1e6}[unit]
            found = source.read([channel], 0, round(header.duration_s * header.rates_hz[channel]))[
                0
            ]
            np.testing.assert_allclose(found, expected, atol=1e-6)
        onsets_s, _, texts = other.readAnnotations()
    events = read_annotations(path)
    assert [event.text for event in events] == list(texts)
    np.testing.assert_allclose([event.onset_s for event in events], onsets_s, atol=1e-6)


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
def test_agrees_with_pyedflib_on_its_own_files(tmp_path, suffix):
    top = 2**23 if suffix == ".bdf" else 2**15
    headers = pyedflib.highlevel.make_signal_headers(
        LABELS, "mV", 64, physical_min=-150, physical_max=333, digital_min=-top, digital_max=top - 1
    )
    path = tmp_path / f"a{suffix}"
    pyedflib.highlevel.write_edf(str(path), SIGNAL, headers, {"annotations": [[1.25, 2, "sz"]]})
    assert_agrees_with_pyedflib(path)


def test_agrees_with_pyedflib_on_real_files(shared):
    paths = sorted((shared / "data").rglob("*.edf"))
    exports = [path for path in paths if path.parent.name == "edf"]
    assert len(exports) == 4
    for path in exports + paths[::20]:
        assert_agrees_with_pyedflib(path)


FIELDS = [
    b"",
    b"0",
    b"-1",
    b"99999999",
    b"1e99",
    b"1e-9",
    b"0.001",
    b"nan",
    b"1,5",
    b"\xff\0",
    b"3",
]
MUTATIONS = st.one_of(
    st.tuples(st.integers(0, 2200), st.binary(min_size=1, max_size=3)),
    st.tuples(
        # The numeric fields of the file and of its four signals, and the records' times.
        st.sampled_from([168, 176, 184, 236, 244, 252, 1664, 2168, 3176, *range(640, 800, 8)])
        | st.sampled_from(range(1120, 1152, 8)),
        st.sampled_from(FIELDS).map(lambda text: text.ljust(8)),
    ),
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    mutations=st.lists(MUTATIONS, min_size=1, max_size=3),
    size=st.none() | st.integers(0, 3300),
    reserved=st.sampled_from(["EDF+C", "EDF+D"]),
)
def test_a_mutated_file_gives_data_or_an_input_error(tmp_path_factory, mutations, size, reserved):
    path = tmp_path_factory.getbasetemp() / "mutated.edf"
    options = {"onsets_s": [0, 1, 2, 5], "events": [b"+1\x151\x14sz\x14"], "reserved": reserved}
    data = bytearray(write_edf(path, SIGNAL, LABELS, rate_hz=64, **options).read_bytes())
    for at, patch in mutations:
        data[at : at + len(patch)] = patch
    path.write_bytes(data[:size])
    with contextlib.suppress(InputError):
        read_annotations(path)
    with contextlib.suppress(InputError):
        reader = LeadReader(path, rate_hz=50)
        block = next(reader.blocks())
        assert len(block) == len(reader.leads)
        assert np.isfinite(block).all() or reader.header.gaps
        assert not np.isinf(block).any()
