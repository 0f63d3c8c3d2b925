from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsz.annotations.events import annotate, clip
from jaxsz.annotations.seizure import Seizure

_ROW = st.tuples(st.integers(-10, 49), st.integers(1, 20), st.sampled_from("ab"))
ROWS = st.lists(_ROW.filter(lambda row: row[0] + row[1] > 0))


@settings(derandomize=True, deadline=None, max_examples=100)
@given(ROWS)
def test_cleaning_keeps_exactly_the_seconds_that_some_row_covers(rows):
    seizures = [("", Seizure(onset, onset + length, kind)) for onset, length, kind in rows]
    cleaned = clip(annotate(seizures), 50, "").seizures

    middles = np.arange(-10, 80) + 0.5
    expected = [0 < t < 50 and any(a < t < a + n for a, n, _ in rows) for t in middles]
    assert [sum(s.onset_s < t < s.offset_s for s in cleaned) for t in middles] == expected
    assert all(seizure.onset_s < seizure.offset_s for seizure in cleaned)
    assert all(a.offset_s <= b.onset_s for a, b in pairwise(cleaned))
    assert clip(annotate(reversed(seizures)), 50, "").seizures == cleaned
