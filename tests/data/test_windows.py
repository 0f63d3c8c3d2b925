import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsz import load_config
from jaxsz.annotations.labels import label_map
from jaxsz.configuration.specs import windowing_of
from jaxsz.data.windows import detection_windows, with_types
from jaxsz.scoring import find_alarms
from jaxsz.training.alarm_rules import configured_rule
from tests.indexes import RATE_HZ, make_index, recording


def test_type_windows_lie_wholly_inside_seizures_and_losses_are_counted():
    seizures = (2.5, 6.0, "gnsz"), (8.2, 9.1, "absz"), (10, 12, "fnsz"), (14, 16, "seiz")
    index = make_index([recording("a", 20, *seizures)], "type")
    assert index.classes == ("fnsz", "gnsz")
    assert index.position.tolist() == [3, 4, 5, 10, 11]
    assert index.label.tolist() == [1, 1, 1, 0, 0]
    assert index.seizure.tolist() == [0, 0, 0, 2, 2]
    assert "'absz' that hold no whole window" in index.warnings[0]
    assert "have no type" in index.warnings[1]


@settings(derandomize=True, deadline=None)
@given(
    edges=st.lists(st.integers(0, 300), min_size=4, max_size=4, unique=True).map(sorted),
    gap=st.tuples(st.integers(0, 299), st.integers(1, 40)),
    length=st.integers(1, 60),
    shift=st.integers(1, 30),
    context=st.integers(0, 5),
)
def test_detection_windows_equal_a_count_by_sample(edges, gap, length, shift, context):
    ictal, lost = np.zeros((2, 300), bool)
    ictal[edges[0] : edges[1]] = ictal[edges[2] : edges[3]] = lost[gap[0] : sum(gap)] = True
    seizures = np.reshape(edges, (2, 2)) / 10
    gaps = [((gap[0], min(300, sum(gap))),)]
    index = make_index(
        [recording("a", 30, *seizures)], "detection", length / 10, shift / 10, context, gaps
    )
    starts = [
        start
        for start in range(0, 301 - length, shift)
        if not lost[max(0, start - context) : start + length + context].any()
    ]
    assert (index.position * shift).tolist() == starts
    enough = min(length, max(shift / 2, length / 4))
    assert index.label.tolist() == [ictal[s : s + length].sum() >= enough for s in starts]
    padded = np.pad(np.arange(1, 301), context)
    expected = [padded[start : start + length + 2 * context].tolist() for start in starts]
    assert index.read(np.arange(len(index)))[:, 0].tolist() == expected


def test_state_restarts_periodically_after_gaps_and_in_each_recording():
    index = make_index([recording("a", 7), recording("b", 2)], "detection", gaps=[((10, 20),), ()])
    rows = np.arange(len(index))
    assert index.position[index.restarts(rows, 4)].tolist() == [0, 2, 4, 0]
    assert index.position[index.restarts(rows, 0)].tolist() == [0, 2, 0]


def test_members_move_back_to_their_grid_only_onto_allowed_windows():
    index = make_index([recording("a", 9, (0.5, 5, "fnsz"))], "type", shift_s=0.5)
    rows = np.arange(len(index))
    allowed = rows[index.position != 4]
    moved = index.position[index.on_grids(allowed, (5, 10), allowed)]
    assert moved.T.tolist() == [[1, 2, 3, 5, 6, 7, 8], [1, 2, 2, 5, 6, 6, 8]]


@pytest.mark.parametrize(("types", "warns"), [(None, True), (("a", "b"), True), ((), False)])
def test_a_detector_counts_the_seizures_whose_type_it_cannot_tell(types, warns):
    index = make_index([recording("a", 20, (1, 5, "fnsz"), (9, 12, "seiz"))], "detection")
    warnings = with_types(index, label_map("epilepsiae4"), types).warnings
    assert (
        any(text.startswith("1 seizure(s) count for detection alone") for text in warnings) == warns
    )


@pytest.mark.parametrize(("rule", "starts"), [("code", []), ("paper", list(range(10, 22)))])
def test_a_brief_seizure_has_ictal_windows_only_by_the_papers_rule(rule, starts):
    settings = {"data.rate_hz": RATE_HZ, "data.window_s": 12, "data.ictal_rule": rule}
    grid = windowing_of(load_config("detector", settings))
    signals = make_index([recording("a", 60, (20, 22.5, "fnsz"))], "detection").signals
    index = detection_windows(signals, grid)
    assert index.position[index.label == 1].tolist() == starts
    assert any("shorter than the 3 s" in each for each in index.warnings) == (rule == "code")


@pytest.mark.parametrize("rule", ["code", "paper"])
@pytest.mark.parametrize(("window_s", "shift_s"), [(4, 1), (12, 1), (8, 2), (1, 1)])
def test_perfect_labels_give_back_the_seizures_by_either_rule(rule, window_s, shift_s):
    settings = {"data.window_s": window_s, "data.shift_s": shift_s, "data.ictal_rule": rule}
    config = load_config("detector", settings | {"data.rate_hz": RATE_HZ})
    grid, seizures = windowing_of(config), [(20, 36), (70, 76)]
    signals = make_index([recording("a", 120, *((*s, "fnsz") for s in seizures))], "type").signals
    index = detection_windows(signals, grid)
    timing = window_s, shift_s, 120, configured_rule(config, grid)
    events = find_alarms(index.position * shift_s, index.label, 0.5, *timing)
    assert [event[:2] for event in events] == seizures
