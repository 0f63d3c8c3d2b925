"""The table over a sweep: as JSON, CSV, a page, and text for the console."""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxsz.console import warn
from jaxsz.errors import InputError
from jaxsz.reports.sweep import format_p, write_report
from jaxsz.scoring.text import format_interval, format_split, format_table
from jaxsz.storage import to_json, write_csv, write_document
from jaxsz.sweeps.comparison import Scores, adjust, against, best_of, nested_score
from jaxsz.sweeps.detectors import csv_columns, format_detectors
from jaxsz.sweeps.folder import SweepFolder
from jaxsz.sweeps.trials import as_text

FORMAT = 1
_TESTS = {
    "paired": ("difference", "low", "high", "t", "p", "p_holm"),
    "mann_whitney": ("u", "p", "p_holm"),
}


def write_table(folder: SweepFolder) -> dict[str, Any]:
    """Writes the table as CSV, HTML and JSON, and returns it.

    It holds the folder's lock, so the last shard to end includes the results of all.
    """
    with folder.locked():
        table = json.loads(to_json({"format": FORMAT, **_tabulate(folder)}))
        _write_csv(folder.path / "table.csv", table)
        write_report(folder.path / "report.html", table)
        write_document(folder.path / "table.json", FORMAT, table)
    if strays := table["not_in_grid"]:
        warn(f"{len(strays)} trial(s) here, such as {strays[0]}, are no longer in the grid.")
    return table


def format_summary(table: Mapping[str, Any]) -> str:
    """Each group's scores, then the count of trials by status, and the failures."""
    rows, parts = {row["name"]: row for row in table["trials"]}, []
    for group in table["groups"]:
        protocol, metric = group["protocol"], group["metric"]
        within = "".join(f", {key}={as_text(value)}" for key, value in group["within"].items())
        header = ["trial", *table["varied"], "validation", metric, "95 % interval", "p"]
        lines = [
            [
                row["name"] + (" *" if row["best"] else ""),
                *(as_text(row["settings"].get(key, "")) for key in table["varied"]),
                row["validation_score"],
                row["metrics"][metric]["value"],
                format_interval(row["metrics"][metric]),
                "" if row["best"] else format_p((row.get("paired") or {}).get("p_holm")),
            ]
            for row in (rows[name] for name in group["trials"])
        ]
        parts.append(
            f"Task {group['task']}, on {'synthetic' if group['synthetic'] else 'real'} data: "
            f"{protocol['scored_on']} scores of {protocol['folds'] * protocol['repeats']} fold(s), "
            f"{format_split(protocol['split'])}{within}\n{format_table(header, lines)}\n"
        )
        if detectors := [rows[name] for name in group["trials"] if rows[name].get("events")]:
            parts.append(f"Their events, pooled over the folds:\n{format_detectors(detectors)}\n")
    if parts:
        parts.append(
            "* marks the best on validation data. p is from a corrected paired t-test against it, "
            "with Holm's adjustment."
        )
    parts.append(count_statuses(table["trials"]))
    by_reason = defaultdict(list)
    for row in table["trials"]:
        if row["status"] == "failed":
            by_reason[row["reason"]].append(row["name"])
    for reason, (name, *others) in by_reason.items():
        parts.append(f"{name}{f' and {len(others)} more' if others else ''} failed: {reason}")
    return "\n".join(parts)


def count_statuses(rows: list[dict[str, Any]]) -> str:
    """As in `5 trial(s): 4 finished, 1 failed.`"""
    counts = Counter(row["status"] for row in rows)
    return f"{len(rows)} trial(s): {', '.join(f'{n} {status}' for status, n in counts.items())}."


def _tabulate(folder: SweepFolder) -> dict[str, Any]:
    sweep, rows = folder.sweep, {}
    groups: dict[str, dict[str, Scores]] = defaultdict(dict)
    for name, trial in sweep.trials.items():
        row = rows[name] = {"name": name, "settings": trial.settings, **folder.state(trial)}
        if row["status"] != "finished":
            continue
        try:
            scores = Scores.read(folder.run_folder(trial))
        except InputError as error:
            row.update(status="failed", reason=str(error))
            continue
        within = {key: trial.settings[key] for key in sweep.compare_within if key in trial.settings}
        groups[to_json({**scores.problem, "within": within})][name] = scores

    described, comparisons = [], {}
    for number, (problem, members) in enumerate(groups.items()):
        group, best = json.loads(problem), best_of(members)
        has_test = group["protocol"]["scored_on"] == "test"
        nested = nested_score(list(members.values())) if has_test else None
        described.append({**group, "trials": list(members), "best": best, "nested_score": nested})
        for name, scores in members.items():
            rows[name].update(
                scores.facts,
                group=number,
                best=name == best,
                validation_score=scores.validation_score,
                metrics=scores.metrics,
                fold_scores=scores.test,
            )
            if has_test and best not in (None, name):
                comparisons[name] = against(scores, members[str(best)])
    adjust(list(comparisons.values()))
    return {
        "sweep": sweep.name,
        "description": sweep.description,
        "version": version("jaxsz"),
        "synthetic": any(group["synthetic"] for group in described),
        "varied": sweep.varied,
        "groups": described,
        "trials": [row | comparisons.get(name, {}) for name, row in rows.items()],
        "not_in_grid": sorted(folder.begun() - set(rows)),
    }


def _write_csv(path: Path, table: Mapping[str, Any]) -> None:
    records = [_record(row, table) for row in table["trials"]]
    fullest_first = sorted(records, key=len, reverse=True)
    header = list(dict.fromkeys(key for record in fullest_first for key in record))
    write_csv(path, header, ([record.get(key) for key in header] for record in records))


def _record(row: Mapping[str, Any], table: Mapping[str, Any]) -> dict[str, Any]:
    record = {"trial": row["name"], "status": row["status"]}
    record |= {key: as_text(row["settings"].get(key, "")) for key in table["varied"]}
    if row["status"] == "finished":
        group = table["groups"][row["group"]]
        record |= {"synthetic": as_text(group["synthetic"]), "group": row["group"]}
        record |= {k: group["protocol"][k] for k in ("split", "folds", "repeats", "scored_on")}
        record |= {"best": as_text(row["best"]), "validation_score": row["validation_score"]}
        for name, metric in row["metrics"].items():
            record[name] = metric["value"]
            record |= {f"{name}_{end}": metric[end] for end in ("low", "high")}
        for test, keys in _TESTS.items():
            record |= {f"{test}_{key}": (row.get(test) or {}).get(key) for key in keys}
        record |= {key: row[key] for key in ("parameters", "windows", "skipped_recordings")}
        record |= csv_columns(row)
    return record | {"reason": row.get("reason")}
