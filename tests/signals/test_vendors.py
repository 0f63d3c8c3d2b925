"""The formats that MNE reads, against the arrays that were written."""

import gc
import os
import subprocess
import sys
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jaxsz import InputError, read_eeg
from jaxsz.signals import eeg, mne_file
from jaxsz.signals.eeg import LeadReader, is_signal_file, read_annotations, read_header
from jaxsz.signals.mne_raw import samples_of
from tests import vendor_files as write
from tests.edf_files import ELECTRODES, noise

mne = pytest.importorskip("mne")

WRITERS = [
    write.brainvision,
    write.eeglab,
    write.eeglab_pair,
    write.fif,
    write.fif_gz,
    write.fif_parts,
    write.persyst,
    write.nihon_kohden,
]
SIGNAL = noise(19, 20 * 256)


def cut(path, size):
    os.truncate(path, path.stat().st_size - size)


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


def missing(path):
    return np.flatnonzero(np.isnan(read_eeg(path).signal).all(axis=0)).tolist()


@pytest.mark.parametrize("writer", WRITERS)
def test_microvolts_notes_and_start(tmp_path, writer, capfd):
    is_nihon = writer is write.nihon_kohden
    path = writer(tmp_path / "a", SIGNAL, [(2, 0, "Anfall möglich"), (5, 7.5, "seizure")])
    capfd.readouterr()
    found = read_eeg(path, "referential19")
    np.testing.assert_allclose(found.signal, SIGNAL, atol=0.05 if is_nihon else 1e-4)
    assert (found.rate_hz, found.warnings, *capfd.readouterr()) == (256, (), "", "")
    notes = (2, None, "Anfall möglich"), (5, None if is_nihon else 7.5, "seizure")
    assert read_annotations(path) == notes
    assert read_header(path).start == (None if path.suffix == ".set" else write.START)
    np.testing.assert_array_equal(LeadReader(path).read(1001, 4003), found.signal[:, 1001:4003])
    assert list(filter(is_signal_file, tmp_path.iterdir())) == [path]
    assert set(eeg.signal_files(path)) == set(tmp_path.iterdir())


