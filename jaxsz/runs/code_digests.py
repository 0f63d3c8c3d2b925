"""Digests of the user's own code, which change when it does and are the same in every process.

A module counts whole, with those of the user's modules that it imports. A script or a notebook also
holds the code that runs the experiment, so there only the named definitions count, with the global
names that they use. Comments, docstrings and layout never count.
"""

import argparse
import dataclasses
import functools
import importlib.machinery
import importlib.util
import inspect
import linecache
import site
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jaxsz.console import warn
from jaxsz.runs.python_source import digest, parsed

NO_SOURCE = "no source"
"""Begins the digest of code that was typed at a prompt. It only ever matches the same object."""
_PROCESS = uuid.uuid4().hex
# These get no digest, even if installed from a checkout. Their versions are recorded instead.
_LIBRARIES = ("jaxsz", "jax", "jaxlib", "flax", "optax", "numpy", "scipy")
_SCALARS = (type(None), bool, int, float, complex, str, bytes, range, slice, PurePath, np.dtype)
_NAMESPACES = (types.SimpleNamespace, argparse.Namespace)
# Attributes that Python and Flax give a class.
_INJECTED = ("__", "_abc_", "_pytree_", "_object_")

_imported: dict[str, tuple[object, str]] = {}
"""For each module's file, the import that was first seen and the text that the file had then."""


class CodeDigests:
    """The digests of some classes and functions, and of all the user's code that they use."""

    def __init__(self, named: Mapping[str, Any]) -> None:
        """`named` holds the objects by their import paths."""
        self.digests: dict[str, str] = {}
        """The digests, each under a module's name, or under `module:name` for one definition."""
        self.files: set[Path] = set()
        self.lacks_source = False
        """Whether Python has no source for one of the functions, as for a generated one."""
        self._functions_read = 0
        self._packages = {name.partition(":")[0].partition(".")[0] for name in named}
        self._open: set[int] = set()
        for name, code in named.items():
            self._add_module(module := name.partition(":")[0])
            read, description = self._functions_read, self._describe(code)
            # Code from a script, a notebook or inside a function is in no module's digest.
            if module == "__main__" or "<" in name or not _find(module):
                self.digests.setdefault(name, digest(description))
                if self.lacks_source and self._functions_read == read:
                    self.digests[name] = f"{NO_SOURCE} {digest([_PROCESS, id(code)])}"

    def _add_module(self, name: str) -> None:
        if name in self.digests or not (spec := self._own_spec(name)) or not spec.origin:
            return
        path = Path(spec.origin)
        self.files.add(path)
        if path.suffix != ".py":
            self.digests[name] = digest(path.read_bytes())
            return
        source = parsed(_text_as_imported(path, sys.modules.get(name)))
        self.digests[name] = digest([source.digest, []])  # The form that runs have stored.
        for target, members in source.imports:
            try:
                self._add_import(importlib.util.resolve_name(target, spec.parent), members)
            except ImportError:  # A relative import outside a package, which never ran.
                continue

    def _add_import(self, module: str, members: Iterable[str]) -> None:
        submodules = [f"{module}.{member}" for member in members]
        if not submodules:  # `import a.b` gives access to `a` too.
            self._add_module(module.partition(".")[0])
        if not submodules or not all(map(self._own_spec, submodules)):
            self._add_module(module)
        for name in submodules:
            self._add_module(name)

    def _own_spec(self, name: str) -> importlib.machinery.ModuleSpec | None:
        """Where one of the user's modules is, found without importing it. None for a library's."""
        top = name.partition(".")[0]
        if top in (*_LIBRARIES, "__main__", "") or not (spec := _find(name)):
            return None
        places = [spec.origin] if spec.has_location else list(spec.submodule_search_locations or ())
        if not places or not Path(str(places[0])).exists():
            return None
        installed = any(
            Path(str(places[0])).resolve().is_relative_to(x) for x in _install_folders()
        )
        return None if installed and top not in self._packages else spec

    def _describe(self, value: Any) -> Any:
        """A value as nested lists of text, without addresses. Adds the code that it refers to."""
        if isinstance(value, _SCALARS):
            return repr(value)
        if id(value) in self._open:
            return "itself"
        self._open.add(id(value))
        try:
            return self._describe_object(value)
        finally:
            self._open.remove(id(value))

    def _describe_object(self, value: Any) -> Any:
        if inspect.ismodule(value):
            self._add_module(value.__name__)
            return value.__name__
        if inspect.isclass(value) or inspect.isfunction(value):
            return self._describe_definition(value)
        if isinstance(value, set | frozenset):
            return sorted(repr(self._describe(item)) for item in value)
        if isinstance(value, dict | ConfigDict):
            return [self._describe(item) for item in value.items()]
        if isinstance(value, tuple | list):
            return [self._describe(item) for item in value]
        if isinstance(value, functools.partial):
            return self._describe([value.func, value.args, value.keywords])
        if isinstance(value, property):
            return self._describe([value.fget, value.fset])
        if isinstance(value, functools.cached_property):
            return self._describe(value.func)
        if inspect.ismethod(value):
            return self._describe([value.__func__, value.__self__])
        if hasattr(value, "__wrapped__"):  # By `jax.jit`, `jax.custom_vjp` or `staticmethod`.
            rules = [getattr(value, name, None) for name in ("fwd", "bwd", "jvp")]
            return self._describe([value.__wrapped__, *rules])
        if hasattr(value, "__array__") and hasattr(value, "shape"):
            return _describe_array(value)
        kind = type(value)
        plain = isinstance(value, _NAMESPACES) or dataclasses.is_dataclass(value)
        own = plain or kind.__module__ == "__main__" or self._own_spec(kind.__module__)
        return [self._describe(kind), self._describe(getattr(value, "__dict__", 0) if own else 0)]

    def _describe_definition(self, code: Any) -> Any:
        # `functools.wraps` gives a wrapper the name of another module than its own.
        module = code.__globals__.get("__name__") if inspect.isfunction(code) else code.__module__
        module = module or "__main__"
        name = f"{module}:{code.__qualname__}"
        in_file = self._own_spec(module)
        if not in_file and module != "__main__" and getattr(sys.modules.get(module), "__spec__", 0):
            # A library's. Its closure holds arguments, as in `initializers.normal(0.02)`.
            held = [x for x in _closure(code) if isinstance(x, int | float | tuple)]
            return [code.__name__, self._describe([held, getattr(code, "__wrapped__", None)])]
        if in_file and "<locals>" not in name:
            self._add_module(module)
            return [name, self._describe(getattr(code, "__wrapped__", None))]
        parts = self._class_parts(code) if inspect.isclass(code) else self._function_parts(code)
        if "<locals>" in name:
            self._add_module(module)
        if ("." not in code.__qualname__ and "<" not in name) or inspect.isclass(code):
            self.digests.setdefault(name, digest(parts))
        return [name, digest(parts)]

    def _class_parts(self, kind: type) -> Any:
        members = {
            name: member
            for name, member in vars(kind).items()
            if not name.startswith(_INJECTED)
            or (inspect.isfunction(member) and member.__module__ == kind.__module__)
        }
        return self._describe([kind.__bases__, sorted(members.items())])

    def _function_parts(self, function: types.FunctionType) -> Any:
        code, scope = function.__code__, function.__globals__
        if (file := Path(code.co_filename)).is_file():
            self.files.add(file)
        held = [function.__defaults__, function.__kwdefaults__, list(_closure(function))]
        text = "".join(linecache.getlines(code.co_filename))
        if not (source := parsed(text).function_at(code.co_firstlineno)):
            self.lacks_source = True
            return self._describe(held)
        self._functions_read += 1
        for module, members in source.imports:
            self._add_import(module, members)
        used = {name: scope[name] for name in source.global_names if name in scope}
        return [source.digest, self._describe([held, used])]


