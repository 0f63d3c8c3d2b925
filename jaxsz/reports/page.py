"""Filling a template and writing it as one file that needs nothing else."""

import functools
from pathlib import Path
from typing import Any

import jinja2

from jaxsz.scoring.text import format_interval, format_number
from jaxsz.storage import write_text


def write_page(path: Path, template: str, **values: Any) -> None:
    """Writes the page atomically. All values are escaped."""
    write_text(path, _environment().get_template(template).render(**values))


def clock(seconds: float, decimals: int = 0) -> str:
    """Hours, minutes and seconds, as in `26:03:07`."""
    minutes, rest = divmod(round(seconds, decimals), 60)
    width = 3 + decimals if decimals else 2
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:0{width}.{decimals}f}"


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxsz.reports"),
        autoescape=True,
        finalize=lambda value: "n/a" if value is None else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=lambda value: format_number(None if jinja2.is_undefined(value) else value),
        interval=format_interval,
        clock=clock,
    )
    return environment
