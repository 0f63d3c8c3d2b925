"""A note is read right in every format, or its recording's notes are refused."""

import struct

import numpy as np
import pytest

from jaxsz import InputError, read_eeg
from jaxsz.annotations.marks import MarkReader
from jaxsz.signals.eeg import read_annotations
from tests import vendor_files as write
from tests.edf_files import noise

mne = pytest.importorskip("mne")

SIGNAL = noise(19, 4 * 256)
NOTES = [
    ("gbk", ["癫痫发作", "发作结束"]),
    ("gbk", ["发作"]),
    ("cp932", ["発作開始", "開眼"]),
    ("cp1251", ["приступ", "Eyes open"]),
    ("cp1252", ["début"]),
    ("cp1252", ["convulsão", "Übelkeit"]),
    ("utf-8", ["발작", "κρίση"]),
]


@pytest.mark.parametrize(
    "writer", [write.edf, write.nihon_kohden, write.brainvision, write.persyst]
)
@pytest.mark.parametrize(("encoding", "texts"), NOTES)
def test_a_code_page_is_read_or_its_seizure_is_refused(tmp_path, writer, encoding, texts):
    stored = [text.encode(encoding) for text in texts]
    stand_ins = [letter * len(text) for letter, text in zip("QW", stored, strict=False)]
    path = writer(tmp_path / "a", SIGNAL, [(n + 1, 0, text) for n, text in enumerate(stand_ins)])
    file = path.with_suffix({".EEG": ".log", ".vhdr": ".vmrk"}.get(path.suffix, path.suffix))
    for stand_in, text in zip(stand_ins, stored, strict=True):
        file.write_bytes(file.read_bytes().replace(stand_in.encode(), text))
    if encoding in ("cp1252", "utf-8"):
        assert [note.text for note in read_annotations(path)] == texts
        return
    with pytest.raises(InputError, match=r"encoding.*UTF-8"):
        MarkReader(texts[0]).seizures(read_annotations(path), path.name)


@pytest.mark.parametrize("writer", [write.edf, write.nihon_kohden, write.fif])
def test_a_placeholder_for_a_comment_is_refused_and_spares_the_signal(tmp_path, writer):
    path = writer(tmp_path / "a", SIGNAL, [(1, 0, "awake"), (2, 0, "P_COMMENT")])
    with pytest.raises(InputError, match=r"note at 2 s says P_COMMENT.* \.CMT file"):
        read_annotations(path)
    np.testing.assert_allclose(read_eeg(path).signal, SIGNAL, atol=0.05)


@pytest.mark.parametrize("writer", [write.edf, write.nihon_kohden, write.eeglab, write.persyst])
def test_a_note_after_the_signal_is_kept(tmp_path, writer):
    path = writer(tmp_path / "a", SIGNAL, [(1, 0, "awake"), (90, 0, "seizure")])
    notes = [(note.onset_s, note.text) for note in read_annotations(path)]
    assert notes == [(1, "awake"), (90, "seizure")]


def test_a_nihon_kohden_log_with_its_second_block_agrees_with_mne(tmp_path):
    path = write.nihon_kohden(tmp_path / "a", SIGNAL, [(2, 0, "electrographic seizu")])
    log = bytearray(path.with_suffix(".log").read_bytes())
    struct.pack_into("<I", log, 146 + 20 * 22, len(log))
    log += b"\0EEG-1100C V01.00\0\x01\0" + (b"re".ljust(24, b"\0") + b"250000").ljust(45, b"\0")
    path.with_suffix(".log").unlink()
    path.with_suffix(".LOG").write_bytes(log)
    (theirs,) = mne.io.read_raw_nihon(path, verbose="error").annotations
    assert (theirs["onset"], theirs["description"]) == (2.25, "electrographic seizure")
    assert read_annotations(path) == ((2.25, None, "electrographic seizure"),)


def test_notes_in_no_known_encoding_are_refused(tmp_path):
    path = write.edf(tmp_path / "a", SIGNAL, [(1, 0, "QQQQQQ")])
    path.write_bytes(path.read_bytes().replace(b"QQQQQQ", b"\x98\x81\x7f\xff\x81\xff"))
    with pytest.raises(InputError, match="encoding that is not known"):
        read_annotations(path)
