from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import poisson

from jaxsz import InputError
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.rates import (
    check_hours,
    hours_needed,
    most_false_alarms,
    most_per_day,
    outcome_of,
)
from jaxsz.scoring.rule_fitting import shift_rule
from jaxsz.scoring.timeline import Timeline
from tests.scoring.test_rule_fitting import table, wavering

RULE = AlarmRule(merge_s=5, min_duration_s=2, end_threshold=0.3)


def site(seed, hours, louder=0.0):
    quiet = wavering(seed, hours, 3600, seizures=())
    odds = logit(quiet.probabilities) + np.array([-louder, louder])
    return replace(quiet, probabilities=expit(odds))


@pytest.mark.parametrize(("count", "hours"), [(0, 72), (1, 5), (40, 1000)])
def test_the_bound_is_the_rate_at_which_so_few_alarms_have_a_chance_of_5_percent(count, hours):
    assert poisson.cdf(count, most_per_day(count, hours) * hours / 24) == pytest.approx(0.05)
    assert hours_needed(1) == pytest.approx(-24 * np.log(0.05))


def test_a_fit_is_allowed_the_most_false_alarms_whose_bound_meets_the_target():
    for per_day, times in np.exp(np.random.default_rng(0).uniform([-2, 0], [6, 5], (200, 2))):
        hours = times * hours_needed(per_day)
        allowed = most_false_alarms(per_day, hours)
        assert most_per_day(allowed, hours) <= per_day < most_per_day(allowed + 1, hours)
        assert most_false_alarms(per_day, hours_needed(per_day) / times) == 0


def test_a_loud_site_raises_both_thresholds_and_the_rate_holds_on_new_recordings():
    fitting, new = site(0, 24, louder=3), site(1, 48, louder=3)
    threshold, rule = shift_rule(Timeline(fitting, RULE), 0.6, RULE, 30)
    assert logit(threshold) - logit(rule.end_threshold) == pytest.approx(logit(0.6) - logit(0.3))
    assert replace(rule, end_threshold=0.3) == RULE
    assert 20 <= outcome_of(fitting, threshold, rule).most_false_alarms_per_day <= 30
    assert outcome_of(new, threshold, rule).false_alarms_per_day < 45
    assert outcome_of(new, 0.6, RULE).false_alarms_per_day > 1000


def test_a_quiet_site_lowers_the_threshold_only_if_its_hours_support_the_target():
    short, long = site(0, 1, louder=-4), site(0, 24, louder=-4)
    assert "cannot support 10 a day" in outcome_of(short, 0.6, RULE).doubts(10)[0]
    with pytest.raises(InputError, match=r"takes 7\.2 h .* set target to 72 or more"):
        check_hours(short, 10, "target")
    check_hours(long, 10, "target")
    threshold, rule = shift_rule(Timeline(long, RULE), 0.6, RULE, 10)
    assert threshold < 0.4 and not outcome_of(long, threshold, rule).doubts(10)


@pytest.mark.parametrize("score", [0.9, 1])
def test_an_alarm_that_never_stops_does_not_pass_as_one_false_alarm(score):
    always = table(np.full((1, 86400), score), [[]])
    assert outcome_of(always, 0.6, RULE).false_alarms > 200
    assert outcome_of(always, *shift_rule(Timeline(always, RULE), 0.6, RULE, 2)).false_alarms == 0
