from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from jaxsz.data.splits import make_folds
from tests.indexes import make_index, recording


def index_of(counts):
    """From the number of patients of each (corpus, whether they have seizures)."""
    recordings = [
        replace(recording(f"{corpus}-{ill}-{n}", 20, *[(5, 9, "seiz")][:ill]), corpus=corpus)
        for (corpus, ill), count in counts.items()
        for n in range(count)
    ]
    return make_index(recordings, "detection")


def strata(index, rows):
    recordings = [index.signals.recordings[at] for at in np.unique(index.recording[rows])]
    return Counter((each.corpus, len(each.seizures)) for each in recordings)


@pytest.mark.parametrize("split", ["patient", "seizure", "none"])
def test_every_part_has_every_stratum(split):
    counts = {("a", 1): 7, ("a", 0): 3, ("b", 1): 3, ("healthy", 0): 30, ("sleep", 0): 4}
    index = index_of(counts)
    for fold in make_folds(index, split, 3, 3, 0.25, 0, stratify=True):
        parts = fold.train, fold.validation, fold.test
        assert sorted(np.concatenate(parts)) == list(range(len(index)))
        assert sum((strata(index, rows) for rows in parts), Counter()) == counts
        assert set(strata(index, fold.train)) == set(strata(index, fold.validation)) == set(counts)
        if split != "none":
            tested = strata(index, fold.test)
            assert all(abs(tested[name] - count / 3) < 1 for name, count in counts.items())


def test_corpora_of_one_patient_still_give_every_part_a_seizure():
    index = index_of({("a", 1): 1, ("b", 1): 1, ("c", 1): 1, ("a", 0): 5, ("healthy", 0): 8})
    for fold in make_folds(index, "patient", 3, 3, 0.25, 0, stratify=True):
        assert all(index.label[rows].any() for rows in (fold.train, fold.validation, fold.test))


def test_without_stratify_the_corpus_changes_no_fold():
    index = index_of({("a", 1): 4, ("b", 1): 4, ("b", 0): 5})
    alone = make_index([replace(r, corpus="") for r in index.signals.recordings], "detection")
    for ours, theirs in zip(
        *(make_folds(each, "patient", 3, 1, 0.25, 0) for each in (index, alone)), strict=True
    ):
        np.testing.assert_array_equal(ours.validation, theirs.validation)
        np.testing.assert_array_equal(ours.test, theirs.test)
