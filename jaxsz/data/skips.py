"""What the signal cache had to leave out of a corpus, as errors and warnings."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from jaxsz.console import warn
from jaxsz.corpora.recording import Corpus, Skipped
from jaxsz.errors import InputError, first_few
from jaxsz.signals.montage import alternatives, recorded_leads

_SHOWN = 5
_TIED = (
    "A saved model keeps its leads, unless it takes any. Give --model one that does, such as "
    "starter, or one that was trained on leads that these recordings have."
)


@dataclass(frozen=True)
class Unusable:
    """Why a recording cannot be prepared."""

    reason: str
    channels: tuple[str, ...] = ()
    """The recording's channels if they cannot supply the montage. Empty for any other fault."""


def all_skipped(corpus: Corpus, unusable: dict[int, Unusable]) -> tuple[Skipped, ...]:
    """The recordings that the corpus's reader skipped, and then the unusable ones."""
    return corpus.skipped + tuple(
        Skipped(corpus[index].name, unusable[index].reason, len(corpus[index].seizures))
        for index in sorted(unusable)
    )


def check_skips(
    corpus: Corpus,
    unusable: dict[int, Unusable],
    leads: Sequence[str],
    strict: bool,
    setting: str,
) -> None:
    """Raises if no recording is usable, or if `strict` and any would be skipped."""
    skipped = all_skipped(corpus, unusable)
    nothing_left = len(unusable) == len(corpus)
    if not nothing_left and not (strict and skipped):
        return
    if not skipped:
        raise InputError(f"{corpus.root} holds no recordings. Name a folder with EEG files.")
    # Prefer a recording that lacks leads as the example, because a setting can mend that.
    for_montage = [index for index, fault in unusable.items() if fault.channels]
    name, reason = skipped[0].name, skipped[0].reason
    if for_montage:
        name, reason = corpus[for_montage[0]].name, unusable[for_montage[0]].reason
    if nothing_left:
        summary = f"No recording in {corpus.root} can be used."
    else:
        summary = f"{_losses(skipped)} would be skipped, which data.strict (or --strict) forbids."
    advice = montage_advice(corpus, unusable, leads, setting)
    raise InputError(f"{summary} {name}: {reason} {advice}".rstrip())


def montage_advice(
    corpus: Corpus, unusable: dict[int, Unusable], leads: Sequence[str], setting: str
) -> str:
    """What would bring back the recordings that lack leads, if there are any.

    `setting` chooses other leads, and is empty for a model that is tied to its own.
    """
    lacking = [fault.channels for fault in unusable.values() if fault.channels]
    some_are_usable = len(unusable) < len(corpus)
    if not lacking or (some_are_usable and not any(map(recorded_leads, lacking))):
        return ""
    # `leads` stands in for the channels of the usable recordings, which supply all of them.
    files = [*lacking, leads] if some_are_usable else lacking
    return alternatives(files, leads, setting) if setting else _TIED


def report_skips(skipped: Sequence[Skipped], warnings: Sequence[str], advice: str) -> None:
    """Warns of the skipped recordings, grouped by reason, and gives the first other warnings."""
    if skipped:
        by_reason = defaultdict(list)
        for skip in skipped:
            by_reason[skip.reason].append(skip.name)
        lines = [
            reason
            if reason.startswith(names[0]) and not names[1:]
            else f"{_and_more(names)}: {reason}"
            for reason, names in by_reason.items()
        ]
        lines = _first(lines, "reason") + ([f"Other leads keep more. {advice}"] if advice else [])
        warn("\n  ".join([f"Skipped {_losses(skipped)}:", *lines]))
    for line in _first(warnings, "warning"):
        warn(line)


def fewer_leads(fewer: Sequence[tuple[str, Sequence[str]]], leads: Sequence[str]) -> str:
    """The warning for recordings, given by name and own leads, that have fewer than `leads`."""
    by_lack = defaultdict(list)
    for name, own in fewer:
        by_lack[", ".join(lead for lead in leads if lead not in own)].append(name)
    lacks = first_few([f"{lack} in {_and_more(names)}" for lack, names in by_lack.items()])
    return (
        f"{counted(len(fewer), 'recording')} {'lack' if fewer[1:] else 'lacks'} some of the "
        f"{len(leads)} leads, so the model reads as few as {min(len(own) for _, own in fewer)}. "
        f"Missing: {lacks}."
    )


def _and_more(names: Sequence[str]) -> str:
    return f"{names[0]} and {len(names) - 1} more" if names[1:] else names[0]


def _first(lines: Sequence[str], noun: str) -> list[str]:
    rest = len(lines) - _SHOWN
    return [*lines[:_SHOWN], *([f"... and {counted(rest, f'more {noun}')}."] if rest > 0 else [])]


def _losses(skipped: Sequence[Skipped]) -> str:
    seizures = sum(skip.seizures for skip in skipped)
    return f"{counted(len(skipped), 'recording')} with {counted(seizures, 'seizure')}"


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in `1 recording` or `2 recordings`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
