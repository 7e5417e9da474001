"""An env.py that runs the history once for each of several databases, as the multidb ones do."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

from ...guard import engines, policy
from ...guard.places import Place
from .. import context


class _Run(NamedTuple):
    name: str
    token: Any
    arguments: dict[str, Any]
    version_table: list[Any]
    meant: list[Place]  # where its connection would have led without testdb

    def has_database_of(self, other: _Run) -> bool:
        return any(one.is_same(another) for one in self.meant for another in other.meant)


class Runs:
    """The calls of `context.run_migrations` in one run of env.py."""

    def __init__(self) -> None:
        self._runs: list[_Run] = []
        self._are_several = False

    def admit(self, connection: Any, options: dict[str, Any], arguments: dict[str, Any]) -> bool:
        """Whether this one is to go ahead."""
        rules, run = context.build(), _describe(connection, options, arguments)
        further = rules.further_at(run.meant)
        for earlier in self._runs:
            if earlier.version_table != run.version_table:
                continue  # so they can share a database, and do
            if not run.has_database_of(earlier):
                self._are_several |= (earlier.token, earlier.arguments) != (run.token, arguments)
            elif earlier.token != run.token:
                raise _shared_version_table(earlier, run)
        self._runs.append(run)
        if rules.name:
            return not further or further.is_migrated
        self._are_several |= bool(further and (run.token or arguments))
        return not self._are_several

    def finish(self) -> None:
        """Raises if testdb has yet to learn that there are several."""
        rules = context.build()
        if not self._are_several or rules.name:
            return
        found: dict[str, list[Place]] = {}
        for run in sorted(self._runs, key=lambda run: _rank(rules, run)):
            further = rules.further_at(run.meant)
            same = (name for name, own in found.items() if any(map(run.meant[0].is_same, own)))
            name = further.name if further else next(same, run.name)
            found.setdefault(name, []).append(run.meant[0])
        raise policy.several(found)


def _rank(rules: policy.Policy, run: _Run) -> list[bool]:
    """The main database is the one at DATABASE_URL, or Flask's default one, or else the first."""
    is_usual = rules.target.is_same(run.meant[0])
    return [bool(rules.further_at(run.meant)), run.name != "default", not is_usual]


def _describe(connection: Any, options: dict[str, Any], arguments: dict[str, Any]) -> _Run:
    rules, token = context.build(), options.get("upgrade_token")
    meant = engines.meant_by(connection.engine) or [rules.target]
    if "engine_name" in arguments:
        name = str(arguments["engine_name"] or "")
    else:
        name = str(token or "").removesuffix("upgrades").strip("_") or meant[0].database
    if not rules.name and rules.target.is_same(meant[0]):
        meant = _of_bind(name) or meant
    actual = rules.target._replace(database=connection.engine.url.database)
    if rules.further_at([actual]):
        meant = [*meant, actual]
    elif meant[0].database.startswith("testdb_tmp_") and rules.database not in meant[0].database:
        meant = [rules.target]  # the engine is from when the build had another target
    table = [options.get("version_table"), options.get("version_table_schema")]
    is_unnamed = name in ("", "None", rules.database)
    return _Run("default" if is_unnamed else name, token, arguments, table, meant)


def _of_bind(name: str) -> list[Place]:
    """Older Flask-Migrate templates copy the URL of the app's engine, which is redirected."""
    flask = sys.modules.get("flask")
    if not name or not flask or not flask.has_app_context():
        return []
    db = getattr(flask.current_app.extensions.get("migrate"), "db", None)
    if name not in (flask.current_app.config.get("SQLALCHEMY_BINDS") or {}) or not db:
        return []
    return engines.meant_by(
        db.engines[name] if hasattr(db, "engines") else db.get_engine(bind=name)
    )


def _shared_version_table(first: _Run, second: _Run) -> policy.AdviceError:
    return policy.AdviceError(
        f"this history is for several databases, but {first.name} and {second.name} have one URL",
        "env.py runs the revisions once for each, with the same version table.",
        f"If {second.name} takes its URL from a variable, name that in the settings:",
        f"  [databases.{second.name}]",
        '  env = { NAME = "{url}" }',
        "If they are meant to be one, give each its own `version_table` in context.configure.",
    )
