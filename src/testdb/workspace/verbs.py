"""The life of a project's databases, one method a verb."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from testdb import shortcut
from testdb.databases import cleanup
from testdb.databases.handles import Database
from testdb.databases.lease import Leases
from testdb.databases.store import Entry
from testdb.databases.templates import Template
from testdb.errors import SettingsError
from testdb.progress import log, plural, step, update
from testdb.schema import driver
from testdb.urls import check_name
from testdb.workspace import shutdown
from testdb.workspace.base import Base

if TYPE_CHECKING:
    from testdb.drift_check.check import Options
    from testdb.drift_check.findings import Report

MAX_CLONES = 1000


class Workspace(Base):
    def up(self, keep: bool = False) -> Database:
        """Server running, template current, main database pristine (or with `keep`, current)."""
        return self.database(self._up(self.template(), keep))

    def _up(self, template: Template, keep: bool) -> Entry:
        session = self.session
        with session.lock_name(session.names.stem):
            main = session.names.main()
            if not (main and keep and _descends(main, template)):
                main = self._make_main(template, main)
            elif not session.private:
                session.store.remark(main, **self._main_expiry())
        self.checkout.update(active=True, folder=str(self.plan.folder))
        cleanup.sweep(session.store, cleanup.expired(session.store))
        return main

    def template(self, force: bool = False) -> Template:
        template = self.templates.ensure(force)
        if template.built:
            cleanup.sweep(self.session.store, cleanup.old_templates(self.session.store))
        return template

    def env(self, name: str | None, server_flag: str | None = None) -> shortcut.Answer:
        """What the variables are made from. Never resets a database that is current."""
        if name is not None:
            database = self.existing(name)
            return shortcut.Answer(database.address, self.driver, self.settings.env)
        key = shortcut.settings_key(self.project.root, server_flag)
        template = self.template()
        main = self._up(template, keep=True)
        answer = shortcut.Answer(self.database(main).address, self.driver, self.settings.env)
        if self.session.admin.endpoint.kind == "local":
            self._leave_shortcut(key, answer, template, main)
        return answer

    def existing(self, name: str | None) -> Database:
        """The named database. With no name the main one, which is brought up if need be."""
        if name is None:
            return self.up(keep=True)
        session = self.existing_session
        if not session:
            raise SettingsError(
                f'the database "{name}" does not exist', "The server is not running: testdb up"
            )
        return self.database(session.names.existing(name), session)

    def create(self, name: str | None, empty: bool, revision: str | None) -> Database:
        """A database built from nothing, with no template."""
        if revision and (empty or self.plan.source != "alembic"):
            raise SettingsError("--revision needs Alembic as the source, and no --empty")
        plan = None if empty else self.plan
        name = None if name is None else check_name(name)
        session = self.session
        workshop, name = session.workshop, session.names.free(name or session.names.generated())
        with step(f'creating "{name}"', f'created "{name}"'):
            if plan:
                inputs = self.templates.inputs()
                with closing(self.new_build()) as build:
                    scratch, _ = workshop.build(build, lambda: build.run(inputs, revision))
            else:
                scratch = session.store.blank()
            return self.database(session.names.publish(scratch, name, session.store.mark("clone")))

    def clone(
        self, name: str | None, snapshot: str | None, count: int, ttl: float | None
    ) -> Iterator[Database]:
        if not 1 <= count <= MAX_CLONES:
            raise SettingsError(f"cannot make {count} clones", f"Ask for 1 to {MAX_CLONES}.")
        wanted = [] if name is None else [check_name(name)]
        if wanted and count > 1:
            wanted = [check_name(f"{name}_{number}") for number in range(1, count + 1)]
        source, lineage = self._source(snapshot)
        names, store = self.session.names, self.session.store
        chosen = [names.free(n) for n in wanted] or [names.generated() for _ in range(count)]
        with step("cloning", f"made {plural(count, 'clone')}"):
            for number, each in enumerate(chosen, 1):
                update(f"{number} of {count}")
                expires = None if ttl is None else store.admin.now() + ttl
                mark = store.mark("clone", expires=expires, **lineage)
                yield self.database(names.publish(store.copy(source), each, mark))

    def reset(self, name: str | None, snapshot: str | None) -> Database:
        """Back to the template or a snapshot, at the same URL."""
        if name is None and snapshot is None:
            return self.up()
        source, lineage = self._source(snapshot)
        session = self.session
        if name is None and not session.names.main():
            self.up()
        old = session.names.existing(name)
        if old.kind == "main":  # it counts as current, so that `env` leaves a snapshot's data
            lineage |= self.template().lineage | self._main_expiry()
        with session.lock_name(session.names.stem if old.kind == "main" else old.name):
            old = session.names.existing(name)
            session.check_changeable(old)
            assert old.mark
            mark = session.store.mark(old.kind, **{"expires": old.mark.expires, **lineage})
            with step(f'resetting "{old.name}"', f'reset "{old.name}"'):
                fresh = session.store.copy(source)
                return self.database(session.store.publish(fresh, old.name, mark, replacing=old))

    def save_snapshot(self, name: str, source: str | None, overwrite: bool) -> None:
        session = self.existing_session
        if not session:
            raise SettingsError("there is no database to save", "Create one first: testdb up")
        with step(f'saving the snapshot "{name}"', f'saved the snapshot "{name}"'):
            session.snapshots.save(name, source, overwrite)
        self.note_snapshots(session)

    def drop_snapshot(self, name: str) -> None:
        session = self.existing_session
        if not session:
            raise SettingsError(f'there is no snapshot "{name}"', "The server is not running.")
        with step(f'dropping the snapshot "{name}"', f'dropped the snapshot "{name}"'):
            session.store.drop(session.snapshots.get(name))
        self.note_snapshots(session)

    def drop(
        self, references: Sequence[str], own: bool, stale: bool, dry_run: bool, if_exists: bool
    ) -> list[str]:
        """Checks every name before it drops any. Returns the names."""
        session = self.existing_session
        if not session:
            if references and not if_exists:
                raise SettingsError("there is nothing to drop", "The server is not running.")
            return []
        chosen = session.own_databases() if own else []
        for reference in references:
            if entry := session.names.database(reference):
                session.check_changeable(entry)
                chosen.append(entry)
            elif not if_exists:
                raise session.names.missing(reference)
        leftovers = cleanup.stale(session.store) if stale else []
        if not dry_run and (chosen or leftovers):
            with step("dropping") as dropping:
                for entry in chosen:
                    update(entry.name)
                    session.store.drop(entry)
                leftovers = [e for e in leftovers if cleanup.drop_unless_claimed(session.store, e)]
                dropping.outcome = f"dropped {plural(len(chosen + leftovers), 'database')}"
        return list(dict.fromkeys(entry.name for entry in chosen + leftovers))

    def down(self, force: bool) -> None:
        """Stop what testdb started. On any other server, drop this checkout's databases."""
        with self.checkout.lock():
            servers = self.servers.used()
            for server in servers:
                shutdown.vacate(self, server, force)
            for server in servers:
                with step("stopping the server") as stopping:
                    stopping.outcome = "stopped the server" if server.stop(discard=force) else ""
            self.checkout.update(chosen="", **({"snapshots": []} if force else {}))

    def drift(self, options: "Options") -> "Report":
        """Do the migrations and the models describe the same schema?"""
        from testdb.drift_check.check import Check

        plan = self.plan.for_migrations()
        return Check(plan, self.session.workshop, partial(self.new_build, plan)).run(options)

    def leases(self, template: bool = True) -> Leases:
        """A source of databases that end with this workspace."""
        current = self.template() if template else None
        leases = Leases(self.session.workshop.store, self.session.names, current)
        return self._resources.enter_context(closing(leases))

    def _make_main(self, template: Template, old: Entry | None) -> Entry:
        store = self.session.store
        name = old.name if old else self.session.names.for_main()
        if old and not _descends(old, template):
            log.info('"%s" came from another template, so its data is replaced', name)
        with step(f'cloning "{name}"', f'{"reset" if old else "created"} "{name}"'):
            mark = store.mark("main", **template.lineage, **self._main_expiry())
            return store.publish(store.copy(template.entry), name, mark, replacing=old)

    def _main_expiry(self) -> dict[str, Any]:
        return {} if self.session.private else {"expires": self.session.admin.now() + cleanup.DAY}

    def _source(self, snapshot: str | None) -> tuple[Entry, dict[str, Any]]:
        """What to copy, and what the copy's mark says of it."""
        if snapshot is None:
            template = self.template()
            return template.entry, dict(template.lineage)
        entry = self.session.snapshots.get(snapshot)
        assert entry.mark
        with suppress(SettingsError):
            current = self.templates.current()
            if entry.mark.template and (not current or current.entry.name != entry.mark.template):
                log.warning('the schema has changed since the snapshot "%s" was saved', snapshot)
        return entry, {"template": entry.mark.template, "snapshot": snapshot}

    def _leave_shortcut(
        self, key: list[Any], answer: shortcut.Answer, template: Template, main: Entry
    ) -> None:
        inputs = self.templates.inputs()
        witnesses = [f"file:{inputs.relative(path)}" for path in driver.witnesses(self.plan)]
        manifest = {name: inputs.value(name) for name in witnesses} | template.manifest
        proof = self.session.admin.endpoint.address, [main.oid, template.entry.oid]
        python = self.plan.folder, self.settings.python
        shortcut.remember(key, answer, inputs, manifest, python, proof)


def _descends(entry: Entry, template: Template) -> bool:
    lineage = entry.mark and {"template": entry.mark.template, "build": entry.mark.build}
    return lineage == template.lineage and not entry.half_dropped
