"""Asks the planner which tables a statement may read without bound, whatever rows they hold."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from ...sql.code import Code
from .catalog import Catalog, Relation
from .session import Session

_QUERY = "[FOR names,... IN | CREATE ... AS] query={{SELECT|INSERT|UPDATE|DELETE|WITH|MERGE} ... $}"
_CONDITIONS = ("Index Cond", "Recheck Cond", "Filter")
_PASSES_ROWS_ON = ("Limit", "Result", "Append", "Merge Append", "LockRows", "Subquery Scan")


def unbounded(session: Session, catalog: Catalog) -> Iterator[Relation]:
    for command in session.commands:
        found = command.match(_QUERY)
        if not found or command.match("CREATE [OR REPLACE] {VIEW|RULE|FUNCTION|PROCEDURE}"):
            continue
        explain = f"EXPLAIN (VERBOSE, FORMAT JSON) {found['query'].text}"
        for (answer,) in session.attempt(explain, session.parameters) or []:
            for each in json.loads(answer) if isinstance(answer, str) else answer:
                yield from _scans(each["Plan"], catalog, may_stop=False)


def _scans(node: dict[str, Any], catalog: Catalog, may_stop: bool) -> Iterator[Relation]:
    """`may_stop` if what is above wants only the first rows, as LIMIT and EXISTS do."""
    kind = node["Node Type"]
    may_stop |= kind == "Limit" or node.get("Parent Relationship") == "InitPlan"
    table = catalog.by_name.get((node.get("Schema", ""), node.get("Relation Name", "")))
    if table and kind.endswith("Scan") and not (may_stop and "Filter" not in node):
        condition = Code.of(" AND ".join(node[name] for name in _CONDITIONS if name in node))
        if not _finds_by_key(condition, table, catalog):
            yield table
    for child in node.get("Plans", []):
        yield from _scans(child, catalog, may_stop and kind in _PASSES_ROWS_ON)


def _finds_by_key(condition: Code, table: Relation, catalog: Catalog) -> bool:
    fixed = {found["name"].value for found in condition.find_all(". name [) :: type] =")}
    root = catalog.relations.get(table.root, table)
    keys = [
        {each.columns[number].name for number in rule.columns}
        for each in (table, root)
        for rule in each.rules
        if rule.kind == "unique" and not rule.condition
    ]
    if condition.search("OR"):  # as a list of keys may be written
        return len(fixed) == 1 and fixed in keys and not condition.search("< | > | <= | >= | IS")
    return any(key and key <= fixed for key in keys)
