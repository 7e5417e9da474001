"""Running a build in a scratch database."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar

import psycopg

from testdb.databases import roles
from testdb.databases.admin import explain_statement
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.errors import ServerError
from testdb.servers.base import Endpoint
from testdb.sources.failures import BuildError, existing_role

if TYPE_CHECKING:
    from testdb.builder.build import Build

T = TypeVar("T")


@dataclass(frozen=True)
class Builder:
    databases: ProjectDatabases
    user: Endpoint  # the server as tests log in to it
    unfinished: ExitStack = field(default_factory=ExitStack)  # until the server is closed

    def of(self, further: str) -> "Builder":
        return replace(self, databases=self.databases.of(further))

    @property
    def server_facts(self) -> dict[str, str]:
        """What about the server goes into a fingerprint."""
        admin = self.databases.admin
        facts = {"version": str(admin.version), "user": admin.endpoint.address.user}
        options = ", ".join(f"{name}={value}" for name, value in self.databases.options.items())
        # Only where there are any, so that earlier templates still match.
        more = {"locale": self.databases.locale.name, "options": options}
        return facts | {name: value for name, value in more.items() if value}

    def build(
        self, build: "Build", work: Callable[[], T], start: Callable[[], DatabaseInfo] | None = None
    ) -> tuple[DatabaseInfo, T]:
        """Do `work` in a scratch database, which is dropped if it fails. `start` can make that."""
        if start:
            return self._attempt(build, work, start())
        try:
            return self._attempt(build, work, self.databases.blank())
        except BuildError as error:
            leftovers = roles.made_by_builds(self.databases.admin, self.databases.role)
            if existing_role(error.failure) not in leftovers:
                raise
        # The CREATE ROLE was out of testdb's sight: in another language, or built at run time.
        roles.retire(self.databases.admin, leftovers)
        return self._attempt(build, work, self.databases.blank())

    def _attempt(
        self, build: "Build", work: Callable[[], T], entry: DatabaseInfo
    ) -> tuple[DatabaseInfo, T]:
        with self.databases.dropping_on_failure(entry):
            try:
                return entry, self.continue_in(entry, build, work)
            except BaseException:
                build.close()
                raise

    def continue_in(self, entry: DatabaseInfo, build: "Build", work: Callable[[], T]) -> T:
        from testdb.builder.build import Target
        from testdb.builder.process import Roles

        admin, role = self.databases.admin, self.databases.role
        existing = Roles(roles.made_by_builds(admin, role), roles.protected(admin))
        build.aim(Target(admin.endpoint, self.user, entry.name, existing))
        try:
            with roles.able_to_create_roles(admin, role):
                return work()
        except psycopg.Error as error:
            raise explain_statement(error, admin.endpoint) from error
        finally:
            if existing.protected and (new := build.created_roles() - set(existing.protected)):
                with suppress(ServerError):
                    roles.mark_as_made(admin, new)
