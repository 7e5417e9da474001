"""Steps for tables that hold rows: no long lock, and a value for every row."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from testdb.drift_check.fix import alterations, calls, making
from testdb.drift_check.fix.calls import quoted, table_of
from testdb.drift_check.fix.objects import RULES, is_foreign_key
from testdb.drift_check.fix.phases import Phase, Steps
from testdb.drift_check.schema.items import Item
from testdb.sources.alembic import code
from testdb.sql import online
from testdb.sql.code import Code
from testdb.sql.online import Statement


@dataclass(frozen=True)
class SafeForms:
    """With no arguments, every step has its plain form."""

    large: Collection[tuple[str, str]] = ()  # by schema and name
    defaults: Mapping[tuple[str, str], str] = field(default_factory=dict)  # the models' own, as SQL
    volatile: Collection[str] = ()  # functions that give each row another value

    def create(self, item: Item) -> Steps | None:
        """None where the plain form will do."""
        if item.kind == "column":
            return self._add_column(item)
        if item.kind in RULES and self._is_large(item):
            steps = online.without_long_lock(Code.of(calls.rule_sql(item)))
            return self._add_rule(item, steps) if steps else None
        return None

    def require(self, column: Item) -> Steps:
        """NOT NULL for a column that is there, after a backfill if it has a default."""
        table, name, is_large = table_of(column), quoted(column.name), self._is_large(column)
        value = column.attributes.get("default") or self.defaults.get((column.table, column.name))
        required = f"ALTER TABLE {table} ALTER {name} SET NOT NULL"
        steps = (is_large and online.without_long_lock(Code.of(required))) or [Statement(required)]
        if value and value != "serial":
            backfill = f"UPDATE {table} SET {name} = {value} WHERE {name} IS NULL"
            steps.insert(0, Statement(backfill, is_large))
        (plain,) = alterations.of_column(column, column, "nullability")
        lines = [plain if line == code.execute(required) else line for line in code.lines(steps)]
        # Before the rules, since a primary key would otherwise scan for nulls under its lock.
        yield Phase.REQUIRED, _joined(lines)

    def _add_rule(self, item: Item, steps: list[Statement]) -> Steps:
        lines = code.lines(steps)
        if item.kind == "index" and (call := calls.add_rule(item)).startswith("op.create_index"):
            lines[-1] = f"    {call[:-1]}, postgresql_concurrently=True)"
        yield Phase.FOREIGN_KEYS if is_foreign_key(item) else Phase.RULES, _joined(lines)
        if "comment" in item.attributes:
            yield Phase.DEPENDENTS, making.comment(item)

    def _add_column(self, column: Item) -> Steps:
        facts = column.attributes
        is_required = facts["nullability"] != "NULL"
        is_computed = facts.keys() & {"default", "identity", "generated"}
        value = self.defaults.get((column.table, column.name))
        if is_required and not is_computed and value:
            # It stays in the database, since the deployed code's inserts leave the column out.
            column = replace(column, attributes=(facts := facts | {"default": value}))
        called = Code.of(facts.get("default", "")).find_all("name (")
        if not (self._is_large(column) and any(f["name"].value in self.volatile for f in called)):
            yield from making.add_column(column)
            return
        # A volatile default would rewrite the table, so the column is added empty and then filled.
        bare = {k: v for k, v in facts.items() if k != "default"} | {"nullability": "NULL"}
        yield from making.add_column(replace(column, attributes=bare))
        for step in alterations.of_column(replace(column, attributes=bare), column, "default"):
            yield Phase.COLUMNS, step
        if is_required:
            yield from self.require(column)
        else:
            name = quoted(column.name)
            fill = f"UPDATE {table_of(column)} SET {name} = DEFAULT WHERE {name} IS NULL"
            yield Phase.REQUIRED, _joined(code.lines([Statement(fill, True)]))

    def _is_large(self, item: Item) -> bool:
        return (item.schema, item.table) in self.large


def _joined(lines: list[str]) -> str:
    return "\n    ".join(lines)
