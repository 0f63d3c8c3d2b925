"""Where released names are now. Programs that use the old ones keep working through this table.

The package itself uses only the new names. All paths here are below `jaxsz`.
"""

import functools
import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

MODULES = {
    "corpora.annotations": "annotations.event_files",
    "corpora.dropouts": "signals.dropouts",
    "corpora.edf": "signals.edf",
    "corpora.edf_annotations": "signals.edf_annotations",
    "corpora.edf_header": "signals.edf_header",
    "corpora.eeg": "signals.eeg",
    "corpora.electrodes": "signals.electrodes",
    "corpora.epilepsiae_signal": "signals.epilepsiae",
    "corpora.events": "annotations.events",
    "corpora.files": "folders",
    "corpora.labels": "annotations.labels",
    "corpora.montage": "signals.montage",
    "corpora.pipeline": "signals.pipeline",
    "corpora.quality": "signals.quality",
    "corpora.resample": "signals.resample",
    "corpora.seizure_table": "annotations.seizure_table",
    "corpora.seizure_text": "annotations.seizure_text",
    "corpora.source": "signals.source",
    "corpora.tables": "annotations.tables",
    "corpora.text": "annotations.text",
    "features.eigenvalues": "kernels.eigenvalues",
    "features.exact": "kernels.exact",
    "hardware": "kernels.hardware",
    "inference.artefact": "deployment.artefact",
    "inference.onnx": "deployment.onnx",
    "inference.profiling": "deployment.profiling",
    "inference.specs": "configuration.specs",
    "models.backend": "kernels.products",
    "models.bilinear.convolutions": "kernels.convlstm",
    "models.detectors.convolution": "kernels.convolution_1d",
    "models.seizurenet.dense_block": "kernels.dense_block",
    "models.seizurenet.kernels": "models.seizurenet.initial_weights",
    "models.seizurenet.operations": "kernels.convolution_2d",
    "precision": "kernels.precision",
    "training.lanes": "training.fits",
}
"""Old module: the module that importing it gives."""

NAMES = {
    "annotations.seizure_table": {"Moment": "annotations.entries:Moment"},
    "corpora.reader": {"PARTS": "annotations.labels:PARTS"},
    "corpora.recording": {"UNTYPED": "annotations.seizure:UNTYPED"},
    "inference.events": {"write_events": "inference.event_formats:write_events"},
    "inference.files": {"output_stems": "inference.layout:output_stems"},
    "inference.predictor": {"Program": "PreparedFolds"},
    "kernels.convlstm": {"convolve_2d": "kernels.convolution_2d:convolve_unpadded"},
    "kernels.convolution_2d": {
        "average_pool": "kernels.pooling:average_pool",
        "convolve_in_loop": "convolve",
        "max_pool": "kernels.pooling:max_pool",
    },
    "kernels.hardware": {"apart": "unfused"},
    "models.layers": {"hashed_bits": "kernels.hashing:hashed_bits"},
    "scoring.alarms": {"Detector": "SmoothedScores"},
    "training.cluster": {"deferred_sigterm": "training.termination:deferred_sigterm"},
    "training.feed": {"Feed.lessons": "store_teacher_logits"},
    "training.fits": {"Lane": "Fit"},
    "training.progress": {"FoldProgress.best_merit": "best_criterion"},
    "training.stages": {"Outline": "StageNetwork"},
}
"""For each present module, old name: new name, or `module:name` if it is in another module."""

KEYWORDS = {
    "lane": "fit",
    "lanes": "fits",
    "lessons": "teacher_logits",
    "best_merit": "best_criterion",
}
"""Old parameter: new parameter, in the functions of `FUNCTIONS`."""
FUNCTIONS = {
    "training.classical": "fit_folds",
    "training.embedding": "embed",
    "training.feed": "Feed.__init__ Feed.training_batches",
    "training.logs": "Logs.__init__",
    "training.loop": "StageRun.__init__",
    "training.progress": "FoldProgress.__init__ Progress.__init__ Progress.abandon",
    "training.results": "write_results",
    "training.stages": "Teacher.weights Stage.copied Stage.controls",
}


def install() -> None:
    """Makes `import` follow the tables. It imports nothing, and touches only this package."""
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "jaxsz":
            return None
        if module in MODULES:
            return ModuleSpec(name, _Alias(name, MODULES[module]))
        if module in NAMES or module in FUNCTIONS:
            spec = PathFinder.find_spec(name, path)
            if spec and type(spec.loader) is SourceFileLoader:
                spec.loader = _WithOldNames(name, spec.loader.path)
                return spec
        return None


class _Alias(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        sys.modules[self.name] = importlib.import_module(f"jaxsz.{self.path}")


class _WithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        own = self.name.removeprefix("jaxsz.")
        for old, new in NAMES.get(own, {}).items():
            if "." in old:
                setattr(*_owner(module, old), _attribute(new))
        if own in NAMES:
            # Looked up on use, as the new home may be a module that imports this one.
            vars(module)["__getattr__"] = functools.partial(_look_up, own, NAMES[own])
        for name in FUNCTIONS.get(own, "").split():
            owner, last = _owner(module, name)
            setattr(owner, last, _with_old_keywords(getattr(owner, last)))


def _look_up(module: str, names: Mapping[str, str], name: str) -> Any:
    if name not in names:
        raise AttributeError(f"module 'jaxsz.{module}' has no attribute {name!r}")
    home, _, new = names[name].rpartition(":")
    return getattr(importlib.import_module(f"jaxsz.{home or module}"), new)


def _owner(module: ModuleType, dotted: str) -> tuple[Any, str]:
    *path, last = dotted.split(".")
    return functools.reduce(getattr, path, module), last


def _attribute(new: str) -> Any:
    class Forward:
        def __get__(self, instance: object, owner: type) -> Any:
            return getattr(owner if instance is None else instance, new)

        def __set__(self, instance: object, value: object) -> None:
            setattr(instance, new, value)

    return Forward()


def _with_old_keywords(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return function(*arguments, **{KEYWORDS.get(k, k): v for k, v in keywords.items()})

    return call
