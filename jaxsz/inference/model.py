"""A saved model: the folder `model/` of a run, and the object that it loads as."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsz.console import Advance, progress, warn
from jaxsz.corpora.recording import Corpus, as_corpus
from jaxsz.corpora.registry import open_corpus
from jaxsz.data.reading import LeadLevels
from jaxsz.data.windows import Rows, WindowIndex
from jaxsz.errors import InputError
from jaxsz.inference.batching import Layout, arrange, periodic_layout
from jaxsz.inference.card import FoldCard, ModelCard
from jaxsz.inference.classical import ClassicalFolds
from jaxsz.inference.cutting import Cutter, Signal, window_probabilities
from jaxsz.inference.folds import NetworkFolds
from jaxsz.inference.points import attach_points
from jaxsz.inference.stream import Stream
from jaxsz.inference.windows import ScoredWindows, doubts
from jaxsz.models.architecture import Architecture
from jaxsz.models.classical import CLASSICAL
from jaxsz.signals.arrays import Samples
from jaxsz.signals.eeg import LeadReader, left_out, read_header
from jaxsz.signals.mne_raw import samples_of
from jaxsz.signals.montage import montage_leads
from jaxsz.storage import read_arrays, to_json, user_path, write_arrays

STARTER = Path(__file__).parents[1] / "starter" / "model"
"""The folder of the detector that comes with the package."""


@dataclass(frozen=True)
class Model:
    """A trained model with its preprocessing. Several folds predict as their mean."""

    card: ModelCard
    """What `model.json` holds, such as `task`, `windowing` and a detector's alarm `rule`."""
    folds: NetworkFolds | ClassicalFolds
    batch_size: int | None = None
    """The windows in a batch of `predict` or `evaluate`, on all devices together. None chooses it
    from the devices and the network's size."""

    def __post_init__(self) -> None:
        if self.batch_size is None:
            return
        if not isinstance(self.batch_size, Integral) or self.batch_size < 1:
            raise InputError(f"The batch size must be 1 or more, not {self.batch_size!r}.")
        if not self.is_network:
            raise InputError(
                f"Model {self.card.spec.name!r} is no network, and keeps the batches that it was "
                "fitted with. Leave out the batch size."
            )

    @property
    def is_network(self) -> bool:
        """Whether it runs in JAX, as all but the classical models do."""
        return isinstance(self.folds, NetworkFolds)

    @property
    def leads(self) -> tuple[str, ...]:
        """The leads that it derives from a recording's channels."""
        return self.card.spec.leads

    @property
    def rate_hz(self) -> float:
        """The rate that it resamples a recording to."""
        return self.card.spec.rate_hz

    @property
    def classes(self) -> tuple[str, ...]:
        """What the columns of its probabilities stand for."""
        return self.card.classes

    @property
    def types(self) -> tuple[str, ...]:
        """The seizure types that a detector also tells apart."""
        return self.card.types

    @property
    def as_one_fold(self) -> FoldCard:
        """All the folds as one: their combined training data, and the thresholds of their mean."""
        folds = self.card.folds
        return FoldCard(
            class_counts=np.sum([fold.class_counts for fold in folds], axis=0).tolist(),
            patients=sorted({patient for fold in folds for patient in fold.patients}),
            thresholds=self.card.joint_thresholds,
            type_counts=np.sum([fold.type_counts for fold in folds], axis=0).tolist(),
        )

    @property
    def threshold(self) -> float | None:
        """The score from which a detector raises an alarm. None for a type model."""
        thresholds = self.as_one_fold.thresholds
        return thresholds.event if thresholds else None

    def open(
        self, path: Any, *, channels: Sequence[str] | None = None, rate_hz: float | None = None
    ) -> LeadReader:
        """A recording as this model reads it.

        Args:
            path: A file's path, an array or an MNE `Raw`, as for `predict`.
            channels: For an array, the label of each row.
            rate_hz: For an array, its sampling rate.

        Returns:
            A `LeadReader`, which `predict` also takes.
        """
        if not isinstance(path, str | os.PathLike | Samples):
            path = samples_of(path, channels, rate_hz)
        elif channels is not None or rate_hz is not None:
            raise InputError("A file has its own channels and rate_hz. Leave them out.")
        name = path.name if isinstance(path, Samples) else path
        labels = read_header(path).channels
        try:
            leads = self.card.leads_for(labels)
        except InputError as error:
            raise InputError(f"{name}: {left_out(path)}{error}") from None
        for warning in self.card.lead_warnings(leads):
            warn(f"{name}: {warning}")
        return LeadReader(path, leads, self.rate_hz)

    def score_blocks(self, reader: LeadReader, blocks: Iterable[Signal]) -> ScoredWindows:
        """Scores consecutive `blocks` of a recording from `open`, timed from the first of them."""
        card, folds, leads = self.card, self.folds, len(reader.leads)
        layout = Layout(*folds.devices_and_share(self.batch_size))
        if folds.is_recurrent:
            layout = periodic_layout(*layout, card.reset_windows, chosen=bool(self.batch_size))
        needs_levels = card.windowing.needs_whole_recording
        levels = LeadLevels.of(reader.blocks(), leads) if needs_levels else None
        slider = folds.slider(card.windowing.shift) if isinstance(folds, NetworkFolds) else None
        cutter = Cutter.of(card, leads, layout.size, levels, slider)
        parts = folds.scorer(layout).score(cutter.whole(blocks))
        return ScoredWindows.join([cutter.no_windows(), *parts])

    def score_rows(self, index: WindowIndex, rows: Rows) -> Float[np.ndarray, "rows outputs"]:
        """The probabilities of the classes, and then of the types, for windows of an index."""
        layout, restarts = Layout(*self.folds.devices_and_share(self.batch_size)), None
        if self.folds.is_recurrent:
            restarts = [index.restarts(rows, self.card.reset_windows)]
            layout = arrange(restarts[0], *layout)
        width = len(self.classes) + len(self.types)

        def keep(outputs: np.ndarray) -> np.ndarray:
            return window_probabilities(index.grid, outputs[..., :width])

        with progress("Scoring windows", 1) as advance:
            options = {"restarts": restarts, "advance": advance, "keep": keep}
            return self.folds.scorer(layout).score_rows(index, [rows], None, **options)[0]

    def predict(
        self,
        recording: Any,
        advance: Advance | None = None,
        *,
        channels: Sequence[str] | None = None,
        rate_hz: float | None = None,
    ) -> ScoredWindows:
        """Scores every window of a recording, a block at a time, and prints any warnings about it.

        Args:
            recording: A file's path, an array of shape (channels, samples) in µV, an MNE `Raw`, or
                the `source` of a `Recording`. Of a `Raw`, the EEG channels that are not marked bad
                are read.
            advance: A function that is told each share of the recording that is done.
            channels: For an array, the label of each row.
            rate_hz: For an array, its sampling rate.

        Returns:
            The `ScoredWindows`, timed from the recording's first sample.

        Raises:
            InputError: The shape or the unit is wrong, or the channels cannot supply the leads.
        """
        reader = recording
        if not isinstance(reader, LeadReader):
            reader = self.open(recording, channels=channels, rate_hz=rate_hz)
        with ThreadPoolExecutor(1) as thread:
            windows = self.score_blocks(reader, _read_ahead(reader, thread, advance))
        for warning in (*reader.warnings, *doubts(windows)):
            warn(f"{reader.path}: {warning}")
        return windows

    def evaluate(
        self,
        corpus: Corpus | str | os.PathLike[str],
        *,
        labels: str | None = None,
        strict: bool = False,
        authors_variants: bool = False,
        one_clip: bool | None = None,
    ) -> dict[str, Any]:
        """Scores the model on a labelled corpus, at its stored thresholds. Nothing is fitted.

        Args:
            corpus: From `corpus_from_arrays` or `open_corpus`, or a corpus's folder.
            labels: Maps the corpus's types to the model's classes, written like `data.labels`. By
                default the map that the model was trained with.
            strict: Whether a recording that would be skipped is an error.
            authors_variants: Whether to also score a detector's events as Lee et al.'s code does.
            one_clip: Score one clip of each seizure, or all its windows. By default as in training.

        Returns:
            What `jaxsz evaluate --json` prints.

        Raises:
            InputError: No window of the corpus can be scored.
        """
        # Here, so that `predict` starts without scikit-learn and the scorers of events.
        from jaxsz.inference.evaluation import evaluate

        if isinstance(corpus, str | os.PathLike):
            corpus = open_corpus(os.fspath(corpus))
        results = evaluate(
            self,
            as_corpus(corpus),
            labels=labels,
            strict=strict,
            authors_variants=authors_variants,
            one_clip=one_clip,
        )
        return json.loads(to_json(results))

    def stream(self, channels: Sequence[str], rate_hz: float) -> Stream:
        """Starts to score a live signal.

        Args:
            channels: The label of each row that will be pushed.
            rate_hz: Their sampling rate.

        Returns:
            The `Stream`.

        Raises:
            InputError: The channels cannot supply the leads, or the model needs a whole recording.
        """
        return Stream(self.card, self.folds, channels, rate_hz)


