"""What a checkout's databases are called."""

import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass

from testdb import urls
from testdb.databases import cleanup
from testdb.databases.admin import StatementError
from testdb.databases.marks import Kind, Mark
from testdb.databases.project import SEALED, DatabaseInfo, ProjectDatabases
from testdb.databases.sets import Entries, Sets
from testdb.errors import SettingsError
from testdb.progress import log


@dataclass(frozen=True)
class Names:
    """Finds a checkout's databases by what people call them, and hands out new names."""

    databases: ProjectDatabases
    stem: str  # what the main database would like to be called
    insist: bool  # whether a person chose that name

    def main(self) -> DatabaseInfo | None:
        mains = [e for e in self.databases.all() if e.kind == Kind.MAIN and self.is_own(e)]
        return next((e for e in mains if e.name in (self.stem, self._with_checkout)), None)

    def is_own(self, entry: DatabaseInfo) -> bool:
        """On a private server all is this checkout's, even after it has lost its id."""
        private = self.databases.admin.endpoint.private
        return bool(entry.mark and (private or entry.mark.checkout == self.databases.checkout))

    @property
    def _with_checkout(self) -> str:
        return urls.with_suffix(self.stem, f"_{self.databases.checkout[:8]}")

    def for_main(self) -> str:
        holder = self.databases.named(self.stem)
        if not holder:
            return self.stem
        if not holder.mark and not holder.foreign:
            if self.insist:
                raise _taken(holder, "Choose another with the `name` setting, or drop it yourself.")
            log.warning('"%s" exists and is not testdb\'s, so it is left alone', self.stem)
        return self.free(self._with_checkout)

    def generated(self, label: str = "") -> str:
        random = secrets.token_hex(4)
        return urls.with_suffix(self.stem, f"_{label}_{random}" if label else f"_{random}")

    def looks_generated(self, name: str) -> bool:
        """Whether it is, or contains, a name that `generated` gives."""
        return re.search(rf"{re.escape(self.stem[:40])}.*_[0-9a-f]{{8}}", name) is not None

    def free(self, name: str) -> str:
        if holder := self.databases.named(urls.check_name(name)):
            advice = ", or drop it first with `testdb drop`" if holder.mark else ""
            raise _taken(holder, f"Choose another name{advice}.")
        return name

    def publish(
        self, name: str, mark: Mark, sources: Entries, copy: Callable[[DatabaseInfo], DatabaseInfo]
    ) -> Entries:
        try:
            return Sets(self.databases).publish(name, mark, sources, copy)
        except StatementError:
            self.free(name)  # says so if another command took it meanwhile
            raise

    def database(self, reference: str | None) -> DatabaseInfo | None:
        """A database of this project, by name or URL. None if there is no such database."""
        if reference is None:
            return self.main()
        entry = self.databases.named(self.name_in(reference))
        further = (
            Sets(self.databases).further_named(entry.name) if entry and entry.foreign else None
        )
        if further and further.mark:
            main = further.mark.goes_with
            raise SettingsError(
                f'"{further.name}" is the database "{further.mark.further}" of a set',
                f'They are only handled together. Name "{main}" instead.'
                if main and further.kind not in SEALED
                else "They are only handled together. `testdb status` lists the sets.",
            )
        if entry and not entry.mark:
            whose = (
                "another project or role" if entry.foreign else "someone else, or a newer testdb"
            )
            raise SettingsError(
                f'the database "{entry.name}" is not this project\'s',
                f"It lacks this project's mark: it was made by {whose}.",
                "testdb changes nothing that it did not create. `testdb status` lists what it did.",
            )
        return entry

    def existing(self, reference: str | None) -> DatabaseInfo:
        """A database that can be connected to."""
        entry = self.database(reference)
        if not entry or entry.half_dropped:
            raise self.missing(reference)
        if entry.kind in SEALED:
            raise SettingsError(
                f'"{entry.name}" is a {entry.kind}, and sealed against connections',
                "Make a copy to work in: testdb clone",
            )
        return entry

    def missing(self, reference: str | None) -> SettingsError:
        if reference is None:
            return SettingsError("the main database does not exist", "Create it: testdb up")
        return SettingsError(
            f'the database "{self.name_in(reference)}" does not exist',
            "`testdb status` lists this project's databases.",
        )

    def name_in(self, reference: str) -> str:
        if not urls.is_url(reference):
            return urls.check_name(reference)
        named, own = urls.parse(reference), self.databases.admin.endpoint.address
        hosts = {named.host or own.host, own.host}
        same_host = len(hosts) == 1 or hosts <= {"localhost", "127.0.0.1", "::1"}
        if not same_host or (named.port or 5432) != own.port:
            raise SettingsError(
                f"that URL is not on this project's server, which is {own.place}",
                "testdb only works on its own databases. Check the URL, or --server.",
            )
        return urls.check_name(named.database)

    def check_not_busy(self, entry: DatabaseInfo) -> None:
        if entry.oid in (live.oid for live in cleanup.in_runs(self.databases)):
            raise SettingsError(
                f'the database "{entry.name}" belongs to a run in progress',
                "It is dropped when that run ends.",
            )


def _taken(holder: DatabaseInfo, advice: str) -> SettingsError:
    whose = "this project's" if holder.mark else "not this project's, so it is left alone"
    return SettingsError(
        f'the name "{holder.name}" is taken',
        f"A database of that name exists. It is {whose}.",
        advice,
    )
