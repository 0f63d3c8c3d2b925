"""Finding the classes and functions that a setting names as `package.module:Name`."""

import functools
import importlib
import inspect
import os
import re
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxsz.errors import InputError

REQUIRED = inspect.Parameter.empty
"""The default of a keyword argument that has none."""

_PATH = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*:[^\W\d][\w.<>]*")
_HOW_TO_NAME = (
    "Write your own code as package.module:Name, with dots and without .py, as in mine:Mine for "
    "the class Mine in mine.py."
)
_given: dict[str, tuple[Any, Any]] = {}
"""The classes and functions that were passed as objects, as from a notebook, by import path.

An import might not find them. Each is paired with what its module held under that name at the time,
which lets `resolve` notice a redefinition."""


def is_import_path(name: object) -> bool:
    """Whether a setting names the user's code, and not something built in."""
    return isinstance(name, str) and ":" in name


def short_name(name: str) -> str:
    """The last part of an import path, such as `Net` for `package.module:Outer.Net`."""
    return name.rpartition(":")[2].rpartition(".")[2]


def name_of(code: Callable[..., Any]) -> str:
    """The import path of a class or function. `resolve` gives this object until it is redefined."""
    if not (inspect.isclass(code) or inspect.isfunction(code)):
        raise InputError(
            f"{code!r} is neither a class nor a function. Pass the class itself, and set its "
            "keyword arguments as config keys."
        )
    name = f"{code.__module__}:{code.__qualname__}"
    if code.__name__ == "<lambda>":
        raise InputError("A lambda has no name to store in a config. Define it with `def`.")
    _given[name] = code, _defined(name)
    return name


def is_at_hand(name: str) -> bool:
    """Whether this program passed the object to `name_of`, so that `resolve` imports nothing."""
    return name in _given


def resolve(name: str, key: str) -> Any:
    """The class or function that `name` stands for. It may be in the working folder.

    Args:
        name: `package.module:Name`.
        key: The setting that holds it, for messages.

    Raises:
        InputError: It cannot be imported, or cannot be called.
    """
    if name in _given:
        code, defined_then = _given[name]
        defined = _defined(name)
        return code if defined is None or defined is defined_then else defined
    if not _PATH.fullmatch(name):
        raise InputError(f"{key} is {name!r}. {_HOW_TO_NAME}")
    module_name, _, attribute = name.partition(":")
    module = _import(module_name, f"{key} is {name!r}")
    try:
        found = functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        if module_name == "__main__" or "<locals>" in attribute:
            raise InputError(
                f"{key} is {name!r}, which was defined in a notebook, a script or a function. "
                "Define it again in this program, or move it to a module and name that."
            ) from None
        where = getattr(module, "__file__", None) or module_name
        raise InputError(f"{key} is {name!r}, but {where} has no {attribute}.") from None
    if not callable(found):
        raise InputError(f"{key} is {name!r}, which is neither a class nor a function.")
    return found


def keyword_defaults(code: Callable[..., Any], positional: int) -> dict[str, Any]:
    """The parameters after the first `positional` that a config can hold, with their defaults.

    Those are the ones without a default, and with one that JSON can store.
    """
    # `nnx.Module`'s metaclass hides the signature of its classes.
    target, skipped = (
        (code.__init__, 1 + positional) if inspect.isclass(code) else (code, positional)
    )
    # Flax's custom is to take `rngs` last, by keyword.
    parameters = list(inspect.signature(target).parameters.values())
    if later := [each for each in parameters[skipped:] if each.name == "rngs"]:
        parameters.insert(0, parameters.pop(parameters.index(later[0])))
    found = {}
    for parameter in parameters[skipped:]:
        default = parameter.default
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if type(default) is int and parameter.annotation in (float, "float"):
            default = float(default)
        if default is REQUIRED or is_plain(default):
            found[parameter.name] = tuple(default) if isinstance(default, list) else default
    return found


def is_plain(value: object) -> bool:
    """Whether a value is a number, a text, a truth value, None, or a sequence of such."""
    if isinstance(value, tuple | list):
        return all(map(is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def place_of(code: Callable[..., Any]) -> str:
    """Where a function or a class's `__init__` begins, as " at FILE, line N", if that is known."""
    compiled = _compiled(code)
    return f" at {compiled.co_filename}, line {compiled.co_firstlineno}" if compiled else ""


def explain(error: BaseException, what: str, code: Callable[..., Any] | None = None) -> InputError:
    """An error in the user's code as a message, with the deepest line outside any library.

    The file of `code` counts as the user's even if it is installed.
    """
    compiled = code and _compiled(code)
    frames = traceback.extract_tb(error.__traceback__)
    libraries = (f"{Path(__file__).parent}{os.sep}", "<frozen", f"{sys.base_prefix}/lib/python")
    own = [
        frame
        for frame in frames
        if (compiled and frame.filename == compiled.co_filename)
        or not (frame.filename.startswith(libraries) or "-packages" in frame.filename)
    ]
    where = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
    where = where or (place_of(code) if code else "")
    return InputError(f"{what}{where}: {type(error).__name__}: {error}")


def _compiled(code: Callable[..., Any]) -> Any:
    function = inspect.unwrap(code.__init__ if inspect.isclass(code) else code)
    return getattr(function, "__code__", None)


def _defined(name: str) -> Any:
    """What an import path stands for among the modules that are loaded already, if anything."""
    module, _, attribute = name.partition(":")
    found = sys.modules.get(module)
    for part in attribute.split("."):
        found = getattr(found, part, None)
    return found


def _import(module_name: str, subject: str) -> Any:
    # `python -m jaxsz.train` looks in the working folder, and `jaxsz train` should do the same.
    # It comes last, so that a file there cannot take the place of an installed package.
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    importlib.invalidate_caches()
    try:
        return importlib.import_module(module_name)
    except Exception as error:
        lacking = error.name if isinstance(error, ModuleNotFoundError) else None
        if lacking and f"{module_name}.".startswith(f"{lacking}."):
            if module_name.endswith(".py"):
                raise InputError(f"{subject}. {_HOW_TO_NAME}") from None
            raise InputError(
                f"{subject}, but there is no module {lacking}. Install it, run the command in its "
                "folder, or add that folder to PYTHONPATH."
            ) from None
        raise explain(error, f"{subject}, and importing it failed") from error
