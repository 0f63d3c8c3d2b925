"""`results.json`, which is written last and so marks a run as finished."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxsz import migrations
from jaxsz.console import warn
from jaxsz.reports.run import write_report
from jaxsz.storage import read_document, write_document

FORMAT = 1


def is_finished(workdir: Path) -> bool:
    """Whether the run in `workdir` has written everything."""
    return (workdir / "results.json").exists()


def read_results(workdir: Path) -> dict[str, Any]:
    """The results of a finished run."""
    return migrations.results(read_document(workdir / "results.json", FORMAT))


def mend_finished(workdir: Path) -> None:
    """Rewrites a finished run's report if it is missing, and warns if its model is missing."""
    if not (workdir / "report.html").exists():
        write_report(workdir / "report.html", read_results(workdir))
    if not (workdir / "model" / "model.json").exists():
        warn(f"{workdir} has lost its model. To get it back, move results.json away and repeat.")


def finish(workdir: Path, results: Mapping[str, Any]) -> None:
    """Writes the report, and then `results.json`, which marks the run as finished."""
    write_report(workdir / "report.html", {"format": FORMAT, **results})
    write_document(workdir / "results.json", FORMAT, results)