@pytest.mark.parametrize("writer", WRITERS)
def test_memory_is_a_small_part_of_the_recording(tmp_path, writer, monkeypatch):
    signal = np.tile(SIGNAL, 15)
    read_eeg(writer(tmp_path / "warm", SIGNAL))
    path = writer(tmp_path / "a", signal)
    monkeypatch.setattr(eeg, "BLOCK_VALUES", 20_000)
    tracemalloc.start()
    samples = sum(block.shape[1] for block in LeadReader(path).blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert samples == signal.shape[1]
    assert peak < 2 * signal.size  # Half of it as float32.


@pytest.mark.parametrize("form", ["compressed", "double", "odd"])
def test_other_forms_of_a_single_eeglab_file(tmp_path, form):
    signal = SIGNAL[:, :777] if form == "odd" else SIGNAL
    path = write.eeglab(
        tmp_path / "a", signal, precision="double" if form == "double" else "single"
    )
    write.rewrite_set(path, compressed=form == "compressed")
    np.testing.assert_allclose(read_eeg(path).signal, signal, atol=1e-4)


def test_threads_read_alike_and_leave_nothing_behind(tmp_path, monkeypatch):
    paths = [writer(tmp_path / writer.__name__, SIGNAL) for writer in WRITERS]
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    before = mne.utils.logger.level, sys.stdout
    with ThreadPoolExecutor(8) as pool:
        for found in pool.map(read_eeg, paths * 2):
            np.testing.assert_allclose(found.signal, SIGNAL, atol=0.05)
    gc.collect()
    assert (mne.utils.logger.level, sys.stdout) == before
    assert not list(scratch.iterdir())


def test_joins_are_blanked_and_reported(tmp_path):
    vhdr = write.brainvision(tmp_path / "a", SIGNAL)
    with vhdr.with_suffix(".vmrk").open("a") as file:
        file.write("Mk2=New Segment,,2561,1,0,20010203050000000000\n")
    joined = mne.concatenate_raws([write.raw_of(half) for half in np.split(SIGNAL, 2, axis=1)])
    for name in ("f.edf", "g.vhdr", "h.set"):
        joined.export(tmp_path / name, verbose="error")
    (tmp_path / "sub-1_events.tsv").write_text("onset\tduration\tvalue\n10.0\tn/a\tboundary\n")
    paths = [
        vhdr,
        *(tmp_path / name for name in ("f.edf", "g.vhdr", "h.set")),
        samples_of(mne.io.read_raw(tmp_path / "g.vhdr", verbose="error"), None, None),
        write.edf(tmp_path / "sub-1_eeg", SIGNAL),
        write.eeglab(tmp_path / "b", SIGNAL, [(0, 0, "boundary"), (10 - 1 / 512, 99, "boundary")]),
        write.eeglab(tmp_path / "i", SIGNAL, [(10, 0, "-99")]),
        write.edf(tmp_path / "j", SIGNAL, [(at, 0, "Segment: REC START EEG") for at in (0.5, 10)]),
        write.persyst(tmp_path / "k", SIGNAL, [(10, 0, "Recording resumed")]),
        write.fif(tmp_path / "c", SIGNAL, [(10, 0, "BAD boundary"), (10, 0, "EDGE boundary")]),
        write.nihon_kohden(tmp_path / "d", SIGNAL, blocks=2),
        write.persyst(tmp_path / "e", SIGNAL, sample_times=["0=86398", "1280=3", "2560=60"]),
        samples_of(write.raw_of(SIGNAL, [(10, 0, "EDGE boundary")]), None, None),
    ]
    for path in paths:
        assert missing(path) == [2560]
        (warning,) = LeadReader(path).warnings
        assert "interrupted 1 time(s), first at 10 s" in warning
        after = LeadReader(path).read(2000, 3000)[:, 561:]
        np.testing.assert_allclose(after, SIGNAL[:, 2561:3000], atol=0.05)


def test_a_first_segment_marker_that_is_not_at_the_start_is_a_join(tmp_path):
    path = write.brainvision(tmp_path / "a", SIGNAL)
    edit(path.with_suffix(".vmrk"), b"New Segment,,1,", b"New Segment,,2561,")
    assert (missing(path), read_header(path).start) == ([2560], None)


def test_a_restart_that_follows_a_gap_is_no_join(tmp_path):
    notes = [(4, 2, "BAD_ACQ_SKIP"), (6.5, 0, "Recording resumed")]
    header = read_header(write.edf(tmp_path / "a", SIGNAL, notes))
    assert (header.gaps, header.joins_s) == (((4, 6),), ())


@pytest.mark.parametrize(
    "line",
    [
        "Averaged=YES",
        "DataType=FREQUENCYDOMAIN",
        "DataOffset=76",
        "TrailerSize=76",
        "UseBigEndianOrder=YES",
        "NumberOfChannels=18",
    ],
)
def test_a_brainvision_layout_that_mne_would_misread_is_refused(tmp_path, line):
    path = write.brainvision(tmp_path / "a", SIGNAL)
    kept = "" if line.startswith("Number") else "\nNumberOfChannels=19"
    edit(path, b"NumberOfChannels=19", (line + kept).encode())
    with pytest.raises(InputError, match=f"It has {line}"):
        read_header(path)


def test_a_persyst_map_that_would_shift_the_labels_is_refused(tmp_path):
    path = write.persyst(tmp_path / "a", SIGNAL)
    edit(path, b"FP1-Ref=1", b"FP1-Ref=25")
    with pytest.raises(InputError, match="ChannelMap skips"):
        read_header(path)


@pytest.mark.parametrize("unit", ["uV", "UV", "μV", "microvolts"])
def test_brainvision_takes_the_spellings_of_a_unit_that_edf_does(tmp_path, unit):
    path = write.brainvision(tmp_path / "a", SIGNAL)
    edit(path, ",µV".encode(), f",{unit}".encode())
    np.testing.assert_allclose(read_eeg(path).signal, SIGNAL, atol=1e-4)


def test_a_companion_that_is_added_later_is_read(tmp_path):
    path = write.nihon_kohden(tmp_path / "a", SIGNAL, [(2, 0, "seizure")])
    (tmp_path / "a.log").rename(tmp_path / "aside")
    assert read_annotations(path) == ()
    (tmp_path / "aside").rename(tmp_path / "a.log")
    assert read_annotations(path) == ((2, None, "seizure"),)


def test_vectorised_brainvision(tmp_path):
    path = write.brainvision(tmp_path / "a", SIGNAL)
    edit(path, b"DataOrientation=MULTIPLEXED", b"DataOrientation=VECTORIZED\nDataPoints=5120")
    (SIGNAL * 8).astype("<f4").tofile(tmp_path / "a.eeg")
    np.testing.assert_allclose(read_eeg(path).signal, SIGNAL, atol=1e-4)
    cut(tmp_path / "a.eeg", 19 * 4)
    with pytest.raises(InputError, match=r"a\.eeg is cut short"):
        read_header(path)


def test_a_fif_part_without_its_first(tmp_path):
    write.fif_parts(tmp_path / "a", SIGNAL).unlink()
    assert "later part of a.fif, which is missing" in read_header(tmp_path / "a-1.fif").warnings[0]


@pytest.mark.parametrize("writer", [write.fif, write.edf, write.brainvision])
def test_an_acquisition_skip_is_a_gap(tmp_path, writer):
    path = writer(tmp_path / "a", SIGNAL, [(4, 2, "BAD_ACQ_SKIP")])
    assert read_header(path).gaps == ((4, 6),)
    assert missing(path) == list(range(4 * 256, 6 * 256))


@pytest.mark.parametrize(
    ("writer", "name"),
    [
        (write.brainvision, "a.eeg"),
        (write.brainvision, "a.vmrk"),
        (write.eeglab_pair, "a.fdt"),
        (write.persyst, "a.dat"),
        (write.fif_parts, "a-1.fif"),
    ],
)
def test_a_missing_companion_is_named(tmp_path, writer, name):
    path = writer(tmp_path / "a", SIGNAL)
    read_header(path)
    (tmp_path / name).unlink()
    with pytest.raises(InputError, match=f"Its (companion|part) {name} is missing"):
        read_header(path)
    assert list(filter(is_signal_file, tmp_path.iterdir())) == [path]


def test_renamed_files(tmp_path):
    write.brainvision(tmp_path / "a", SIGNAL)
    write.eeglab_pair(tmp_path / "a", SIGNAL)
    (tmp_path / "a.vhdr").rename(tmp_path / "b.vhdr")
    assert not is_signal_file(tmp_path / "a.eeg")
    assert read_header(tmp_path / "b.vhdr").duration_s == 20
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("b"))
    with pytest.raises(
        InputError, match=r"a\.eeg is missing\. .* write DataFile=b\.eeg in b\.vhdr"
    ):
        read_header(tmp_path / "b.vhdr")
    assert "a.fdt" in read_header(tmp_path / "b.set").warnings[0]
    (tmp_path / "b.vhdr").unlink()
    assert is_signal_file(tmp_path / "b.eeg")
    with pytest.raises(InputError, match=r"header b\.vhdr is missing"):
        read_header(tmp_path / "b.eeg")