def _closure(code: Any) -> Iterator[Any]:
    for cell in getattr(code, "__closure__", None) or ():
        try:
            yield cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue


def _describe_array(value: Any) -> Any:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):  # As for JAX's random keys.
        return repr(value)
    content = repr(array.tolist()) if array.dtype.hasobject else array.tobytes()
    return [str(array.dtype), array.shape, digest(content)]


def _find(name: str) -> importlib.machinery.ModuleSpec | None:
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    parent = name.rpartition(".")[0]
    if not parent:
        return importlib.util.find_spec(name)
    package = _find(parent)
    if not package or not package.submodule_search_locations:
        return None
    # By its last name, since a namespace package would look for its parent among the imported.
    folders = list(package.submodule_search_locations)
    spec = importlib.machinery.PathFinder.find_spec(name.rpartition(".")[2], folders)
    if spec:
        spec.name = name
    return spec


@functools.cache
def _install_folders() -> tuple[Path, ...]:
    paths = sysconfig.get_paths()
    folders = [paths[key] for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    folders += [path for path in sys.path if path.endswith(("site-packages", "dist-packages"))]
    return tuple(Path(folder).resolve() for folder in folders)


def _text_as_imported(path: Path, module: types.ModuleType | None) -> str:
    """The file's text, or the text that it had if it was edited and not imported again."""
    text = importlib.util.decode_source(path.read_bytes())
    if module is None:
        return text
    spec, former = _imported.get(str(path), (None, text))
    if spec is not module.__spec__:
        _imported[str(path)] = module.__spec__, text
        return text
    if parsed(former).digest != parsed(text).digest:
        warn(
            f"{path} has changed since this program imported it, and the former code is what "
            "runs. To use the new code, restart the program or reload the module."
        )
    return former
