"""The persistent cache of compiled programs."""

import contextlib
import glob
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxsz.console import warn
from jaxsz.storage import cache_home, path_in_environment

_FOLDER, _LEAST_TIME = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.*?)'")


def use_compilation_cache() -> None:
    """Keeps compiled programs below `cache_home()`. Call it before JAX is imported.

    JAX's own `JAX_COMPILATION_CACHE_DIR` and `JAX_ENABLE_COMPILATION_CACHE=0` take precedence.
    With several processes, `agreement.settle_compilation_cache` has the last word.
    """
    if folder := _own_folder(wanted="jax" not in sys.modules):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault(_LEAST_TIME.upper(), "0")
        _mend_damaged_entries(folder)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keeps the programs that are compiled in the block, and then puts JAX's settings back.

    A program that has chosen a folder, turned the cache off or joined other processes is left as
    it is.
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    settings = jax.config.values
    undecided = settings["jax_enable_compilation_cache"] and not settings[_FOLDER]
    folder = _own_folder(wanted=undecided and not jax.distributed.is_initialized())
    if not folder:
        yield
        return
    before = {name: settings[name] for name in (_FOLDER, _LEAST_TIME)}
    least_s = before[_LEAST_TIME] if _LEAST_TIME.upper() in os.environ else 0.0

    def apply(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()  # JAX reads the settings only when it first compiles.

    apply({_FOLDER: str(folder), _LEAST_TIME: least_s})
    try:
        with warnings.catch_warnings():
            _mend_damaged_entries(folder)
            yield
    finally:
        apply(before)


def _mend_damaged_entries(folder: Path) -> None:
    """Deletes a program that JAX warns it cannot read, so that JAX writes it again.

    A full disk or a killed process can cut an entry short, and JAX never replaces one that exists.
    """
    show = warnings.showwarning

    def mend(message: Warning | str, *arguments: Any, **keywords: Any) -> None:
        if not (found := _UNREADABLE.match(str(message))):
            return show(message, *arguments, **keywords)
        for path in folder.glob(f"{glob.escape(found[1])}-*"):
            path.unlink(missing_ok=True)

    warnings.showwarning = mend


def _own_folder(wanted: bool) -> Path | None:
    """The folder, if it is `wanted`, the environment names no other, and it is safe."""
    # Each of these refuses a URL, which is best done before any work.
    folder = cache_home() / "compiled"
    path_in_environment("JAX_COMPILATION_CACHE_DIR")
    if not wanted or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        state = folder.stat()
    except OSError as error:
        warn(f"Compiled programs are not kept, as {folder} cannot be made: {error.strerror}.")
        return None
    # Whoever can write there can run code as this user.
    if state.st_uid != os.getuid() or state.st_mode & 0o022:
        warn(f"Compiled programs are not kept, as others can write to {folder}. Set JAXSZ_CACHE.")
        return None
    return folder
