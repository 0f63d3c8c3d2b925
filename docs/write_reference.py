"""Writes docs/python.md from the docstrings. Run it after changing a public name or its docstring.

python docs/write_reference.py
"""

import ast
import importlib
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxsz.storage import atomic_open

PAGE = Path(__file__).with_name("python.md")
PACKAGES = ("jaxsz", "jaxsz.features", "jaxsz.scoring")
RETURNED = {
    "jaxsz.signals.eeg": ("Eeg", "LeadReader"),
    "jaxsz.corpora.recording": ("Corpus", "Recording", "Skipped"),
    "jaxsz.annotations.seizure": ("Seizure",),
    "jaxsz.inference.model": ("Model",),
    "jaxsz.inference.stream": ("Stream", "Loss"),
    "jaxsz.scoring.alarms": ("Alarm",),
    "jaxsz.inference.windows": ("ScoredWindows", "Window"),
}
# What the package's own modules use of these objects.
INTERNAL = {"folds", "is_network", "score_blocks", "score_rows", "as_one_fold", "join", "end_for"}
INTERNAL |= {"as_dict", "answered_s"}
INTRODUCTION = """\
# Python reference

Every public name of `jaxsz`, `jaxsz.features` and `jaxsz.scoring`. [Data](data.md#as-arrays) and
[Using a trained model](inference.md#in-python) show them in use. Bad input raises
`jaxsz.InputError`, and progress and warnings go to standard error. `python docs/write_reference.py`
writes this page from the docstrings."""


class Undocumented(Exception):
    """A public name lacks a docstring, or its `Args` are not its arguments."""


def page() -> str:
    parts = [INTRODUCTION]
    for package in map(importlib.import_module, PACKAGES):
        parts += [f"## {package.__name__}", inspect.getdoc(package)]
        for name in sorted(package.__all__, key=lambda name: (name[0].isupper(), name)):
            parts += describe(f"{package.__name__}.{name}", getattr(package, name))
    parts.append("## The objects that they return")
    for module, names in RETURNED.items():
        for name in names:
            parts += describe(name, getattr(importlib.import_module(module), name))
    return "\n\n".join(parts) + "\n"


def describe(name: str, thing: Any) -> Iterator[str]:
    (node,) = ast.parse(textwrap.dedent(inspect.getsource(inspect.unwrap(thing)))).body
    yield f"### {name}"
    if isinstance(node, ast.FunctionDef):
        yield from _function(name, node)
        return
    yield _docstring(name, node)
    methods = [x for x in node.body if isinstance(x, ast.FunctionDef) and _is_public(x.name)]
    properties = [x for x in methods if "property" in map(ast.unparse, x.decorator_list)]
    rows = list(_attributes(node)) + [
        (x.name, ast.unparse(x.returns), _docstring(f"{name}.{x.name}", x)) for x in properties
    ]
    if rows:
        cells = [(f"`{key}`", f"`{kind}`" if kind else "", text) for key, kind, text in rows]
        yield _table(("Attribute", "Type", "Meaning"), cells)
    for method in methods:
        if method not in properties:
            yield f"#### {name}.{method.name}"
            yield from _function(f"{name}.{method.name}", method)


def _function(name: str, node: ast.FunctionDef) -> Iterator[str]:
    node.args.args = [each for each in node.args.args if each.arg not in ("self", "cls")]
    arguments = [each for each in ast.walk(node.args) if isinstance(each, ast.arg)]
    kinds = {x.arg: f"`{ast.unparse(x.annotation)}`" if x.annotation else "" for x in arguments}
    for argument in arguments:
        argument.annotation = None
    result = f" -> {ast.unparse(node.returns)}" if node.returns else ""
    signature = f"{name}({ast.unparse(node.args)}){result}"
    yield f"```text\n{textwrap.fill(signature, 100, subsequent_indent='    ')}\n```"

    text, *rest = re.split(r"^(Args|Returns|Raises):\n", _docstring(name, node), flags=re.M)
    sections = dict(zip(rest[::2], map(textwrap.dedent, rest[1::2]), strict=True))
    documented = _entries(sections.get("Args", ""))
    if odd := kinds.keys() ^ documented.keys():
        raise Undocumented(f"The Args of {name} and its arguments differ in {sorted(odd)}.")
    yield text.strip()
    if kinds:
        rows = [(f"`{key}`", kinds[key], meaning) for key, meaning in documented.items()]
        yield _table(("Argument", "Type", "Meaning"), rows)
    if "Returns" in sections:
        yield f"**Returns:** {sections['Returns'].strip()}"
    for error, cause in _entries(sections.get("Raises", "")).items():
        yield f"**Raises** `{error}`: {cause}"


def _attributes(node: ast.ClassDef) -> Iterator[tuple[str, str, str]]:
    """The fields of a class, and what its constructor assigns with a docstring."""
    constructor = [x.body for x in node.body if getattr(x, "name", "") == "__init__"]
    for body in (node.body, *constructor):
        for statement, after in itertools.pairwise([*body, None]):
            value = getattr(after, "value", None) if isinstance(after, ast.Expr) else None
            text = value.value if isinstance(value, ast.Constant) else ""
            if isinstance(statement, ast.AnnAssign):
                target, kind = statement.target, ast.unparse(statement.annotation)
            elif isinstance(statement, ast.Assign) and text:
                target, kind = statement.targets[0], ""
            else:
                continue
            if _is_public(name := ast.unparse(target).removeprefix("self.")):
                yield name, kind, text


def _is_public(name: str) -> bool:
    return not name.startswith("_") and name not in INTERNAL


def _docstring(name: str, node: Any) -> str:
    if not (text := ast.get_docstring(node)):
        raise Undocumented(f"{name} has no docstring.")
    return text


def _entries(section: str) -> dict[str, str]:
    parts = re.split(r"^\*{0,2}(\w+): ", section, flags=re.M)[1:]
    return {key: " ".join(text.split()) for key, text in zip(parts[::2], parts[1::2], strict=True)}


def _table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *cells])


if __name__ == "__main__":
    content = page()
    with atomic_open(PAGE) as file:
        file.write(content)