@pytest.mark.parametrize(
    ("writer", "name"),
    [
        (write.eeglab_pair, "a.fdt"),
        (write.eeglab, "a.set"),
        (write.fif, "a.fif"),
        (write.fif_gz, "a.fif.gz"),
        (write.fif_parts, "a-1.fif"),
        (write.nihon_kohden, "a.EEG"),
    ],
)
def test_a_file_that_is_cut_short_is_refused(tmp_path, writer, name):
    path = writer(tmp_path / "a", SIGNAL)
    cut(tmp_path / name, 30_001)
    with pytest.raises(InputError, match=f"{name}.* cut short"):
        read_header(path)


@pytest.mark.parametrize(
    ("writer", "name"), [(write.brainvision, "a.eeg"), (write.persyst, "a.dat")]
)
def test_bare_samples_that_are_cut_short_are_read_with_a_warning(tmp_path, writer, name):
    path = writer(tmp_path / "a", SIGNAL, [(19, 0, "seizure")])
    cut(tmp_path / name, 30_001)
    found = read_eeg(path)
    np.testing.assert_allclose(found.signal, SIGNAL[:, : found.signal.shape[1]], atol=1e-4)
    assert f"{name} is cut short" in found.warnings[0]
    assert "1 note(s) lie after the end" in found.warnings[1]
    assert read_annotations(path) == ((19, None, "seizure"),)
    os.truncate(tmp_path / name, 0)
    with pytest.raises(InputError, match=f"{name} holds no samples"):
        read_header(path)


def test_nihon_kohden_without_its_log(tmp_path):
    path = write.nihon_kohden(tmp_path / "a", SIGNAL)
    assert eeg.why_no_annotations(path) == ""
    write.nihon_kohden(tmp_path / "a", SIGNAL, [(1, 0, "awake"), (2, 0, "seizure")])
    cut(tmp_path / "a.log", 45)
    with pytest.raises(InputError, match=r"a\.log is cut short"):
        read_header(path)
    (tmp_path / "a.log").unlink()
    assert read_header(path).warnings == ("a.LOG is missing, so there are no annotations.",)
    assert "lacks its companion a.LOG" in eeg.why_no_annotations(path)


