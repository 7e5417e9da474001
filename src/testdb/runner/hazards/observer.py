"""Looks at locks, counters and catalogs before and after each statement."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from ...sql.code import Code
from ...sql.online import ALTER
from ..protocol import Hazard
from . import changes, plans, writes
from .catalog import Catalog, Relation
from .changes import Breakage, Effect
from .session import Query, Session

_ACTIVITY = """
    SELECT c.oid::text, relfilenode::text, pg_stat_get_xact_numscans(c.oid),
           pg_stat_get_xact_tuples_returned(c.oid), coalesce((
               SELECT sum(pg_stat_get_xact_tuples_returned(indexrelid))
               FROM pg_index WHERE indrelid = c.oid), 0)::bigint,
           pg_stat_get_xact_tuples_deleted(c.oid), pg_stat_get_xact_tuples_updated(c.oid)
    FROM pg_class c WHERE c.oid = ANY ('{{{}}}') AND relkind IN ('r', 'm')
"""
_LOCKS = """
    SELECT relation::text, mode FROM pg_locks WHERE pid = pg_backend_pid() AND granted
      AND mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')
      AND relation = ANY ('{{{}}}') ORDER BY mode DESC
"""
# On tiny tables the planner would scan where production uses an index.
_PREPARE = """
    SELECT set_config('enable_seqscan', 'off', false), set_config('testdb.deleting', '', false)
