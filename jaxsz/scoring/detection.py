"""The summary of a seizure detector: windows, events, curves, patients and seizure types."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsz.scoring import events, nedc
from jaxsz.scoring.alarms import AlarmRule, LiveAlarms
from jaxsz.scoring.authors import AuthorsScorer, authors_metrics
from jaxsz.scoring.confusion import always, class_table, macro_f1, score_sizes, weighted_f1
from jaxsz.scoring.events import Counted, Tally
from jaxsz.scoring.exact import Interval, rate_interval
from jaxsz.scoring.intervals import Bootstrap, mean_of_defined, patients_of, ratio, times_tested
from jaxsz.scoring.nedc import Spans
from jaxsz.scoring.predictions import Predictions
from jaxsz.scoring.ranking import Ranking, coarse_edges
from jaxsz.scoring.thresholds import Thresholds
from jaxsz.scoring.timeline import Timeline

_FPR = np.concatenate([[0, 0.001, 0.002, 0.005], np.linspace(0.01, 1, 100)])
_RECALL = np.linspace(0.01, 1, 100)
_BACKGROUND_QUANTILES = 1 - np.append(0, np.geomspace(1e-5, 0.3, 24))
_SEIZURE_QUANTILES = np.array([0.25, 0.5, 0.65, 0.8, 0.9, 0.97, 1])
_MOST_FOLD_CURVES = 10
_CELLS = ("true_negatives", "false_positives", "false_negatives", "true_positives")


def summarise_detection(
    tests: Sequence[Predictions],
    thresholds: Sequence[Thresholds],
    rule: AlarmRule,
    seed: int,
    authors_variants: bool = False,
) -> dict[str, Any]:
    """Scores each fold's predictions at the thresholds chosen on its validation data.

    `metrics` and areas under curves are means over folds; counts pool the folds. Events are
    scored only if every fold holds whole recordings. `authors_variants` adds the scores of
    `jaxsz.scoring.authors` under names that start with `authors_`.
    """
    with_events = all(test.whole_recordings for test in tests)
    bootstrap = Bootstrap(tests, seed)
    scores, curves, trade_offs = [], [], []
    by_patient: dict[str, list[Tally]] = defaultdict(list)
    by_type: dict[str, list[Tally]] = defaultdict(list)
    for index, (test, chosen) in enumerate(zip(tests, thresholds, strict=True)):
        fold = _Fold(test, chosen, rule, with_events)
        ranking = Ranking.of(fold.scores, fold.ictal)
        tallies = fold.patient_tallies(authors_variants)
        totals = {
            name: bootstrap.totals(index, np.array([tally[name] for tally in tallies]))
            for name in tallies[0]
        }
        scores.append(
            _areas(fold, ranking, bootstrap, index)
            | _window_metrics(totals)
            | events.values(_event_metrics(totals))
        )
        if ranking.positives.any() and ranking.negatives.any():
            curves.append((ranking.tpr_at(_FPR), ranking.precision_at(_RECALL)))
        if with_events:
            trade_offs.append(fold.trade_off())
        for name, tally, windows in zip(fold.patients, tallies, fold.windows, strict=True):
            by_patient[name].append({**tally, **fold.areas(windows)})
        for name, tally in fold.type_tallies().items():
            by_type[name].append(tally)

    pooled = events.add(tally for tallies in by_patient.values() for tally in tallies)
    times = times_tested(tests)
    once = {name: count / times for name, count in pooled.items()}
    exact = events.exact_intervals(_event_metrics(once))
    summary: dict[str, Any] = bootstrap.summarise(scores, exact, _window_sizes(once)) | {
        "confusion": {"window": _confusion(pooled).tolist()},
        "per_class": {"window": class_table(tests[0].classes, _confusion(pooled))},
        "curves": _curves(curves),
        "per_patient": [{"patient": name, **_row(by_patient[name])} for name in sorted(by_patient)],
        "per_type": [{"type": name, **_row(by_type[name])} for name in sorted(by_type)],
    }
    if with_events:
        summary["events"] = _event_table(pooled, rule)
        hits, false_alarms = np.sum(trade_offs, axis=0).T
        summary["curves"]["alarms"] = {
            "sensitivity": ratio(hits, pooled["ovlp_hits"] + pooled["ovlp_misses"]).tolist(),
            "false_alarms_per_24h": ratio(false_alarms * events.DAY_S, pooled["scored_s"]).tolist(),
        }
    return summary


class _Fold:
    """One fold's test predictions at its thresholds, counted by patient and by seizure type."""

    def __init__(
        self, test: Predictions, thresholds: Thresholds, rule: AlarmRule, with_events: bool
    ) -> None:
        self._test, self._thresholds, self._with_events = test, thresholds, with_events
        self.scores, self.ictal = test.seizure_scores(), test.label == 1
        self._cell = 2 * self.ictal + (self.scores >= thresholds.window)
        self.patients, self._patient = patients_of(test)
        owner = self._patient[test.recording]
        ends = np.cumsum(np.bincount(owner, minlength=len(self.patients)))
        self.windows = np.split(np.argsort(owner, kind="stable"), ends[:-1])
        """The positions of each patient's windows."""
        self._rule, self._margin_rule = thresholds.alarm_rule(rule), thresholds.margin_rule(rule)
        self._alarms = self._find(thresholds.event, self._rule) if with_events else []

    def areas(self, windows: np.ndarray) -> dict[str, float]:
        ranking = Ranking.of(self.scores[windows], self.ictal[windows])
        return {"auroc": float(ranking.auroc()), "auprc": float(ranking.auprc())}

    def patient_tallies(self, authors_variants: bool) -> list[Tally]:
        parts = [[self._cells(windows)] for windows in self.windows]
        if self._with_events:
            test, timed = self._test, self._find(self._thresholds.margin, self._margin_rule)
            recordings = test.references, self._patient, test.scored(), self._alarms, timed
            for each, patient, scored, (alarms, raised_s), (strict, strict_s) in zip(
                *recordings, strict=True
            ):
                seizures = nedc.fuse(seizure[:2] for seizure in each.seizures)
                waits_s = events.delays_s(seizures, strict, strict_s)
                parts[patient] += [
                    events.tally_matches(seizures, alarms, each.duration_s),
                    events.tally_coverage(seizures, alarms, raised_s),
                    events.tally_margins(seizures, strict, each.duration_s),
                    {
                        "scored_s": np.diff(scored).sum(),
                        "unscored_seizures": nedc.ovlp(seizures, scored).misses,
                        "timed": len(waits_s),
                        "latency_s": events.delays_s(seizures, strict, strict[:, 0]).sum(),
                        "wait_s": waits_s.sum(),
                    },
                    events.tally_untimed(each.untimed_seizures),
                ]
        if self._with_events and authors_variants:
            chosen = self._thresholds
            ovlp, taes = (
                each or chosen.event for each in (chosen.authors_ovlp, chosen.authors_taes)
            )
            counts = AuthorsScorer(self._test).tally(ovlp, taes, chosen.margin)
            for index, patient in enumerate(self._patient):
                parts[patient].append({name: own[index] for name, own in counts.items()})
        return [events.add(tallies) for tallies in parts]

    def type_tallies(self) -> dict[str, Tally]:
        """Each type's windows against the background of the patients who have that type."""
        test = self._test
        seizures = [(i, *s) for i, r in enumerate(test.references) for s in r.seizures]
        first = np.append(0, np.cumsum([len(r.seizures) for r in test.references]))
        position = np.where(test.seizure >= 0, first[test.recording] + test.seizure, -1)
        tallies: dict[str, Tally] = {}
        for name in {seizure[3] for seizure in seizures}:
            members = [seizure for seizure in seizures if seizure[3] == name]
            affected = np.isin(self._patient, self._patient[[member[0] for member in members]])
            of_type = np.array([*(seizure[3] == name for seizure in seizures), False])
            windows = np.where(self.ictal, of_type[position], affected[test.recording])
            tally = self._cells(windows) | self.areas(windows)
            if self._with_events:
                hits = sum(
                    nedc.ovlp(np.array([span]), self._alarms[index][0]).hits
                    for index, *span, _ in members
                )
                tally |= {"ovlp_hits": hits, "ovlp_misses": len(members) - hits}
            tallies[name] = tally
        return tallies

    def trade_off(self) -> Float[np.ndarray, "thresholds 2"]:
        """OVLP hits and false alarms as the threshold falls.

        Thresholds are quantiles of this fold's scores, so that folds can be added up although
        their models are calibrated differently.
        """
        timeline = Timeline(self._test, self._rule)
        scores = timeline.scores
        levels = [
            np.quantile(part if part.size else [0], quantiles)
            for part, quantiles in (
                (scores[~self.ictal], _BACKGROUND_QUANTILES),
                (scores[self.ictal], _SEIZURE_QUANTILES),
            )
        ]
        cuts = np.sort(np.concatenate(levels))[::-1]
        counts = [nedc.ovlp(timeline.reference, timeline.hypothesis(cut + 1e-9)) for cut in cuts]
        return np.array([(count.hits, count.false_alarms) for count in counts])

    def _cells(self, windows: np.ndarray) -> dict[str, float]:
        return dict(
            zip(_CELLS, np.bincount(self._cell[windows], minlength=4).tolist(), strict=True)
        )

    def _find(self, threshold: float, rule: AlarmRule) -> list[tuple[Spans, np.ndarray]]:
        """Each recording's alarms, and the times at which a stream would have raised them."""
        test, found = self._test, []
        live = LiveAlarms(threshold, rule, test.window_s, test.shift_s)
        for each, own in zip(test.references, test.by_recording(), strict=True):
            windows = zip(test.start_s[own].tolist(), self.scores[own].tolist(), strict=True)
            alarms = live.flush(each.duration_s, windows)
            spans = np.array([end[1:3] for end in alarms[1::2]], float).reshape(-1, 2)
            found.append((spans, np.array([start.known_s for start in alarms[::2]])))
        return found


