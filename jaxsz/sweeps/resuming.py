"""Matching a sweep's trials to those that have begun in its folder, by their stored settings."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from jaxsz.configuration.overrides import flatten
from jaxsz.console import say
from jaxsz.runs.settings import Settings, with_defaults
from jaxsz.sweeps.trials import Sweep, Trial, trial_name


def resumed(sweep: Sweep, stored: Mapping[str, Settings]) -> Sweep:
    """`sweep`, with the name and the settings of each trial that has begun.

    If a packaged default has changed since, the other trials of that config get its stored value
    too, so that all remain comparable.

    Args:
        stored: The settings of the trials that have begun, by name.
    """
    if not stored:
        return sweep
    wanted = {name: Settings.of(trial.config) for name, trial in sweep.trials.items()}
    matches = _matches(wanted, stored)
    kept = {name: stored[other].kept(wanted[name]) for name, other in matches.items()}
    by_source: dict[str | None, dict[str, Any]] = defaultdict(dict)
    for name, values in kept.items():
        by_source[wanted[name].source] |= values
    if listed := {f"{k}={v}" for values in by_source.values() for k, v in values.items()}:
        say(f"The sweep keeps the settings that it began with: {', '.join(sorted(listed))}.")
    trials: dict[str, Trial] = {}
    for name, trial in sweep.trials.items():
        own, shared = wanted[name], by_source[wanted[name].source]
        values = kept.get(name, {k: shared[k] for k in (shared.keys() & own.values) - own.chosen})
        if values:
            config = with_defaults(trial.config, values)
            shown = {key: value for key, value in flatten(config).items() if key in trial.settings}
            trial = replace(trial, config=config, settings=trial.settings | shown)
        new_name = matches.get(name) or trial_name(trial.config)
        trials.setdefault(new_name, replace(trial, name=new_name))
    return replace(sweep, trials=trials)


def _matches(wanted: Mapping[str, Settings], stored: Mapping[str, Settings]) -> dict[str, str]:
    """The name of the stored trial that each wanted one asks for, if there is one."""
    matches = {name: name for name in wanted if name in stored}
    free = {name: each for name, each in stored.items() if name not in matches}
    # A file may not say which keys the user set. Those that tell the trials apart must have been.
    unsure = [each for each in stored.values() if each.source is None]
    apart = _varied(unsure) | _varied(wanted.values()) if unsure else set()
    for name in [name for name in wanted if name not in matches]:
        for other, settings in free.items():
            if settings.is_asked_by(wanted[name], apart if settings.source is None else ()):
                matches[name] = other
                del free[other]
                break
    return matches


def _varied(trials: Iterable[Settings]) -> set[str]:
    """The keys in which some trials of the same model differ."""
    first: dict[str, dict[str, Any]] = {}
    varied = set()
    for values in (each.values for each in trials):
        other = first.setdefault(values["model.name"], values)
        varied |= {key for key in values.keys() | other if values.get(key) != other.get(key)}
    return varied
