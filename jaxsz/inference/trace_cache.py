"""A cache of traced programs on disk, so that only the first command has to trace a network.

JAX's own cache looks a program up by its traced form, so it saves compiling but not tracing. This
cache must know, without tracing, that the result would be the same. Each entry therefore holds a
digest of everything that tracing can read, and is rebuilt if the digest differs.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import platform
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from jaxsz.storage import atomic_open

_PACKAGE = Path(__file__).parents[1]
_VERSIONED = ("jax", "jaxlib", "ml_dtypes", "numpy", "scipy")
_BY_FILES = ("jax", "flax")
"""Packages that are compared by their files' sizes and times, which needs no import."""
_VARIABLES = ("JAX", "XLA", "FLAX", "LIBTPU")
_CPU_FIELDS = ("model name", "flags", "cache size", "CPU part", "Features")

_source: ContextVar[bytes | None] = ContextVar("source", default=None)
"""The digest of the code from before the networks were imported."""


@contextlib.contextmanager
def keeping_traces() -> Iterator[None]:
    """Turns the cache on for a block that imports JAX itself and runs none of the user's code.

    It stays off in a program that has imported JAX already, since that may have changed a layer.
    """
    token = _source.set(None if "jax" in sys.modules else _code_digest())
    try:
        yield
    finally:
        _source.reset(token)


def is_keeping() -> bool:
    """Whether `kept` can keep anything."""
    return _folder() is not None


def kept(description: object, make: Callable[[], bytes]) -> bytes:
    """`make()`, or what it gave in an earlier command.

    The `repr` of `description` must hold all that `make` depends on, apart from the code, the
    settings of JAX and the machine. A file that cannot be read or written only costs time.
    """
    folder, source = _folder(), _source.get()
    if folder is None:
        return make()
    # An upgrade replaces an entry, while other installations and machines have their own.
    identity = repr((description, str(_PACKAGE), sys.prefix, _machine()))
    path = folder / f"traced-{_digest(identity.encode()).hex()}"
    key = repr((identity, source, _settings())).encode()
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        seal, content = stored[:32], stored[32:]
        if seal == _digest(key, content):
            return content
    content = make()
    # After an edit or an upgrade, it is unknown which state of the code was imported.
    if _code_digest() == source:
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with atomic_open(path, binary=True) as file:
                file.write(_digest(key, content) + content)
    return content


def _folder() -> Path | None:
    """The folder of JAX's own cache, which the user trusts already. None if this cache is off."""
    if _source.get() is None:
        return None
    import jax

    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(folder) if folder and jax.default_device.value is None else None


def _code_digest() -> bytes | None:
    """A digest of the package's files and the libraries' files. None if one cannot be read."""
    specs = [find_spec(name) for name in _BY_FILES]
    folders = [
        folder for spec in specs for folder in getattr(spec, "submodule_search_locations", ())
    ]
    parts = []
    try:
        for path in _files(str(_PACKAGE)):
            parts += [os.fsencode(path), Path(path).read_bytes()]
        for path in itertools.chain(*map(_files, folders)):
            state = os.stat(path)  # noqa: PTH116
            parts.append(repr((path, state.st_size, state.st_mtime_ns)).encode())
    except OSError:
        return None
    return _digest(*parts)


def _settings() -> list[object]:
    import jax

    variables = [pair for pair in os.environ.items() if pair[0].startswith(_VARIABLES)]
    versions = [sys.version, jax.devices()[0].client.platform_version]
    versions += [import_module(name).__version__ for name in _VERSIONED]
    settings = jax.config.values
    return [[(name, settings[name]) for name in _setting_names()], sorted(variables), versions]


@functools.cache
def _setting_names() -> list[str]:
    """The settings that JAX starts with. Those that tracing adds by its imports are left out."""
    import jax

    return sorted(jax.config.values)


def _machine() -> list[object]:
    """The facts about the machine that can decide which form of a layer is traced."""
    import jax

    from jaxsz.data.cache import usable_cores
    from jaxsz.kernels.hardware import tuned_for_cpu

    processor = []
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as file:
        for line in file:
            if not line.strip():  # The next core's lines follow.
                break
            processor += [line] if line.startswith(_CPU_FIELDS) else []
    devices = [(device.platform, device.device_kind) for device in jax.local_devices()]
    return [platform.machine(), processor, usable_cores(), devices, tuned_for_cpu()]


def _files(folder: str) -> Iterator[str]:
    """The files below a folder, as strings, because making `Path` objects would take longer."""
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = sorted(set(folders) - {"__pycache__"})
        yield from (f"{parent}{os.sep}{name}" for name in sorted(names))


def _digest(*parts: bytes) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8))
        digest.update(part)
    return digest.digest()
