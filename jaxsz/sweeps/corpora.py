"""Checks of a sweep's corpora, before any trial trains."""

import contextlib

from ml_collections import ConfigDict

from jaxsz.configuration.corpus_paths import absent_roots
from jaxsz.configuration.schema import only_pretrains
from jaxsz.errors import InputError
from jaxsz.storage import read_document, write_document
from jaxsz.sweeps.folder import SweepFolder
from jaxsz.sweeps.trials import digest
from jaxsz.training.inputs import open_data

FORMAT = 1
_READING = "root table columns seizure_text marks missing_events reader patients without_patients"


def source_of(config: ConfigDict) -> str:
    """Equal for configs that open the same recordings, with the same seizures."""
    return digest([only_pretrains(config), *(config.data[key] for key in _READING.split())])


def check_some_corpus(folder: SweepFolder, shard: int, shards: int) -> None:
    """Raises if the shard has work, no trial has finished, and no trial's corpus exists.

    The jobs of a sweep that was submitted to Slurm go on, so that its report says why they failed.
    """
    trials = list(folder.sweep.trials.values())
    if not all(absent_roots(trial.config) for trial in trials) or not folder.plan()[shard::shards]:
        return
    if not any(map(folder.is_finished, trials)) and not folder.slurm_logs.exists():
        root = absent_roots(trials[0].config)[0]
        raise InputError(f"data.root: {root} does not exist. Check the path.")


def check_unchanged(folder: SweepFolder) -> None:
    """Raises if a corpus has other recordings or seizures than when a trial on it began.

    Finished trials are not run again, so the table would compare scores on different data.
    """
    trials, path = folder.sweep.trials, folder.path / "corpora.json"
    configs = {source_of(x.config): x.config for x in trials.values() if x.config.data.root}
    found = {}
    for source, config in configs.items():
        with contextlib.suppress(InputError):  # Its trials will fail in their turn, and say why.
            found[source] = _digest(config)
    if not found:
        return
    with folder.locked():
        stored = read_document(path, FORMAT).get("digests", {}) if path.exists() else {}
        for source in {source_of(trials[name].config) for name in folder.begun() & trials.keys()}:
            if source in found and stored.get(source, found[source]) != found[source]:
                raise InputError(
                    f"The recordings or annotations in {configs[source].data.root} have changed "
                    f"since the sweep in {folder.path} began. Choose another folder with "
                    "--workdir, or restore them. --table shows the results on the former data."
                )
        write_document(path, FORMAT, {"digests": stored | found})


def _digest(config: ConfigDict) -> str:
    return digest(
        [
            (x.name, x.patient, x.duration_s, [(s.onset_s, s.offset_s, s.type) for s in x.seizures])
            for x in open_data(config)
        ]
    )
