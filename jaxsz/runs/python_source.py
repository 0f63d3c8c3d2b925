"""Digests of Python source that ignore comments, docstrings, layout and file names."""

import ast
import functools
import hashlib
import symtable
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple


def digest(value: object) -> str:
    """Sixteen digits of the SHA-256 of bytes, or of a value whose `repr` is stable."""
    data = value if isinstance(value, bytes) else repr(value).encode(errors="backslashreplace")
    return hashlib.sha256(data).hexdigest()[:16]


class Function(NamedTuple):
    """The functions that begin on one line, which are nearly always just one."""

    digest: str
    global_names: list[str]
    imports: list[tuple[str, tuple[str, ...]]]


class PythonSource:
    """The text of a module, a script or a notebook's cell.

    Attributes:
        digest: Of what an import runs, which leaves out `if __name__ == "__main__"`.
        imports: Each imported module, with any leading dots, and the names taken from it.
    """

    def __init__(self, text: str) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                tree, scope = ast.parse(text), symtable.symtable(text, "<source>", "exec")
        except (SyntaxError, ValueError):
            tree, scope = ast.Module([ast.Expr(ast.Constant(text.encode()))], []), None
        self._scopes = list(_nested(scope))[1:] if scope else []
        self._by_line: dict[int, list[Any]] = {}
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda):
                first = min(x.lineno for x in [node, *getattr(node, "decorator_list", ())])
                self._by_line.setdefault(first, []).append(node)
        tree.body = [part for node in tree.body for part in _on_import(node)]
        self.digest, self.imports = digest(_syntax(tree)), list(_imports(tree))

    def function_at(self, line: int) -> Function | None:
        """What begins on a line, counting a function's decorators."""
        if not (nodes := self._by_line.get(line)):
            return None
        own = {(getattr(node, "name", "lambda"), node.lineno) for node in nodes}
        scopes = [x for x in self._scopes if (x.get_name(), x.get_lineno()) in own]
        symbols = [x for scope in scopes for inner in _nested(scope) for x in inner.get_symbols()]
        names = {x.get_name() for x in symbols if x.is_global() and x.is_referenced()}
        imports = [each for node in nodes for each in _imports(node)]
        return Function(digest(_syntax(nodes)), sorted(names), imports)


parsed = functools.lru_cache(maxsize=256)(PythonSource)


def _nested(scope: symtable.SymbolTable) -> Iterator[symtable.SymbolTable]:
    yield scope
    for child in scope.get_children():
        yield from _nested(child)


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


def _imports(tree: ast.AST) -> Iterator[tuple[str, tuple[str, ...]]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, ()) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or ""), tuple(x.name for x in node.names)
