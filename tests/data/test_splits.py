import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import StratifiedKFold

from jaxsz import InputError
from jaxsz.data.splits import make_folds
from tests.indexes import make_index, recording


def corpus(seed, patients=15):
    """Each patient has a main type, and some have a second."""
    rng, types = np.random.default_rng(seed), ["fnsz", "fnsz", "gnsz", "fnsz", "absz"]
    return [
        recording(
            f"p{p}", 40, (2, rng.integers(5, 18), types[p % 5]), (20, 30, types[(p + more) % 5])
        )
        for p in range(patients)
        for more in rng.integers(0, 2, rng.integers(1, 4))
    ]


def parts(fold):
    return fold.train, fold.validation, fold.test


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    seed=st.integers(0, 1000),
    task=st.sampled_from(["type", "detection"]),
    split=st.sampled_from(["patient", "seizure", "window"]),
)
def test_no_unit_is_on_two_sides_and_each_window_is_tested_once(seed, task, split):
    index = make_index(corpus(seed), task)
    units = {
        "patient": index.patients,
        "seizure": lambda rows: index.recording[rows] * 9 + index.seizure[rows] * (task == "type"),
        "window": lambda rows: rows,
    }[split]
    folds = make_folds(index, split, 3, 1, 0.25, seed)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(index)))
    for fold in folds:
        assert sorted(np.concatenate(parts(fold))) == list(range(len(index)))
        sides = [set(units(rows)) for rows in parts(fold)]
        assert all(sides)
        assert sum(map(len, sides)) == len(set.union(*sides))
        assert set(index.label[fold.train]) == set(range(len(index.classes)))


def test_patient_folds_spread_a_rare_class_and_even_out_the_seizures():
    counts = [9, 7, 6, 5, 5, 4, 3, 2, 1]
    recordings = [
        recording(f"f{p}", 9, (0, 5, "fnsz")) for p, n in enumerate(counts) for _ in range(n)
    ]
    recordings += [recording(f"t{p}", 9, (0, 5, "tnsz")) for p in range(3)]
    index = make_index(recordings, "type")
    for fold in make_folds(index, "patient", 3, 1, 0.25, 0):
        assert np.bincount(index.label[fold.test]).tolist() == [14 * 5, 5]


def test_window_folds_are_those_of_scikit_learn_in_60_20_20():
    index = make_index(corpus(0), "type")
    expected = StratifiedKFold(5, shuffle=True, random_state=19).split(index.label, index.label)
    for fold, (_, test) in zip(make_folds(index, "window", 5, 1, 0.25, 19), expected, strict=True):
        assert fold.test.tolist() == test.tolist()
        shares = [len(rows) / len(index) for rows in parts(fold)]
        np.testing.assert_allclose(shares, [0.6, 0.2, 0.2], atol=0.01)


def test_repeats_differ_and_seeds_reproduce():
    index = make_index(corpus(0), "type")
    first, again = (
        [fold.test.tolist() for fold in make_folds(index, "patient", 3, 2, 0.25, 5)] for _ in "ab"
    )
    assert first == again
    assert sorted(first[:3]) != sorted(first[3:])


def test_official_split_keeps_a_shared_patient_in_the_later_part():
    where = zip("abcadde", ["train"] * 3 + ["dev"] * 2 + ["eval"] * 2, strict=True)
    recordings = [recording(name, 9, (0, 5), split=part) for name, part in where]
    index = make_index(recordings, "detection")
    (fold,) = make_folds(index, "official", 3, 1, 0.25, 0)
    assert [index.patients(rows) for rows in parts(fold)] == [["b", "c"], ["a"], ["d", "e"]]

    index = make_index(recordings[:5], "detection")
    (fold,) = make_folds(index, "official", 3, 1, 0.25, 0)
    train, validation, test = (index.patients(rows) for rows in parts(fold))
    assert (sorted(train + validation), test) == (["b", "c"], ["a", "d"])


def test_no_split_keeps_some_patients_for_validation():
    index = make_index(corpus(0), "type")
    (fold,) = make_folds(index, "none", 3, 1, 0.25, 0)
    train, validation, test = (set(index.patients(rows)) for rows in parts(fold))
    assert len(train) > len(validation) > 0
    assert (len(train | validation), train & validation, test) == (15, set(), set())


def test_a_class_with_too_few_patients_is_named_with_the_ways_out():
    rare = [recording(name, 9, (0, 5, "mysz")) for name in "xy"]
    with pytest.raises(InputError, match="mysz has 2") as error:
        make_folds(make_index(corpus(0) + rare, "type"), "patient", 3, 1, 0.25, 0)
    for way in ("cv.folds=2", "cv.split=seizure", "data.labels=absz,fnsz,gnsz"):
        assert way in str(error.value)


def test_two_folds_are_not_advised_where_they_would_leave_no_validation():
    pair = [recording(name, 9, (0, 5, "fnsz")) for name in "xy"]
    with pytest.raises(InputError, match=r"Ways out: set cv\.split=seizure"):
        make_folds(make_index(pair, "detection"), "patient", 5, 1, 0.25, 0)


@pytest.mark.parametrize(
    ("task", "split", "message"),
    [("type", "patient", "task=detection"), ("detection", "official", "cv.split=patient")],
)
def test_a_corpus_without_types_or_parts_is_explained(task, split, message):
    index = make_index([recording(name, 9, (0, 5)) for name in "abcdef"], task)
    with pytest.raises(InputError, match=message):
        make_folds(index, split, 3, 1, 0.25, 0)
