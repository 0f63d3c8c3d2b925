"""A lead that the file holds is supplied, or the message says why not."""

import numpy as np
import pytest

from jaxsz import InputError, read_eeg
from jaxsz.signals.montage import MONTAGES, derive, usable_leads
from tests.edf_files import ELECTRODES, noise, write_edf

BANANA = MONTAGES["banana18"]


def numbered(letters, first, last):
    return [f"{letters}{number}" for number in range(first, last + 1)]


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(("reference", "form"), [("CZ", "{}-Cz"), ("T3", "EEG {}-T7")])
def test_the_common_reference_is_a_lead_of_zeros(tmp_path, reference, form, stored):
    potentials = noise(19, 512)
    signal = potentials - potentials[ELECTRODES.index(reference)]
    rows = [row for row, name in enumerate(ELECTRODES) if stored or name != reference]
    path = write_edf(tmp_path / "a.edf", signal[rows], [form.format(ELECTRODES[r]) for r in rows])
    found = read_eeg(path, "referential19")
    np.testing.assert_array_equal(found.signal, signal)
    assert found.warnings == (
        f"{reference} is the reference of the other electrodes, and so zero.",
    )
    with pytest.raises(InputError, match="List other leads too"):
        read_eeg(path, [reference])


@pytest.mark.parametrize("third", ["Cz-Cz", "F3-Cz"])
def test_few_electrodes_against_one(third):
    weights = derive(["C3-Cz", "C4-Cz", third], ["C4", "CZ"])
    assert weights.tolist() == [[0, 1, 0], [0, 0, 0]]


@pytest.mark.parametrize("form", ["{}", "EEG {}-Ref"])
@pytest.mark.parametrize(
    "spare",
    [
        numbered("C", 25, 32),
        numbered("C", 13, 64),
        ["C1", "C2", "C5", "C6", *numbered("C", 65, 128)],
        [*numbered("F", 20, 23), *numbered("P", 24, 27), "T31", "O32", "C33"],
    ],
)
def test_electrodes_beside_spare_inputs(form, spare):
    channels = [form.format(name) for name in (*ELECTRODES, *spare)]
    np.testing.assert_array_equal(derive(channels, ELECTRODES), np.eye(19, len(channels)))
    assert usable_leads(channels, BANANA) == BANANA


def test_a_strip_beside_the_scalp_is_not_taken_for_it():
    channels = [name for name in ELECTRODES if name not in ("C3", "C4")] + numbered("C", 1, 16)
    assert set(ELECTRODES) - set(usable_leads(channels, ELECTRODES)) == {"C3", "C4"}
    with pytest.raises(
        InputError, match=r"Beside C16, a label such as C\d is taken for a numbered"
    ):
        derive(channels, BANANA)


def test_a_polygraphic_input_shares_the_amplifiers_reference(tmp_path):
    signal = noise(3, 256)
    path = write_edf(tmp_path / "a.edf", signal, ["EEG F7-Ref", "POL T1", "POL T2"])
    found = read_eeg(path, "F7-T1,T1-T2,T2")
    expected = [signal[0] - signal[1], signal[1] - signal[2], signal[2]]
    np.testing.assert_array_equal(found.signal, expected)
    assert found.warnings == ()
    assert derive(["POL F7", "EEG F7-Ref", "EEG T3-Ref"], ["F7-T3"]).tolist() == [[0, 1, -1]]


@pytest.mark.parametrize(
    ("channels", "lead", "cause"),
    [
        (["EEG F7-Ref", "EEG T1"], "F7-T1", "'EEG F7-Ref' and 'EEG T1' cannot be subtracted"),
        (["EEG F7-LE", "POL T1"], "F7-T1", "'EEG F7-LE' and 'POL T1' cannot be subtracted"),
        (["F7", "AUX T1"], "F7-T1", "'AUX T1' is not read as a voltage at T1"),
        (["F7", "T3"], "F7-T1", "No label names T1"),
        (["F7", "T3"], "LEFT", "No label names LEFT"),
        (BANANA, "F7", "F7 is recorded only in pairs"),
    ],
)
def test_a_refusal_gives_its_cause(channels, lead, cause):
    with pytest.raises(InputError, match=cause):
        derive(channels, [lead])


def test_connector_names_are_all_read(tmp_path):
    labels, signal = (
        numbered("A", 1, 16) + numbered("B", 1, 16) + numbered("I", 1, 8),
        noise(40, 256),
    )
    found = read_eeg(write_edf(tmp_path / "a.edf", signal, labels))
    assert (found.leads, found.warnings) == (tuple(labels), ())
    np.testing.assert_array_equal(found.signal, signal)


def test_channels_that_may_be_eeg_are_not_left_out_in_silence(tmp_path, capsys):
    labels = ["Fp1", "F7", "T3", "X1", "BTEleft", "F7", "EKG1", "-"]
    path = write_edf(tmp_path / "a.edf", noise(8, 256), labels)
    found = read_eeg(path)
    assert found.left_out == tuple(labels[3:])
    assert ": X1, BTEleft, F7 (again). To read" in capsys.readouterr().err
    assert read_eeg(path, "FP1-F7").warnings == ()
