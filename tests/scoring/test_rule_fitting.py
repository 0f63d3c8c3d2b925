from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import expit, logit

from jaxsz.scoring import nedc
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.predictions import Predictions, Reference
from jaxsz.scoring.rule_fitting import RuleGoal
from jaxsz.scoring.thresholds import choose_thresholds
from jaxsz.scoring.timeline import Timeline

PLAIN = AlarmRule()


def table(scores, seizures):
    """One recording for each row of scores, in windows of 1 s."""
    scores = np.asarray(scores, float)
    count, length = scores.shape
    label = np.zeros(scores.shape, int)
    for row, spans in zip(label, seizures, strict=True):
        for onset, offset in spans:
            row[onset:offset] = 1
    references = tuple(
        Reference(f"r{n}", f"p{n}", length, tuple((*span, "sz") for span in spans))
        for n, spans in enumerate(seizures)
    )
    return Predictions(
        ("background", "seizure"), 1, 1, references, np.repeat(np.arange(count), length),
        np.tile(np.arange(length, dtype=float), count), label.ravel(), label.ravel() - 1,
        np.column_stack([1 - scores.ravel(), scores.ravel()]),
    )  # fmt: skip


def wavering(seed, count=12, length=900, lift=4.0, seizures=((300, 360),)):
    """Seizures whose log-odds rise by `lift`, in noise that wanders over a few seconds."""
    noise = np.random.default_rng(seed).normal(size=(count, length))
    odds = lfilter([0.9], [1, -0.8], noise) - 3
    for onset, offset in seizures:
        odds[:, onset:offset] += lift
    return table(expit(odds), [seizures] * count)


def counts_of(predictions, threshold, rule):
    return Timeline(predictions, rule).count(threshold, rule)


def fitted(predictions, rule=PLAIN, **goal):
    chosen = choose_thresholds(predictions, rule, goal=RuleGoal(**goal))
    return chosen.event, chosen.alarm_rule(rule)


@pytest.mark.parametrize("seed", range(5))
def test_counts_equal_those_of_the_alarms_themselves(seed):
    predictions = wavering(seed, 3, lift=2, seizures=((0, 40), (50, 70), (500, 530), (880, 900)))
    timeline = Timeline(predictions, PLAIN)
    merges_s, durations_s = [30, 0, 4], [0, 6]
    for start, end in (0.5, 0.5), (0.6, 0.1), (0.2, 0.002), (2, 0.5):
        grid = timeline.count_grid(start, end, merges_s, durations_s)
        for i, j in np.ndindex(3, 2):
            alarms = Timeline(
                predictions, AlarmRule(0, merges_s[i], durations_s[j], end)
            ).hypothesis(start)
            seizures = timeline.reference
            shared = np.minimum(alarms[:, 1:], seizures[:, 1])
            shared = (shared - np.maximum(alarms[:, :1], seizures[:, 0])).clip(0)
            outside_s = np.diff(alarms)[:, 0] - shared.sum(1)
            ovlp = nedc.ovlp(seizures, alarms)
            assert grid[:, i, j] == pytest.approx(
                [
                    ovlp.hits,
                    np.sum(shared / np.diff(seizures)[:, 0]),
                    sum(((shared > 0).sum(axis) - 1).clip(0).sum() for axis in (0, 1)),
                    ovlp.false_alarms + np.sum(outside_s // 300),
                    outside_s.sum(),
                ]
            )


def test_the_whole_rule_makes_one_event_of_a_new_seizure_where_one_threshold_makes_several():
    validation, test = wavering(0, 6), wavering(1, 40)
    whole = counts_of(test, *fitted(validation))
    single = counts_of(test, choose_thresholds(validation, PLAIN).event, PLAIN)
    assert whole.found >= 38 and whole.covered / whole.found > 0.5
    assert whole.mismatched < single.mismatched / 10
    assert whole.false_alarms < single.false_alarms


def test_one_clean_seizure_gives_the_middle_of_the_plateau():
    scores = np.full((1, 400), 0.01)
    scores[0, :60] = 0.99
    threshold, rule = fitted(table(scores, [[(0, 60)]]))
    assert abs(logit(threshold)) < 0.7 and 0.02 < rule.end_threshold < threshold
    assert rule.merge_s in (5, 10) and rule.min_duration_s in (3, 5)


def test_an_alarm_that_never_stops_is_not_chosen_for_excerpts_that_start_with_a_seizure():
    useless = wavering(0, 20, 90, lift=0, seizures=((0, 60),))
    threshold, rule = fitted(useless)
    background = useless.probabilities[useless.label == 0, 1]
    assert np.mean(background >= threshold) <= 0.25
    assert np.mean(background >= rule.end_threshold) <= 0.5


def test_a_stricter_target_gives_fewer_false_alarms_and_seizures():
    validation, day = wavering(2, 96, lift=2.2), 96 * 900
    assert sum(each.duration_s for each in validation.references) == day == 86400
    targets = [0.5, 20, 300]
    counts = [counts_of(validation, *fitted(validation, false_alarms_per_day=n)) for n in targets]
    assert all(each.false_alarms <= n for each, n in zip(counts, targets, strict=True))
    assert 0 < counts[0].found < counts[1].found < counts[2].found


def test_given_values_are_held():
    validation, given = wavering(3), AlarmRule(2, 1.5, 0)
    threshold, rule = fitted(validation, given, merge=False, min_duration=False, threshold=0.61)
    assert (threshold, replace(rule, end_threshold=None)) == (0.61, given)
    assert rule.end_threshold < 0.61
    threshold, rule = fitted(validation, end_threshold=0.3)
    assert threshold > rule.end_threshold == 0.3
    assert fitted(wavering(0, seizures=()), threshold=0.7, end_threshold=0.2) == (
        0.7,
        AlarmRule(end_threshold=0.2),
    )


@pytest.mark.parametrize("score", [0, 0.5, 1])
@pytest.mark.parametrize("target", [0, 1])
def test_constant_scores_raise_no_alarm(score, target):
    constant = table(np.full((2, 100), score), [[(10, 40)], []])
    assert not any(counts_of(constant, *fitted(constant, false_alarms_per_day=target)))