def _areas(fold: _Fold, exact: Ranking, bootstrap: Bootstrap, index: int) -> dict[str, np.ndarray]:
    """AUROC and AUPRC. The observed values are exact; the draws use a few hundred bins."""
    edges = coarse_edges(fold.scores, fold.ictal)
    parts = [Ranking.of(fold.scores[own], fold.ictal[own], edges) for own in fold.windows]
    drawn = Ranking(
        edges,
        bootstrap.totals(index, np.array([part.positives for part in parts])),
        bootstrap.totals(index, np.array([part.negatives for part in parts])),
    )
    return {
        "auroc": np.append(exact.auroc(), drawn.auroc()[1:]),
        "auprc": np.append(exact.auprc(), drawn.auprc()[1:]),
    }


def _confusion(tally: Tally) -> Float[np.ndarray, "*samples 2 2"]:
    cells = np.stack([tally[name] for name in _CELLS], axis=-1)
    return cells.reshape(*cells.shape[:-1], 2, 2)


def _window_metrics(tally: Tally) -> dict[str, Any]:
    confusion = _confusion(tally)
    return {
        "tpr": ratio(confusion[..., 1, 1], confusion[..., 1, :].sum(axis=-1)),
        "tnr": ratio(confusion[..., 0, 0], confusion[..., 0, :].sum(axis=-1)),
        "weighted_f1": weighted_f1(confusion),
        "macro_f1": macro_f1(confusion),
        "majority_weighted_f1": np.maximum(*(weighted_f1(always(c, confusion)) for c in (0, 1))),
    }


