"""Trains the causal model on one corpus, and measures how it holds up and how fast it is.

    python benchmarks/causal.py scores CHBMIT SIENA --seizure-free HEALTHY --workdir runs/causal
    python benchmarks/causal.py speed runs/causal/seed-0

`scores` gives window AUROCs for each seed: cross-validated by patient; the same with a quarter of
the leads removed, and with each fold's test recordings joined in a random order; and on the second
corpus. At the alarm rule that training fitted, it gives the share of seizures found in each
corpus, how much of a found seizure lies under alarms, and the share of seizure-free files with an
alarm, at the worst of five gains. It ends with `speed`. For that, run it alone on the machine, and
under `taskset -c 0` for one core.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import edfio
import numpy as np
from jaxtyping import Float
from sklearn.metrics import roc_auc_score

from jaxsz import load_model, open_corpus
from jaxsz.allocator import keep_freed_memory
from jaxsz.configuration.loading import load_config
from jaxsz.corpora.recording import Recording
from jaxsz.inference.evaluation import evaluate
from jaxsz.inference.model import Model
from jaxsz.scoring.alarms import find_alarms
from jaxsz.training.experiment import train

SOURCE_HZ = 256
GAINS = (1 / 3, 1 / 2, 1, 2, 3)
Signal = Float[np.ndarray, "leads samples"]


def scores(
    source: Path, other: Path, healthy: Path | None, workdir: Path, seed: int
) -> dict[str, float]:
    """The figures of one seed. On the source each fold scores its own test patients."""
    run, corpus = workdir / f"seed-{seed}", open_corpus(source)
    results = train(load_config("causal", {"data.root": source, "seed": seed}), run)
    rng, folds = np.random.default_rng(seed), []
    for number, fold in enumerate(results["folds"]):
        model = load_model(run, number)
        recordings = [each for each in corpus if each.patient in fold["test_patients"]]
        recordings = [recordings[at] for at in rng.permutation(len(recordings))]
        signals, ictal = zip(*(_read(model, each) for each in recordings), strict=True)
        fewer = [_without_a_quarter(signal, rng) for signal in signals]
        folds.append(
            [_auroc(model, fewer, ictal), _auroc(model, [np.hstack(signals)], [np.hstack(ictal)])]
        )
    fewer_leads, joined = np.mean(folds, axis=0)
    model, elsewhere = load_model(run), open_corpus(other)
    figures = {
        "by patient": results["metrics"]["auroc"]["value"],
        "fewer leads": fewer_leads,
        "joined": joined,
        "other corpus": evaluate(model, elsewhere)["metrics"]["auroc"]["value"],
        "found by patient": results["metrics"]["ovlp_sensitivity"]["value"],
        **seizures_found(model, elsewhere),
        "its seizure-free files with an alarm": files_with_an_alarm(model, elsewhere, [1]),
    }
    if healthy:
        figures["healthy files with an alarm"] = files_with_an_alarm(
            model, open_corpus(healthy), GAINS
        )
    return figures


def seizures_found(model: Model, recordings: Iterable[Recording]) -> dict[str, float]:
    """The share of seizures that an alarm overlaps, and means over those seizures."""
    overlaps_s, covered = [], []
    for recording in filter(lambda each: each.seizures, recordings):
        onsets_s, offsets_s = _alarms(model, recording, 1).T
        for seizure in recording.seizures:
            each = np.minimum(offsets_s, seizure.offset_s) - np.maximum(onsets_s, seizure.onset_s)
            overlaps_s.append(each[each > 0])
            covered.append(each[each > 0].sum() / (seizure.offset_s - seizure.onset_s))
    found = np.array(covered) > 0
    return {
        "found in the other corpus": found.mean(),
        "share under alarms": np.mean(covered, where=found),
        "alarms a seizure": np.mean([len(each) for each in overlaps_s], where=found),
    }


def files_with_an_alarm(
    model: Model, recordings: Iterable[Recording], gains: Sequence[float]
) -> float:
    """The share of the files without a seizure that raise an alarm, at the worst of the gains."""
    free = [each for each in recordings if not each.seizures]
    return max(np.mean([_alarms(model, each, gain).size > 0 for each in free]) for gain in gains)


def _alarms(model: Model, recording: Recording, gain: float) -> Float[np.ndarray, "alarms 2"]:
    reader, grid = model.open(recording.path), model.card.windowing
    signal = gain * reader.read(0, reader.samples)
    windows = model.predict(signal, channels=reader.leads, rate_hz=model.rate_hz)
    timing = grid.window_s, grid.shift_s, recording.duration_s
    assert model.threshold is not None
    alarms = find_alarms(windows.start_s, windows.score, model.threshold, *timing, model.card.rule)
    return np.reshape([alarm[:2] for alarm in alarms], (-1, 2))


def _read(model: Model, recording: Recording) -> tuple[Signal, Float[np.ndarray, "seconds"]]:
    """The whole seconds of a recording, and how much of each is ictal."""
    reader, second = model.open(recording.path), np.arange(int(recording.duration_s))
    ictal = np.zeros(len(second))
    for seizure in recording.seizures:
        ictal += np.clip(seizure.offset_s - second, 0, 1) - np.clip(seizure.onset_s - second, 0, 1)
    signal = reader.read(0, len(second) * int(model.rate_hz))
    return np.pad(signal, ((0, len(model.leads) - len(signal)), (0, 0))), ictal


def _without_a_quarter(signal: Signal, rng: np.random.Generator) -> Signal:
    return signal * (rng.permutation(len(signal)) >= len(signal) / 4)[:, None]


def _auroc(model: Model, signals: Sequence[Signal], ictal: Sequence[np.ndarray]) -> float:
    stream, rows = model.stream(model.leads, model.rate_hz), []
    for signal, seconds in zip(signals, ictal, strict=True):
        rows += [
            (seconds[int(window.start_s) : int(window.end_s)].sum() >= 1, window.score)
            for window in stream.push(signal) + stream.flush()
            if window.status == "ok"
        ]
    return roc_auc_score(*zip(*rows, strict=True))


def speed(run: Path) -> dict[str, float]:
    """Medians on noise at 256 Hz, with the resampling and, for the hour, the reading of an EDF."""
    model, rng = load_model(run), np.random.default_rng(0)
    hour = rng.normal(scale=30, size=(len(model.leads), 3600 * SOURCE_HZ))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hour.edf"
        channels = [
            edfio.EdfSignal(samples, SOURCE_HZ, label=lead, physical_dimension="uV")
            for lead, samples in zip(model.leads, hour, strict=True)
        ]
        edfio.Edf(channels).write(path)
        hour_s = [_seconds(model.predict, path) for _ in range(6)][1:]
    stream = model.stream(model.leads, SOURCE_HZ)
    step_s = [_seconds(stream.push, second) for second in np.split(hour, 3600, axis=1)]
    return {
        "one hour, s": np.median(hour_s),
        "one step, ms": 1000 * np.median(step_s),
        "its 99th percentile, ms": 1000 * np.percentile(step_s, 99),
    }


def _seconds(function: Callable[[Any], object], argument: Any) -> float:
    start = time.perf_counter()
    function(argument)
    return time.perf_counter() - start


def _line(title: str, figures: dict[str, float]) -> str:
    return f"{title}: " + "; ".join(f"{name} {value:.3f}" for name, value in figures.items())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    verbs = parser.add_subparsers(dest="verb", required=True)
    verbs.add_parser("speed").add_argument("run", type=Path)
    scoring = verbs.add_parser("scores")
    scoring.add_argument("corpora", type=Path, nargs=2)
    scoring.add_argument("--seizure-free", type=Path)
    scoring.add_argument("--workdir", type=Path, required=True)
    scoring.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    keep_freed_memory()
    if options.verb == "speed":
        print(_line("Speed", speed(options.run)))
        return
    rows = []
    for seed in options.seeds:
        rows.append(
            scores(
                options.corpora[0], options.corpora[1], options.seizure_free, options.workdir, seed
            )
        )
        print(_line(f"Seed {seed}", rows[-1]), flush=True)
    print(_line("Mean", {name: np.mean([row[name] for row in rows]) for name in rows[0]}))
    print(_line("Speed", speed(options.workdir / f"seed-{options.seeds[0]}")))


if __name__ == "__main__":
    main()
