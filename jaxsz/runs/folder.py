"""A run: its folder, the lock on it, and the config and provenance that belong to it."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from ml_collections import ConfigDict

from jaxsz.configuration.checks import check_complete, check_config
from jaxsz.configuration.extensions import add_keywords
from jaxsz.configuration.loading import check_paths
from jaxsz.console import say
from jaxsz.errors import InputError, first_few
from jaxsz.runs.provenance import Provenance
from jaxsz.runs.results import is_finished
from jaxsz.runs.settings import FILE, FOLDS_AT_ONCE, PLACES, Settings, with_defaults, write_settings
from jaxsz.storage import lock, make_folder, removing_empty_folders

_ELSEWHERE = "Choose another folder with --workdir."
_OUTPUTS = (
    "results.json",
    "report.html",
    "predictions.csv",
    "split.json",
    "model",
    "checkpoints",
    "tensorboard",
)


@dataclass(frozen=True)
class Run:
    """A folder that is free or holds the run of this config. Make one with `Run.open`."""

    folder: Path
    config: ConfigDict
    """If the run has begun, it holds the stored values in the place of the packaged ones."""
    provenance: Provenance
    """The software of this process, noted before the user's code has run."""
    has_begun: bool

    @classmethod
    def open(cls, folder: Path, config: ConfigDict) -> "Run":
        """Checks a config, and that `folder` is free or holds its run. Writes nothing.

        Raises:
            InputError: A setting is wrong, or the folder holds other files, or a run of other
                settings or code.
        """
        check_complete(config)
        add_keywords(config, {})
        check_paths(config)
        stored = _settings_in(folder, config)
        if stored and (kept := stored.kept(Settings.of(config))):
            listed = ", ".join(f"{key}={value}" for key, value in kept.items())
            say(f"The run in {folder} keeps the settings that it began with: {listed}.")
            config = with_defaults(config, kept)
        if stored and not config[FOLDS_AT_ONCE]:
            config = with_defaults(config, {FOLDS_AT_ONCE: stored.values[FOLDS_AT_ONCE]})
        check_config(config)
        provenance = Provenance(config)
        if stored:
            provenance.check_own_code(folder)
        return cls(folder, config, provenance, stored is not None)

    @property
    def is_finished(self) -> bool:
        return is_finished(self.folder)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Creates the folder and holds its lock, which the system releases if the process dies.

        If nothing is written meanwhile, any folders made here are removed.
        """
        with removing_empty_folders():
            make_folder(self.folder, _ELSEWHERE)
            with lock(self.folder / ".lock", wait=False) as held:
                if not held:
                    raise InputError(
                        f"{self.folder} is in use by another process. Wait for it to end. "
                        f"{_ELSEWHERE}"
                    )
                yield

    def claim(self, data: str, weights: Mapping[str, str]) -> None:
        """Records a new run, or checks a resumed one against its record. Needs the lock.

        Args:
            data: A digest of all the windows that the run learns from or is tested on.
            weights: A digest of what it takes from each saved run, by the key that names that run.
        """
        # Another command may have begun a run here before this one had the lock.
        if not (stored := _settings_in(self.folder, self.config)):
            self.provenance.record_start(self.folder)
            write_settings(self.folder, self.config, data, weights)
            return
        if stored.data_digest != data:
            raise InputError(
                "The recordings or annotations are others, or have changed since the run in "
                f"{self.folder} began, so it cannot be resumed. {_ELSEWHERE}"
            )
        for key, taken in weights.items():
            if stored.weight_digests.get(key, taken) != taken:
                raise InputError(
                    f"{key}={self.config[key]} gives other weights than when the run in "
                    f"{self.folder} began, so it cannot be resumed. Restore them, or choose "
                    "another --workdir."
                )
        self.provenance.record_resumption(self.folder, self.is_finished)


def _settings_in(folder: Path, config: ConfigDict) -> Settings | None:
    """The settings of the run in `folder`, or None if it is free. Raises unless they fit."""
    try:
        present = [name for name in (FILE, *_OUTPUTS) if (folder / name).exists()]
        stored = Settings.read(folder) if FILE in present else None
    except OSError as error:
        raise InputError(f"Cannot look into {folder}: {error.strerror}. {_ELSEWHERE}") from None
    except InputError as error:
        raise InputError(f"{error} {_ELSEWHERE}") from None
    if not stored:
        if present:
            raise InputError(f"{folder} holds {present[0]}, but no {FILE}. {_ELSEWHERE}")
        return None
    differences = stored.differences(Settings.of(config))
    if changed := [text for key, text in differences.items() if key not in PLACES]:
        raise InputError(
            f"{folder} holds the run of another config: {first_few(changed)}. {_ELSEWHERE}"
        )
    return stored
