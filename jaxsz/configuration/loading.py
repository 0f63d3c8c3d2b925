"""Finding and running config files."""

import inspect
import runpy
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jaxsz.configuration.checks import check_complete, check_config
from jaxsz.configuration.choices import apply_demo, as_packaged, tracked
from jaxsz.configuration.extensions import OPEN_SECTIONS, add_keywords, as_names
from jaxsz.configuration.overrides import apply_overrides, corpus_roots, flatten
from jaxsz.configuration.schema import usual_settings
from jaxsz.console import warn
from jaxsz.errors import InputError, unknown
from jaxsz.storage import cache_home, refuse_url, user_path

_PATHS = (
    "data.table",
    "data.unlabelled",
    "data.cache",
    "cv.load_split",
    "distill.teacher",
    "train.init_from",
)


def load_config(
    source: str | Path, overrides: Mapping[str, Any] | None = None, *, demo: bool = True
) -> ConfigDict:
    """Loads and checks a config, as `jaxsz train --config` does.

    Args:
        source: `FILE[:VARIANT]`, where the file is a path or the name of a packaged config.
        overrides: Values by dotted key, as in `{"cv.folds": 5}`. Text is read as on the command
            line. A key that names your own code also takes the class or function itself.
        demo: Whether the file's short `demo` settings apply when `data.root` is not set, except
            where overridden. The result's `demo` lists those that did. `run_experiment` takes
            them back when it is given a corpus.

    Returns:
        A locked `ml_collections.ConfigDict`. Its keys can be assigned to, but none can be added.

    Raises:
        InputError: The file cannot be run, a key is unknown, or a value is wrong.
    """
    if not isinstance(overrides, Mapping | None):
        raise InputError(f"overrides is {overrides!r:.60}. Give a dict, as in {{'cv.folds': 5}}.")
    overrides = as_names(overrides or {})
    config = tracked(read_config(source))
    check_complete(config)
    config.lock()
    add_keywords(config, overrides)
    apply_overrides(config, overrides)
    entries = config.demo if demo and not config.data.root else ()
    idle = tuple(f"stages.{name}." for name in config.stages if name not in config.train.stages)
    entries = [x for x in entries if x.partition("=")[0] not in overrides]
    apply_demo(config, tuple(entry for entry in entries if not entry.startswith(idle)))
    _refuse_urls(config)
    paths = {key: value for key, value in flatten(config).items() if key in _PATHS and value}
    if config.train.init_from == "starter":  # The bundled model, wherever jaxsz is installed.
        del paths["train.init_from"]
    apply_overrides(config, {k: str(user_path(v).resolve()) for k, v in paths.items()})
    config.data.root = corpus_roots(config.data.root)
    check_config(config)
    if unused := [key for key in overrides if key.startswith(idle)]:
        stages = ", ".join(config.train.stages)
        warn(f"With train.stages of {stages}, {config.model.name!r} ignores {', '.join(unused)}.")
    return config


def check_paths(config: ConfigDict) -> None:
    """Raises if a run would take a URL for a path, as it may after an assignment in Python."""
    _refuse_urls(config)
    if not (config.data.cache and config.data.root):
        cache_home()


def read_config(source: str | Path) -> ConfigDict:
    """What `get_config` of `FILE[:VARIANT]` returns. Use it to build one config on another."""
    path, config = run_file(source)
    _check_keys(config, path)
    if not _is_packaged(path):
        return config
    return as_packaged(config, ":".join(filter(None, [path.stem, split_source(source)[1]])))


def run_file(source: str | Path, folder: str = "configs") -> tuple[Path, ConfigDict]:
    """Finds `FILE[:VARIANT]`, on disk or in a packaged `folder`, and calls its `get_config`."""
    name, variant = split_source(source)
    path = _find(name, folder)
    try:
        get_config = runpy.run_path(str(path)).get("get_config")
        if get_config is None:
            raise InputError(f"{path} defines no get_config(). See {folder}/ for examples.")
        if variant and not inspect.signature(get_config).parameters:
            raise InputError(f"{path} has no variants. Leave out ':{variant}'.")
        config = get_config(variant) if variant else get_config()
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        where = f"{path}{lines[-1] if lines else ''}"
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error
    if not isinstance(config, ConfigDict):
        raise InputError(f"get_config() in {path} must return an ml_collections.ConfigDict.")
    return path, config


def split_source(source: str | Path) -> tuple[str, str]:
    """The file and the variant of `FILE[:VARIANT]`."""
    name, colon, variant = str(source).rpartition(":")
    if not colon or Path(source).is_file() or "/" in variant:
        return str(source), ""
    return name, variant


def packaged_configs(folder: str = "configs") -> dict[str, Path]:
    """The configs that come with jaxsz: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    root = package if (package / "configs").is_dir() else package.parent
    return {path.stem: path for path in sorted((root / folder).glob("*.py"))}


def _refuse_urls(config: ConfigDict) -> None:
    flat = flatten(config)
    for key in ("data.root", *_PATHS):
        for path in flat[key] if isinstance(flat[key], list | tuple) else [flat[key]]:
            try:
                refuse_url(str(path))
            except InputError as error:
                raise InputError(f"{key}: {error}") from None


def _is_packaged(path: Path) -> bool:
    return path.resolve() in (packaged.resolve() for packaged in packaged_configs().values())


def _find(name: str, folder: str) -> Path:
    path, packaged = user_path(name), packaged_configs(folder)
    if name not in packaged and path.is_file():
        return path
    if str(path.parent) in (".", folder) and path.suffix in ("", ".py") and path.stem in packaged:
        return packaged[path.stem]
    raise InputError(
        f"There is no config file {name}. Give a path, or one of: {', '.join(packaged)}."
    )


def _check_keys(config: ConfigDict, path: Path) -> None:
    if "trials" in config:
        raise InputError(f"{path} is a sweep. Run it with `jaxsz sweep`.")
    known = usual_settings()
    for key in flatten(config):
        if key not in known and not key.startswith(OPEN_SECTIONS):
            raise InputError(f"{path}: {unknown('config key', key, known)}")
