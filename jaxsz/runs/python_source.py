"""Digests of Python source and bytecode that ignore comments, docstrings, layout and file names."""

import ast
import dis
import functools
import hashlib
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any


def digest(value: object) -> str:
    """Sixteen digits of the SHA-256 of bytes, or of a value whose `repr` is stable."""
    data = value if isinstance(value, bytes) else repr(value).encode(errors="backslashreplace")
    return hashlib.sha256(data).hexdigest()[:16]


class PythonSource:
    """The text of a module, a script or a notebook's cell."""

    def __init__(self, text: str) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text)
                compiled = list(nested_code(compile(text, "<source>", "exec", dont_inherit=True)))
        except (SyntaxError, ValueError):
            tree, compiled = ast.Module([ast.Expr(ast.Constant(text.encode()))], []), []
        by_line: dict[int, list[Any]] = {}
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda):
                first = min(x.lineno for x in [node, *getattr(node, "decorator_list", ())])
                by_line.setdefault(first, []).append(_syntax(node))
        self._functions = {
            (code.co_qualname, bytecode_digest(code)): digest(by_line[code.co_firstlineno])
            for code in compiled
            if code.co_firstlineno in by_line
        }
        tree.body = [part for node in tree.body for part in _on_import(node)]
        self.digest = digest(_syntax(tree))
        """The digest of what an import runs, which leaves out `if __name__ == "__main__"`."""
        self.imports = list(_imports(tree))
        """Each imported module, with any leading dots, and the names taken from it."""

    def function_digest(self, code: CodeType) -> str | None:
        """The digest of the source of a function, or None if this text does not compile to it."""
        return self._functions.get((code.co_qualname, bytecode_digest(code)))


parsed = functools.lru_cache(maxsize=256)(PythonSource)


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """`code`, and that of the functions, classes and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def bytecode_digest(code: CodeType) -> str:
    """A digest of compiled code that is the same in every process of one version of Python."""
    steps = [(step.opname, _constant(step.argval)) for step in dis.get_instructions(code)]
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    return digest([steps, counts, code.co_varnames, code.co_exceptiontable])


def _constant(value: object) -> object:
    if isinstance(value, CodeType):
        return bytecode_digest(value)
    # The order of a set of texts differs between processes.
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)


def _syntax(node: Any) -> Any:
    """As `ast.dump`, but without empty fields, which each version of Python has more of."""
    if isinstance(node, list):
        return [_syntax(item) for item in node if not _is_text(item)]
    if not isinstance(node, ast.AST):
        return node
    fields = [(name, _syntax(value)) for name, value in ast.iter_fields(node)]
    return [type(node).__name__, [field for field in fields if field[1] not in (None, [])]]


def _is_text(node: object) -> bool:
    value = node.value if isinstance(node, ast.Expr) else None
    return isinstance(value, ast.Constant) and isinstance(value.value, str)


def _on_import(node: ast.stmt) -> list[ast.stmt]:
    if isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'":
        return node.orelse
    return [node]


def _imports(tree: ast.Module) -> Iterator[tuple[str, tuple[str, ...]]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, ()) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or ""), tuple(x.name for x in node.names)
