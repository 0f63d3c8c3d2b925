import contextlib
import os
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsz import InputError, read_eeg
from jaxsz.signals.eeg import LeadReader, read_annotations, read_header
from tests.edf_files import write_block

LABELS = ["FP1", "ECG", "T7"]
DIGITAL = np.random.default_rng(0).integers(-900, 900, size=(3, 512))
MICROVOLTS = 0.165 * DIGITAL[[0, 2]]


@pytest.mark.parametrize("suffix", [".data", ".head"])
def test_a_block_opens_by_either_file(tmp_path, suffix):
    path = write_block(tmp_path / "1_0000", DIGITAL, LABELS).with_suffix(suffix)
    eeg, header = read_eeg(path), read_header(path)
    np.testing.assert_allclose(eeg.signal, MICROVOLTS, rtol=1e-6)
    np.testing.assert_array_equal(LeadReader(path).read(100, 130), eeg.signal[:, 100:130])
    assert (eeg.leads, eeg.rate_hz, eeg.warnings) == (("FP1", "T3"), 256, ())
    assert (header.start, header.duration_s) == (datetime(2011, 4, 5, 21, 14, 9, 250_000), 2)
    assert read_annotations(path) == ()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_head_as_an_editor_saves_it(tmp_path, encoding):
    path = write_block(tmp_path / "a", DIGITAL, LABELS, conversion_factor="0,165", note="µ")
    clean, head = read_header(path), path.with_suffix(".head")
    text = head.read_text().upper().replace("=", " = ").replace("\n", "\r\n\r\n")
    head.write_bytes(text.encode(encoding, errors="replace"))
    assert read_header(path) == clean
    np.testing.assert_allclose(read_eeg(path).signal, MICROVOLTS, rtol=1e-6)


def test_a_truncated_block_gives_what_it_holds(tmp_path):
    path = write_block(tmp_path / "a", DIGITAL, LABELS)
    os.truncate(path, 256 * 6 + 1)
    eeg = read_eeg(path)
    np.testing.assert_allclose(eeg.signal, MICROVOLTS[:, :256], rtol=1e-6)
    assert eeg.warnings == ("The file is truncated: it holds 1 s of 2 s.",)


@pytest.mark.parametrize("start", ["05/04/2011 21:14", "2011-04-05", None])
def test_a_doubtful_start_is_left_unknown(tmp_path, start):
    header = read_header(write_block(tmp_path / "a", DIGITAL, LABELS, start_ts=start))
    assert header.start is None
    assert "start_ts" in header.warnings[0]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"conversion_factor": None}, "no line conversion_factor="),
        ({"conversion_factor": 0}, "conversion_factor cannot be '0'"),
        ({"sample_freq": "nan"}, "sample_freq cannot be 'nan'"),
        ({"num_channels": 4}, "elec_names has 3 names"),
        ({"num_samples": 256}, "do not match the 3072 bytes"),
        ({"num_samples": 10**15}, "the limit is 31"),
        ({"sample_bytes": 4}, "Only sample_bytes=2"),
        ({"Sample_Freq": 512}, "Line 9 gives 'Sample_Freq' a second value"),
    ],
)
def test_a_block_that_cannot_be_known_is_refused(tmp_path, fields, cause):
    with pytest.raises(InputError, match=rf"a\.head: .*{cause}"):
        read_header(write_block(tmp_path / "a", DIGITAL, LABELS, **fields))


def test_a_missing_head_is_named(tmp_path):
    path = write_block(tmp_path / "a", DIGITAL, LABELS)
    path.with_suffix(".head").unlink()
    with pytest.raises(InputError, match=r"a\.head: No such file"):
        read_header(path)


PATCHES = st.binary(max_size=3) | st.sampled_from([b"e99", b"e-99", b"-", b".", b",", b"\n", b"9"])


@pytest.mark.filterwarnings("error")
@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 170), st.integers(0, 3), PATCHES), min_size=1, max_size=2))
def test_a_mutated_head_gives_data_or_an_input_error(tmp_path_factory, mutations):
    head = write_block(tmp_path_factory.getbasetemp() / "b", DIGITAL, LABELS).with_suffix(".head")
    data = bytearray(head.read_bytes())
    for at, removed, patch in mutations:
        data[at : at + removed] = patch
    head.write_bytes(data)
    with contextlib.suppress(InputError):
        assert np.isfinite(read_eeg(head, rate_hz=200).signal).all()
