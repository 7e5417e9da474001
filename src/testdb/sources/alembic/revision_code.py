"""What a revision's `upgrade()` does, in a form that a linter's tidying does not change."""

import ast
from contextlib import suppress

from testdb.sources import tidying
from testdb.sources.base import Revision


def parse(path: str, source: bytes) -> dict[str, Revision]:
    tree = tidying.parse(source)
    values = {}
    for node in tree.body:
        if isinstance(node, ast.Assign):
            targets, parts = node.targets[:1], [node.value]
            if isinstance(targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
                targets, parts = targets[0].elts, node.value.elts
            for target, part in zip(targets, parts, strict=False):
                with suppress(ValueError, TypeError):
                    values[ast.unparse(target)] = ast.literal_eval(part)
    if not isinstance(values.get("revision"), str):
        return {}
    down = values.get("down_revision") or ()
    parents = frozenset([down] if isinstance(down, str) else down)
    code = tidying.digest(tree, lambda name: name.startswith("upgrade"))
    return {values["revision"]: Revision(path, parents, code)}