def _window_sizes(tally: Tally) -> dict[str, float]:
    """The sample size behind each window score. For AUROC it is the size of the rarer class."""
    background, ictal = counts = _confusion(tally).sum(axis=-1)
    return score_sizes(counts) | {
        "tpr": ictal,
        "tnr": background,
        "auroc": min(counts),
        "auprc": ictal,
    }


def _event_metrics(tally: Tally) -> dict[str, Counted]:
    """The scores of whichever events were counted: none, ours, or Lee et al.'s as well."""
    if "ovlp_hits" not in tally:
        return {}
    found, pieces = tally["ovlp_hits"], tally["pieces"]

    def one_and_further_alarms() -> Interval:
        fewest, most = rate_interval(pieces - found, found)
        return 1 + fewest, 1 + most

    return events.event_rates(tally) | {
        **{f"margin_{name}": share for name, share in events.margin_shares(tally).items()},
        "event_coverage": events.share(tally["covered"], found),
        "event_alarms_per_seizure": Counted(ratio(pieces, found), one_and_further_alarms),
        "event_delay_s": Counted(ratio(tally["delay_s"], tally["delays"])),
        "onset_latency_s": Counted(ratio(tally["latency_s"], tally["timed"])),
        "alarm_delay_s": Counted(ratio(tally["wait_s"], tally["timed"])),
        **(authors_metrics(tally) if "authors_duration" in tally else {}),
    }


def _event_table(pooled: Tally, rule: AlarmRule) -> dict[str, Any]:
    return {
        "rule": rule.as_dict(),
        "hours": pooled["duration_s"] / 3600,
        "scored_hours": pooled["scored_s"] / 3600,
        "false_alarms_per_day": events.false_alarms_per_day(pooled).value,
        "unscored_seizures": pooled["unscored_seizures"],
        "methods": {method: events.method_scores(pooled, method) for method in events.METHODS},
        "onsets": pooled["onsets"],
        "onsets_detected": pooled["timed"],
    }


def _row(folds: Sequence[Tally]) -> dict[str, Any]:
    """The table row of one patient or seizure type, from its tally in each fold that tested it."""
    tally = events.add(folds)
    windows = _window_metrics(tally)
    row = {
        "windows": sum(tally[name] for name in _CELLS),
        **{name: mean_of_defined([fold[name] for fold in folds]) for name in ("auroc", "auprc")},
        **{name: windows[name] for name in ("tpr", "tnr")},
    }
    if "ovlp_hits" in tally:
        seizures = tally["ovlp_hits"] + tally["ovlp_misses"]
        row |= {"seizures": seizures, "hits": tally["ovlp_hits"]}
        row["sensitivity"] = ratio(tally["ovlp_hits"], seizures)
    if "duration_s" in tally:
        row |= {
            "hours": tally["scored_s"] / 3600,
            "false_alarms": tally["ovlp_false_alarms"],
            "false_alarms_per_24h": events.false_alarms_per_day(tally).value,
        }
    return row


def _curves(folds: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, Any]:
    """The mean curves of the folds that hold both classes, and those of the first few."""
    if not folds:
        return {}
    tpr, precision = np.stack([f[0] for f in folds]), np.stack([f[1] for f in folds])
    return {
        name: {
            x_name: x.round(4).tolist(),
            y_name: y.mean(axis=0).round(4).tolist(),
            "folds": y[:_MOST_FOLD_CURVES].round(4).tolist(),
        }
        for name, x_name, x, y_name, y in (
            ("roc", "fpr", _FPR, "tpr", tpr),
            ("precision_recall", "recall", _RECALL, "precision", precision),
        )
    }
