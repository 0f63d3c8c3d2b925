"""Bad marks and types of channels count alike, wherever they are stated."""

import numpy as np
import pytest

from jaxsz import InputError, read_eeg
from jaxsz.signals.eeg import read_header, signal_files
from jaxsz.signals.mne_raw import samples_of
from tests import vendor_files as write
from tests.edf_files import noise

SIGNAL, LABELS = noise(4, 512), ["Fp1", "T3", "C3", "F7"]
NAME = "sub-1/ses-a/eeg/sub-1_ses-a_task-rest_run-1_eeg"


def table(path, *rows):
    path.write_text("\n".join(["name type status", *rows]).replace(" ", "\t"))
    return path


@pytest.fixture
def run(tmp_path):
    (tmp_path / "bids" / NAME).parent.mkdir(parents=True)
    (tmp_path / "bids/dataset_description.json").write_text("{}")
    return write.edf(tmp_path / "bids" / NAME, SIGNAL, (), LABELS)


def test_a_raw_its_file_and_files_with_a_table_give_one_result(tmp_path):
    pytest.importorskip("mne")
    raw = write.raw_of(SIGNAL, (), LABELS, ["eeg", "eeg", "seeg", "eeg"])
    raw.info["bads"] = ["T3"]
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    table(tmp_path / "sub-1_channels.tsv", "Fp1 EEG good", "T3 EEG bad", "C3 SEEG n/a")
    writers = write.edf, write.brainvision, write.persyst
    files = [writer(tmp_path / "sub-1_eeg", SIGNAL, (), LABELS) for writer in writers]
    for source in (samples_of(raw, None, None), tmp_path / "a_raw.fif", *files):
        found = read_eeg(source)
        assert found.leads == ("FP1", "F7")
        np.testing.assert_allclose(found.signal, SIGNAL[[0, 3]], atol=1e-4)
        assert found.warnings[0].startswith("Left out, as marked bad: T3")
        with pytest.raises(InputError, match=r"marked bad: T3.* type is not EEG: C3"):
            read_eeg(source, "F7-T3")


@pytest.mark.parametrize(
    "name",
    [
        "sub-1/ses-a/eeg/sub-1_ses-a_task-rest_run-1_channels.tsv",
        "sub-1/ses-a/eeg/sub-1_ses-a_task-rest_channels.tsv",
        "sub-1/ses-a/sub-1_ses-a_channels.tsv",
        "sub-1/sub-1_channels.tsv",
        "task-rest_channels.tsv",
        "channels.tsv",
    ],
)
def test_a_table_is_inherited(run, tmp_path, name):
    file = table(tmp_path / "bids" / name, "FP1 EOG good", "T7 EEG good")
    assert read_header(run).channels == ("T3", "C3", "F7")
    assert signal_files(run) == (file, run)


def test_only_the_nearest_table_that_fits_applies(run, tmp_path):
    table(run.with_name("sub-1_ses-a_task-rest_run-2_channels.tsv"), "F7 EEG bad")
    table(tmp_path / "bids/task-sleep_channels.tsv", "F7 EEG bad")
    table(tmp_path / "channels.tsv", "F7 EEG bad")
    assert read_header(run).channels == tuple(LABELS)
    table(tmp_path / "bids/task-rest_channels.tsv", "Fp1 EEG bad")
    table(tmp_path / "bids/sub-1/sub-1_channels.tsv", "T7 EEG bad")
    assert read_header(run).channels == ("Fp1", "C3", "F7")
    table(tmp_path / "bids/sub-1/task-rest_channels.tsv", "C3 EEG bad")
    with pytest.raises(InputError, match="both apply"):
        read_header(run)


def test_a_table_that_is_not_understood_is_refused(run):
    run.with_name("sub-1_channels.tsv").write_text("name,type,status\nT3,EEG,bad\n")
    with pytest.raises(InputError, match="Separate its columns with tabs"):
        read_header(run)


def test_a_table_saved_as_unicode_text_counts(run):
    run.with_name("sub-1_channels.tsv").write_text("name\tstatus\nT3\tBad\n", "utf-16")
    assert read_header(run).channels == ("Fp1", "C3", "F7")


def test_a_placeholder_in_another_column_of_the_events_is_no_join(run):
    text = "onset\tduration\tvalue\tlatency\n0.5\t0\tbeep\t-99\n1\t0\t-99\t3\n"
    run.with_name("sub-1_events.tsv").write_text(text)
    assert read_header(run).joins_s == (1,)
