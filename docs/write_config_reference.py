"""Writes docs/config.md from the comments in the schema and in the packaged configs.

python docs/write_config_reference.py
"""

import ast
import inspect
import io
import itertools
import re
import tokenize
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxsz.configuration import schema
from jaxsz.configuration.loading import packaged_configs
from jaxsz.configuration.overrides import flatten
from jaxsz.storage import write_text

PAGE = Path(__file__).with_name("config.md")
INTRODUCTION = """\
# Config keys

This page lists every setting of an experiment. Set one with `--config.KEY=VALUE`, and write a list
with commas. `jaxsz train --config NAME --show-config` prints the values that a run would use, since
a packaged config changes many of the defaults below. [Training](training.md) explains how the
settings work together. `python docs/write_config_reference.py` writes this page from the code."""


class Undocumented(Exception):
    """A key has no comment."""


def page() -> str:
    defaults = flatten(schema.base_config())
    meanings = comments(inspect.getsource(schema.base_config))
    parts = [INTRODUCTION]
    in_order = [key for key in dict.fromkeys([*meanings, *defaults]) if key in defaults]
    in_order.sort(key=lambda key: "." in key)
    for section, keys in itertools.groupby(in_order, _section):
        rows = [(key, defaults[key], meanings.get(key, "")) for key in keys]
        parts += [f"## {section}", _table(rows)]
    parts += ["## stages", "Each stage has these keys, as `stages.NAME.KEY`.", _stage_table()]
    parts += ["## Packaged configs", "These add the keys of their own networks."]
    for name, path in packaged_configs().items():
        parts += _packaged(name, path.read_text())
    return "\n\n".join(parts) + "\n"


def comments(source: str) -> dict[str, str]:
    """For each key that the source assigns to, the comment above its line and the one on it."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    found = {t.start[0]: t for t in tokens if t.type == tokenize.COMMENT}
    above = {line for line, token in found.items() if token.line.lstrip().startswith("#")}
    meanings: dict[str, str] = {}
    assignments = [x for x in ast.walk(ast.parse(source)) if isinstance(x, ast.Assign)]
    for node in sorted(assignments, key=lambda node: node.lineno):
        before = itertools.takewhile(above.__contains__, itertools.count(node.lineno - 1, -1))
        lines = [*sorted(before), node.lineno]
        text = " ".join(found[line].string.lstrip("# ") for line in lines if line in found)
        key = ast.unparse(node.targets[0]).removeprefix("config.")
        meanings[key] = meanings.get(key) or text
    return meanings


def _section(key: str) -> str:
    return key.partition(".")[0] if "." in key else "General"


def _stage_table() -> str:
    arguments = inspect.getdoc(schema.stage).partition("Args:\n")[2]
    names_and_texts = re.split(r"^    (\w+): ", arguments, flags=re.M)[1:]
    meanings = dict(zip(names_and_texts[::2], names_and_texts[1::2], strict=True))
    defaults = schema.stage()
    return _table([(key, defaults[key], meaning) for key, meaning in meanings.items()])


def _packaged(name: str, source: str) -> Iterator[str]:
    namespace: dict[str, Any] = {}
    exec(source, namespace)
    values = flatten(namespace["get_config"]())
    yield f"### {name}"
    yield _linked(namespace["__doc__"].strip())
    own = {
        key: meaning
        for key, meaning in comments(source).items()
        if key.startswith(("model.", "features.")) and key != "model.name" and key in values
    }
    if own:
        yield _table([(key, values[key], meaning) for key, meaning in own.items()])


def _linked(text: str) -> str:
    return re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", text)


def _table(rows: list[tuple[str, Any, str]]) -> str:
    lines = ["| Key | Default | Meaning |", "|---|---|---|"]
    for key, value, meaning in rows:
        if not meaning:
            raise Undocumented(f"Give {key} a comment where it gets its default.")
        shown = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
        meaning = _linked(" ".join(meaning.split()))
        meaning = re.sub(r'"([^"]*)"', r"`\1`", meaning).replace("|", r"\|")
        lines.append(f"| `{key}` | {f'`{shown}`' if shown else 'empty'} | {meaning} |")
    return "\n".join(lines)


if __name__ == "__main__":
    write_text(PAGE, page())