def test_what_is_no_continuous_recording_is_refused(tmp_path):
    epochs = mne.make_fixed_length_epochs(write.raw_of(SIGNAL), 2, preload=True, verbose="error")
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    epochs.average().save(tmp_path / "a-ave.fif", verbose="error")
    epochs.export(tmp_path / "a.set", verbose="error")
    for name in ("a-epo.fif", "a-ave.fif", "a.set"):
        with pytest.raises(InputError, match="continuous recording"):
            read_header(tmp_path / name)
    for ending in (".vhdr", ".set", ".lay", ".fif", ".fif.gz", ".eeg"):
        (tmp_path / f"{ending[1:]}{ending}").write_bytes(b"something else\n" * 20)
        with pytest.raises(InputError, match=ending):
            read_header(tmp_path / f"{ending[1:]}{ending}")
    path = write.persyst(tmp_path / "b", SIGNAL)
    edit(path, b"HeaderLength=0", b"HeaderLength=512")
    with pytest.raises(InputError, match="HeaderLength=512"):
        read_header(path)


def test_a_fif_file_that_is_only_named_like_a_part_is_a_recording(tmp_path):
    write.fif(tmp_path / "a", SIGNAL)
    assert is_signal_file(write.fif(tmp_path / "a-1", SIGNAL))


def test_a_companion_or_an_edf_file_opens_under_its_own_name(tmp_path):
    write.brainvision(tmp_path / "a", SIGNAL)
    write.edf(tmp_path / "b", SIGNAL).rename(tmp_path / "b.eeg")
    for name in ("a.eeg", "a.vmrk", "b.eeg"):
        np.testing.assert_allclose(read_eeg(tmp_path / name).signal, SIGNAL, atol=1e-4)


def test_brainvisions_references_units_and_encodings(tmp_path):
    labels = ["Fp1", "F7", "T7", "GSR"]
    path = write.brainvision(tmp_path / "a", SIGNAL[:4], [(1, 0, "Übelkeit, 2/3")], labels)
    for name in labels[:3]:
        edit(path, f"={name},,".encode(), f"={name},Cz,".encode())
    edit(path, "GSR,,0.125,µV".encode(), b"GSR,,0.125,uS")
    edit(path, "F7,Cz,0.125,µV".encode(), b"F7,Cz,0.000125,mV")
    for file in (path, path.with_suffix(".vmrk")):
        file.write_bytes(file.read_text().replace("UTF-8", "ANSI").encode("cp1252"))
    np.testing.assert_allclose(read_eeg(path, "FP1-CZ,CZ-F7").signal, SIGNAL[:2] * [[1], [-1]])
    assert read_annotations(path) == ((1, None, "Übelkeit, 2/3"),)
    with pytest.raises(InputError, match="'GSR' has the unit 'uS'"):
        read_eeg(path, ["GSR"])


def test_a_nihon_kohden_file_far_larger_than_its_stated_samples_is_refused(tmp_path):
    path = write.nihon_kohden(tmp_path / "a", SIGNAL[:1, :256], labels=["FP1"])
    edit(path, b"EEG-1100C", b"EEG-1200A")
    assert read_header(path).duration_s == 1
    with path.open("ab") as file:
        file.write(SIGNAL.T.astype("<i2").tobytes())
    with pytest.raises(InputError, match=r"layout is not understood\. Export it as EDF"):
        read_header(path)


def test_an_old_mne_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(mne, "__version__", "1.10.2")
    with pytest.raises(InputError, match=r"MNE 1\.11 or later"):
        read_eeg(write.nihon_kohden(tmp_path / "a", SIGNAL))


def test_without_mne_the_install_command_is_named(tmp_path, monkeypatch):
    path = write.brainvision(tmp_path / "a", SIGNAL)
    mne_file._known.clear()
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(InputError, match=r'BrainVision .* pip install "\.\[mne\]"'):
        read_eeg(path)


def test_edf_does_not_import_mne(tmp_path):
    path = write.edf(tmp_path / "a", SIGNAL, labels=ELECTRODES)
    code = "import sys, jaxsz; jaxsz.read_eeg(sys.argv[1]); sys.exit('mne' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == 0
