"""What a step's Python does, in a form that a linter's tidying does not change."""

import ast
from collections.abc import Callable

from testdb.runner.tracing import digests


def parse(source: bytes) -> ast.Module:
    """An empty module if it is no Python."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return ast.Module([], [])
    _Tidied(tree).visit(tree)
    return tree


def digest(tree: ast.Module, is_entry: Callable[[str], bool]) -> str:
    """Of its entry points, the helpers and constants that they use, and what runs at import."""
    wanted: set[str] = set()
    chosen: list[ast.stmt] = []
    while True:
        more = [n for n in tree.body if n not in chosen and _counts(n, wanted, is_entry)]
        if not more:
            return digests.of_names(map(ast.dump, chosen))
        chosen += more
        wanted |= {n.id for node in more for n in ast.walk(node) if isinstance(n, ast.Name)}


def _counts(node: ast.stmt, wanted: set[str], is_entry: Callable[[str], bool]) -> bool:
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        return node.name in wanted or is_entry(node.name)
    if isinstance(node, ast.Assign):
        names = {
            n.id for target in node.targets for n in ast.walk(target) if isinstance(n, ast.Name)
        }
        return bool(names & wanted)
    return not (isinstance(node, ast.If) and not node.body)  # as `if TYPE_CHECKING:` now is


class _Tidied(ast.NodeTransformer):
    """Without imports, annotations, docstrings and `pass`. An imported name is spelled in full."""

    def __init__(self, tree: ast.Module) -> None:
        self._origins: dict[str, str] = {}
        nodes = list(ast.walk(tree))
        self._read = {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Load)
        }
        for node in nodes:
            if isinstance(node, ast.Import):
                self._origins |= {each.asname: each.name for each in node.names if each.asname}
            elif isinstance(node, ast.ImportFrom):
                self._origins |= {e.asname or e.name: f"{node.module}.{e.name}" for e in node.names}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        origin = self._origins.get(node.id)
        return ast.parse(origin, mode="eval").body if origin else node

    def visit_Import(self, node: ast.stmt) -> None:
        return None

    visit_ImportFrom = visit_Pass = visit_Import

    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.Constant:
        return ast.Constant(node.value)

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        texts = [str(part.value) for part in node.values if isinstance(part, ast.Constant)]
        is_plain = len(texts) == len(node.values)
        return ast.Constant("".join(texts)) if is_plain else self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        return node.value and self.generic_visit(ast.Assign([node.target], node.value, lineno=0))

    def visit_arg(self, node: ast.arg) -> ast.arg:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns = None
        for index, each in enumerate(node.body):  # a result that is never used
            if isinstance(each, ast.Assign) and isinstance(target := each.targets[0], ast.Name):
                node.body[index] = each if target.id in self._read else ast.Expr(each.value)
        return self.generic_visit(node)