"""
_OF_DATA = "SELECT | INSERT | UPDATE | DELETE | WITH | MERGE | SET | SHOW"
_BEGINS, _ENDS = "BEGIN | START", "COMMIT | END | ABORT | ROLLBACK !TO"
_CONTROL = f"{_BEGINS} | {_ENDS} | SET TRANSACTION | SAVEPOINT | RELEASE | ROLLBACK"


class Activity(NamedTuple):
    is_rewritten: bool
    scans: int
    read: int
    deleted: int
    updated: int


class Observer:
    """`rows` has each table that was there before, by oid, with how many rows it holds."""

    def __init__(self, rows: dict[str, int]) -> None:
        self._rows = rows
        self._session: Session | None = None  # while a statement is watched
        self._found: list[Hazard] = []
        self._breaks: dict[tuple[str, str, str], Hazard] = {}
        self._read: set[str] = set()  # the tables whose values may have gone elsewhere
        self._has_begun = self._in_own_transaction = self._zone_is_set = False

    def results(self) -> list[Hazard]:
        """A dropped or renamed object breaks running code only if its name is still gone by now."""
        return [*self._found, *self._breaks.values()]

    def before(
        self,
        query: Query,
        statement: str,
        place: dict[str, Any],
        autocommit: bool,
        parameters: Any = None,
    ) -> None:
        session, self._session = Session(query, statement, parameters), None
        if session.runs_only(_CONTROL):  # no query may come before SET TRANSACTION
            if session.runs(f"{_BEGINS} | {_ENDS}"):
                self._in_own_transaction = session.runs(_BEGINS)
            return
        self._place = place
        self._wraps = autocommit and not (session.runs_alone or self._in_own_transaction)
        if self._wraps:  # or its locks would be gone before they could be seen
            session.query("BEGIN")
        if not self._has_begun:
            self._base = self._now = Catalog(session)
            self._breakage, self._has_begun = Breakage(self._base), True
            views = [each.oid for each in self._base.relations.values() if each.kind == "m"]
            self._oids = ",".join([*self._rows, *views])
        session.query(_PREPARE)
        self._counters = {oid: rest for oid, *rest in session.query(_ACTIVITY.format(self._oids))}
        self._locks, self._session = self._held_locks(session), session

    def after(self) -> None:
        if not (session := self._session):
            return
        self._session = None
        held_before, self._locks = self._locks, self._held_locks(session)
        activity = self._activity(session)
        self._note_reads(session, activity)
        earlier = self._now
        if not session.runs_only(_OF_DATA):
            self._now = Catalog(session)
            self._breaks = {
                (key := (each.relation.schema, each.relation.name, each.what)): (
                    self._breaks.get(key) or self._hazard(each, session)
                )
                for each in self._breakage.find(self._now, session)
            }
        effects = [
            *_without_lookups(list(self._long_reads(session, activity)), session, self._now),
            *self._writes(session, activity),
            *self._changes(session, earlier, activity),
            *self._bad_practice(session, held_before),
        ]
        self._found += [self._hazard(effect, session) for effect in effects]
        self._found.append(Hazard("ran", "", "", "", session.statement, **self._place))
        self._zone_is_set |= any(map(_sets_time_zone, session.commands))
        if self._wraps:
            session.query("COMMIT")

    def failed(self) -> None:
        """Note the failure, and the base's tables and columns that the statement names."""
        if not (session := self._session):
            return
        self._session = None
        heads = (c.match("head... {REFERENCES|$}") for c in session.commands)
        names = [name for found in heads if found for name in found["head"].names]
        self._found.append(Hazard("failed", "", "", "", session.statement, **self._place))
        for old in self._tables():
            now = self._now.relations.get(old.oid)
            if now and now.name in names:
                used = {number for number, column in now.columns.items() if column.name in names}
                used.update(*(rule.columns for rule in now.rules if rule.name in names))
                effect = Effect("failed", old, "", tuple(sorted(used & old.columns.keys())))
                self._found.append(self._hazard(effect, session))
        if self._wraps:
            session.query("ROLLBACK")

    def may_delete(self, table: str, place: dict[str, Any]) -> None:
        """For a framework that sends no DELETE unless it has found rows."""
        for old in self._tables() if self._has_begun else []:
            if (now := self._now.relations.get(old.oid)) and now.name == table:
                what = "deletes rows of the table"
                hazard = Hazard("loses_data", old.schema, old.name, what, "", **place)
                self._found.append(hazard)

    def _tables(self) -> list[Relation]:
        return [each for each in self._base.relations.values() if each.oid in self._rows]

    def _held_locks(self, session: Session) -> dict[str, str]:
        """The strongest lock on each table. Nobody writes to a materialized view."""
        return {
            oid: mode
            for oid, mode in session.query(_LOCKS.format(self._oids))
            if oid in self._base.relations and (oid in self._rows or mode == "AccessExclusiveLock")
        }

    def _activity(self, session: Session) -> dict[str, Activity]:
        found = {}
        for oid, file, *counts in session.query(_ACTIVITY.format(self._oids)):
            if oid in self._base.relations and oid in self._counters:
                old_file, *old = self._counters[oid]
                scans, heap, indexes, *written = (max(a - b, 0) for a, b in zip(counts, old))
                found[oid] = Activity(file != old_file, scans, heap + indexes, *written)
        return found

    def _note_reads(self, session: Session, activity: dict[str, Activity]) -> None:
        """Remember the tables whose values the statement could have copied elsewhere."""
        if session.runs_only(f"DELETE | TRUNCATE | DROP | {ALTER} DROP") and (
            "returning" not in session.names
        ):
            return
        for now in self._now.relations.values():
            is_scanned = now.oid in activity and activity[now.oid].scans
            if is_scanned or (now.name in session.names and not session.runs_only("ALTER")):
                self._read.add(now.root)

    def _long_reads(self, session: Session, activity: dict[str, Activity]) -> Iterator[Effect]:
        planned = {t.oid for t in plans.unbounded(session, self._now)} if self._locks else set()
        for oid, did in activity.items():
            old, rows = self._base.relations[oid], self._rows.get(oid, 0)
            is_whole = did.read >= rows if rows > 1 else did.scans and not session.runs(_OF_DATA)
            if did.is_rewritten and old.kind == "m":
                yield Effect("blocks", old, "refreshes the whole view")
            elif did.is_rewritten and not session.runs("TRUNCATE"):
                yield Effect("rewrites", old, "rewrites the table")
            elif session.runs("REFRESH") and self._locks.keys().isdisjoint(self._rows):
                continue  # it is the view's readers who wait
            elif self._locks and is_whole and not did.is_rewritten:
                yield Effect("blocks", old, "reads the whole table")
            elif oid in planned:
                yield Effect("blocks", old, "may read any number of rows")

    def _writes(self, session: Session, activity: dict[str, Activity]) -> Iterator[Effect]:
        deleted = writes.deleted_from(session, self._now)
        for old in self._tables():
            did = activity.get(old.oid)
            if did and did.is_rewritten and session.runs("TRUNCATE"):
                yield Effect("loses_data", old, "empties the table")
            elif old.oid in deleted or (did and did.deleted and not did.updated):
                condition = deleted.get(old.oid, "")
                yield Effect("loses_data", old, "deletes rows of the table", (), condition)
        for effect in writes.overwrites(session, self._base, self._now):
            did = activity.get(effect.relation.oid)
            yield effect._replace(condition="") if did and did.updated == 1 else effect

    def _changes(
        self, session: Session, earlier: Catalog, activity: dict[str, Activity]
    ) -> Iterator[Effect]:
        moved = {
            self._base.relations[oid].root for oid, did in activity.items() if did.is_rewritten
        }
        for old in self._tables() if earlier is not self._now else []:
            if before := earlier.relations.get(old.oid):
                now = self._now.relations.get(old.oid)
                for effect in changes.of_rows(old, before, now, old.oid in moved):
                    if effect.kind != "time_zone" or not self._zone_is_set:
                        yield effect
                # USING may change the values and leave the type.
                for found in _conversions(session) if now and old.oid in moved else []:
                    for number, column in before.columns.items():
                        is_same = now and now.columns.get(number) == column
                        if column.name == found and is_same and number in old.columns:
                            yield Effect("converts", old, f"converts {found}", (number,))

    def _bad_practice(self, session: Session, held_before: dict[str, str]) -> Iterator[Effect]:
        taken = [oid for oid, mode in self._locks.items() if held_before.get(oid) != mode]
        if taken and session.query("SELECT current_setting('lock_timeout')")[0][0] == "0":
            yield from (Effect("no_timeout", self._base.relations[oid], "") for oid in taken)
        for command in session.commands:
            index = "CREATE [UNIQUE] INDEX CONCURRENTLY IF NOT EXISTS name ON [schema .] table"
            if found := command.match(index):
                named = [old for old in self._tables() if old.name == found["table"].value]
                yield from (Effect("retry", old, found["name"].value) for old in named[:1])

    def _hazard(self, effect: Effect, session: Session) -> Hazard:
        """A partition is reported under its parent's name, unless the statement names it."""
        relations, subject = self._base.relations, effect.relation
        if subject.name not in session.names and not effect.columns:
            subject = relations.get(subject.root, subject)
        held = subject.oid if subject.oid in self._locks else next(iter(self._locks), "")
        return Hazard(
            *(effect.kind, subject.schema, subject.name, effect.what, session.statement),
            lock=self._locks.get(held, ""),
            locked=relations[held].name if held else "",
            oid=int(subject.oid or 0),
            columns=list(effect.columns),
            condition=effect.condition,
            was_read=subject.root in self._read,
            **self._place,
        )


def _conversions(session: Session) -> list[str]:
    using = "ALTER [COLUMN] name [SET DATA] TYPE ... USING"
    return [found["name"].value for each in session.commands for found in each.find_all(using)]


def _sets_time_zone(command: Code) -> bool:
    found = command.match("SET [SESSION|LOCAL] name") or command.search("SET_CONFIG ( name")
    return bool(found and found["name"].value.lower() in ("time", "timezone"))


def _without_lookups(seen: list[Effect], session: Session, now: Catalog) -> list[Effect]:
    """Without the reads that check a foreign key, which on a tiny parent look like a full scan."""

    def among(names: set[str]) -> list[Effect]:
        tables = (now.relations.get(each.relation.root, each.relation) for each in seen)
        return [
            each
            for each, table in zip(seen, tables)
            if {table.name, each.relation.name} & names or each.what != "reads the whole table"
        ]

    if session.runs_only(f"{ALTER} | SET CONSTRAINTS"):
        altered = (command.match(ALTER) for command in session.commands)
        return among({found["table"].value for found in altered if found}) or seen
    return among(session.names) if session.runs_only("INSERT | UPDATE | DELETE | SET") else seen
