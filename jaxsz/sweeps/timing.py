"""`latency.json`: the time that a finished trial's model takes for one window."""

from pathlib import Path
from typing import Any

from jaxsz.deployment.profiling import profile
from jaxsz.inference.model import load_model
from jaxsz.storage import read_document, write_document

FORMAT = 1
_NAME = "latency.json"


def measure_latency(run: Path) -> None:
    """Times the run's first fold on the device that scores it, unless that has been done."""
    if (run / _NAME).exists():
        return
    model = load_model(run, 0, trust_code=True)  # The sweep itself has just run that code.
    grid = model.card.windowing
    row = profile(model)
    about = {"step_s": grid.step_s, "device": row.get("device", "cpu")}
    write_document(run / _NAME, FORMAT, {key: row[key] for key in ("p50_ms", "p99_ms")} | about)


def read_latency(run: Path) -> dict[str, Any] | None:
    """What `measure_latency` found, if it has run."""
    return read_document(run / _NAME, FORMAT) if (run / _NAME).exists() else None
