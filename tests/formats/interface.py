"""Lists a release's public names with their parameters, for all later releases to keep.

PYTHONPATH=RELEASE python tests/formats/interface.py > tests/formats/interface-2.txt
"""

import ast
import importlib.util
from pathlib import Path


def names(body, prefix):
    for node in body:
        if isinstance(node, ast.FunctionDef) and (node.name[0] != "_" or node.name == "__init__"):
            given = [each.arg for each in node.args.args if each.arg not in ("self", "cls")]
            keywords = ["*", *(each.arg for each in node.args.kwonlyargs)]
            listed = given + (keywords if keywords[1:] else [])
            yield f"{prefix}{node.name}" + (f"({','.join(listed)})" if listed else "")
        elif isinstance(node, ast.ClassDef) and node.name[0] != "_":
            yield prefix + node.name
            yield from names(node.body, f"{prefix}{node.name}.")
        elif isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            for target in getattr(node, "targets", None) or [node.target]:
                found = (each.id for each in ast.walk(target) if isinstance(each, ast.Name))
                yield from (prefix + name for name in found if name[0] != "_")


if __name__ == "__main__":
    package = Path(importlib.util.find_spec("jaxsz").origin).parent
    for path in sorted(package.rglob("*.py")):
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        print(module.removesuffix(".__init__"), *names(ast.parse(path.read_text()).body, ""))
