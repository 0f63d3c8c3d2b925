"""The errors that commands report as a message instead of a traceback."""

import difflib
from collections.abc import Iterable, Sequence

_MOST_CHOICES = 30


class InputError(ValueError):
    """A file or setting cannot be used. The message names it, the cause and the remedy."""


class TrainingError(RuntimeError):
    """Training cannot go on, although its input was accepted."""


class Preempted(BaseException):
    """SIGTERM arrived during training, and a checkpoint was saved.

    Like `KeyboardInterrupt`, it is not caught by `except Exception`.
    """


def first_few(reasons: Sequence[str]) -> str:
    """The first three reasons joined by semicolons, with the number of any others."""
    more = f" (and {len(reasons) - 3} more)" if reasons[3:] else ""
    return "; ".join(reasons[:3]) + more


def unknown(what: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a `name` that is not among `choices`, with the likeliest correction."""
    choices = list(choices)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    if not close or len(choices) <= _MOST_CHOICES:
        hint += f" Choose from: {', '.join(choices)}."
    return InputError(f"Unknown {what} {name!r}.{hint}")