def _read_ahead(
    reader: LeadReader, thread: ThreadPoolExecutor, advance: Advance | None
) -> Iterator[Signal]:
    """The recording's blocks. Each is read while the caller works on the one before."""
    read = partial(next, reader.blocks(), None)
    coming = thread.submit(read)
    while (block := coming.result()) is not None:
        coming = thread.submit(read)
        yield block
        if advance:
            advance(block.shape[1] / reader.samples)


def fold_file(number: int) -> str:
    """The name of the file in a model's folder that holds a fold's weights."""
    return f"fold-{number}.npz"


def save_model(folder: Path, card: ModelCard, folds: Sequence[Mapping[str, np.ndarray]]) -> None:
    """Writes each fold's weights, then the card that makes the folder a model."""
    folder.mkdir(exist_ok=True)
    for number, weights in enumerate(folds):
        write_arrays(folder / fold_file(number), weights)
    card.write(folder / "model.json")


def load_model(
    run: str | Path,
    fold: int | None = None,
    *,
    montage: str | Sequence[str] | None = None,
    precision: str = "float32",
    batch_size: int | None = None,
    trust_code: bool = False,
) -> Model:
    """Loads a run folder, or its `model` folder.

    Args:
        run: The folder, or `starter` for the detector that comes with the package.
        fold: The one fold to use. By default all, as their mean.
        montage: For a model that takes any leads, those to read instead of its own montage's.
        precision: The precision of the network's products. `float32` is true float32 on any
            hardware. `default` (JAX's own) and `bfloat16` can be faster, and then change the scores
            a little.
        batch_size: The windows in a batch of `predict` or `evaluate`, on all devices together. By
            default it is chosen from the devices and the network's size.
        trust_code: Allow a model of your own class to import the module that it names. Importing
            runs that module, so allow it only for a folder whose origin you know.
    """
    folder = find_model(user_path(run))
    card = ModelCard.read(folder / "model.json")
    if card.task == "pretrain":
        raise InputError(
            f"{run} is only pre-trained, and cannot score recordings. Train a model from it, with "
            f"--config.train.init_from={run}."
        )
    if not trust_code:
        card.refuse_code(run, "pass --trust-code, or trust_code=True in Python")
    if card.notice:
        warn(card.notice)
    if montage is not None:
        if not card.any_leads:
            raise InputError(
                f"Model {card.spec.name!r} is tied to the leads that it was trained on. "
                "Leave out the montage, or train configs/causal.py."
            )
        card = replace(card, spec=replace(card.spec, leads=montage_leads(montage)))
    numbers = range(len(card.folds))
    if fold is not None:
        if fold not in numbers:
            raise InputError(f"{run} has no fold {fold}. Choose from 0 to {numbers[-1]}.")
        if card.adaptations and len(numbers) > 1:
            warn(f"{run} was adapted as the mean of its folds. Fold {fold} keeps its trained rule.")
        numbers, card = range(fold, fold + 1), card.of_fold(fold)
    folds = [read_arrays(folder / fold_file(number)) for number in numbers]
    if card.spec.name in CLASSICAL:
        if precision not in ("float32", "default"):
            raise InputError(f"Model {card.spec.name!r} is no network. Leave out the precision.")
        folds = attach_points(folder, folds)
        return Model(card, ClassicalFolds(card.spec, folds), batch_size)
    return Model(card, NetworkFolds(Architecture(card.spec), folds, precision), batch_size)


def find_model(run: Path) -> Path:
    """The folder that holds `model.json`. `starter` is bundled, unless a run has that name."""
    for folder in (run / "model", run):
        if (folder / "model.json").is_file():
            return folder
    if (run / "config.json").is_file():
        raise InputError(f"The run in {run} has not finished. Repeat its train command to resume.")
    if run == Path("starter"):
        return STARTER
    cause = "holds no model" if run.exists() else "does not exist"
    raise InputError(f"{run} {cause}. Name the folder that `jaxsz train` wrote, or starter.")
