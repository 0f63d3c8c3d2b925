import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsz import InputError
from jaxsz.signals.montage import MONTAGES, derive, montage_leads, recorded_leads, usable_leads

ELECTRODES = MONTAGES["referential19"]
BANANA = MONTAGES["banana18"]
NEW_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
NODES = (*ELECTRODES, "A1", "A2", "FT9", "FT10", "REF", "LE")
POTENTIAL = dict(zip(NODES, np.random.default_rng(0).normal(size=len(NODES)), strict=True))


def voltages(pairs):
    return np.array([POTENTIAL[a] - POTENTIAL[b] for a, b in (pair.split("-") for pair in pairs)])


def test_named_montages():
    assert all(len(set(leads)) == int(name[-2:]) for name, leads in MONTAGES.items())
    assert all(montage_leads(leads) == leads for leads in MONTAGES.values())
    assert set(MONTAGES["lee_bipolar20"]) == set(MONTAGES["tcp20"])
    assert set(MONTAGES["lee_unipolar19"]) == set(ELECTRODES)
    assert set(MONTAGES["tcp22"]) - set(MONTAGES["tcp20"]) == {"A1-T3", "T4-A2"}


def test_lists_are_made_canonical():
    assert montage_leads(" Banana18 ") == BANANA
    assert montage_leads("fp1-f7, F7 - t7,P8,") == ("FP1-F7", "F7-T3", "T6")
    assert montage_leads(["EEG Fp1-F7", "bte left"]) == ("FP1-F7", "BTE LEFT")
    assert montage_leads("t7") == ("T3",)


@pytest.mark.parametrize(
    ("montage", "message"),
    [
        ("banana19", "Did you mean 'banana18'"),
        ("T3,T7", "T3 twice"),
        (",", "empty"),
        ([], "empty"),
        (18, "a name or a list"),
    ],
)
def test_bad_montages(montage, message):
    with pytest.raises(InputError, match=message):
        montage_leads(montage)


@pytest.mark.parametrize(
    "form",
    [
        *("{}", "EEG {}", "EEG {}-REF", "EEG {}-LE", "{}-Avg", "{}.", "{}..", "{}-A1", "{}-CS2"),
        *("EEG {} - Ref", "EEG_{}_ref", "{}:Ref", "{}-A1A2", "EEG {}-Ref-0", "POL {}"),
    ],
)
@pytest.mark.parametrize("spell", [str, str.title, lambda name: NEW_NAMES.get(name, name).lower()])
def test_labels_in_any_wrapping_case_and_order(form, spell):
    order = np.random.default_rng(1).permutation(ELECTRODES)
    channels = ["EEG EKG1-REF", "EEG C3P-REF", "1", *(form.format(spell(name)) for name in order)]
    samples = np.r_[9, 9, 9, voltages(f"{name}-REF" for name in order)]
    np.testing.assert_allclose(derive(channels, BANANA) @ samples, voltages(BANANA))
    expected = voltages(f"{name}-REF" for name in ELECTRODES)
    np.testing.assert_allclose(derive(channels, ELECTRODES) @ samples, expected)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.sampled_from(NODES[:-2]), st.sampled_from(NODES)), min_size=8, max_size=40
    )
)
def test_a_pair_is_derived_exactly_if_algebra_allows_it(pairs):
    def incidence(a, b):
        return np.array([(node == a) - (node == b) for node in NODES])

    channels = [f"{a}-{b}" for a, b in pairs]
    known = np.array([incidence(a, b) for a, b in pairs])
    rank = np.linalg.matrix_rank(known)
    possible = tuple(
        lead
        for lead in BANANA
        if np.linalg.matrix_rank(np.vstack([known, incidence(*lead.split("-"))])) == rank
    )
    assert usable_leads(channels, BANANA) == possible
    if possible:
        np.testing.assert_allclose(
            derive(channels, possible) @ voltages(channels), voltages(possible)
        )


def test_a_recorded_pair_is_preferred_and_can_be_reversed():
    channels = ["F7-REF", "T7-REF", "T7-F7", "T7-P7"]
    assert derive(channels, ["F7-T3", "F7-T5"]).tolist() == [[0, 0, -1, 0], [0, 0, -1, 1]]


@pytest.mark.parametrize(
    "channels",
    [
        ["C3-REF", "CZ-LE"],
        ["C3-A1", "CZ-A2"],
        ["C3", "CZ-REF"],
        ["C3-Lap", "CZ-Lap"],
        ["C3P-REF", "CZ-REF"],
        ["FC3", "CZ"],
        ["C3 quality", "CZ quality"],
        ["C3", "CZ", "C17"],
    ],
)
def test_what_must_not_be_subtracted(channels):
    assert usable_leads(channels, ["C3-CZ"]) == ()


def test_different_references_are_resolved_through_a_channel_between_them():
    channels = ["C3-A1", "C4-A2", "P3-A1", "A1-A2", "P4-A2"]
    leads = derive(channels, ["C3-C4", "C3", "C4"]) @ voltages(channels)
    np.testing.assert_allclose(leads, voltages(["C3-C4", "C3-A2", "C4-A2"]))


@pytest.mark.parametrize("montage", ["banana18", "tcp22"])
def test_chains_of_pairs_supply_no_single_electrodes(montage):
    assert usable_leads(MONTAGES[montage], ELECTRODES) == ()


def test_an_electrode_as_the_common_reference():
    channels = [f"{name}-CZ" for name in ELECTRODES if name != "CZ"]
    np.testing.assert_allclose(derive(channels, BANANA) @ voltages(channels), voltages(BANANA))
    expected = voltages(f"{name}-CZ" for name in ELECTRODES)
    np.testing.assert_allclose(derive(channels, ELECTRODES) @ voltages(channels), expected)


def test_a_zero_means_o_only_where_it_cannot_be_a_number():
    assert usable_leads(["P3", "01"], ["P3-O1"]) == ("P3-O1",)
    assert usable_leads(["P3", "1"], ["P3-O1"]) == ()
    assert usable_leads(["P3", "01", "02", "03"], ["P3-O1"]) == ()
    assert derive(["P3", "01", "O1"], ["P3-O1"]).tolist() == [[1, 0, -1]]


def test_recorded_leads_are_the_channels_as_they_stand():
    channels = ["EEG Fp1-REF", "EEG EKG-REF", "-", "T8-P8", "Cz-LE", "T8-P8", "F7-REF"]
    leads = recorded_leads(channels)
    assert leads == ("FP1", "T4-T6", "CZ", "F7")
    np.testing.assert_array_equal(derive(channels, leads), np.eye(7)[[0, 3, 4, 6]])


def test_other_channels_go_by_their_label():
    assert derive(["Cz", "BTEleft SD"], ["bteleft sd"]).tolist() == [[0, 1]]


def test_the_error_names_what_is_missing_and_what_would_work():
    channels = [f"EEG {name}-REF" for name in ELECTRODES if name not in ("FZ", "PZ")]
    with pytest.raises(
        InputError, match=r"cannot supply FZ-CZ, CZ-PZ\. Use the montage tcp20"
    ) as error:
        derive(channels, BANANA)
    assert montage_leads(str(error.value).split()[-1]) == BANANA[:16]


def test_the_error_shows_labels_that_name_no_electrode():
    with pytest.raises(InputError, match=r"No label names a 10-20 electrode \(ch1, ch2\)"):
        derive(["ch1", "ch2"], BANANA)
