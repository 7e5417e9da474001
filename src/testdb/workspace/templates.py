"""Keeps the project's templates current, and replaces one that turns out to be stale."""

from functools import partial
from typing import TYPE_CHECKING

from testdb.databases import cleanup
from testdb.databases.builder import Builder
from testdb.databases.project import DatabaseInfo
from testdb.databases.set_templates import TemplateSet, TemplateSets
from testdb.progress import log
from testdb.sources.failures import BuildError
from testdb.state import Checkout
from testdb.workspace.access import ServerAccess
from testdb.workspace.builds import Builds
from testdb.workspace.connected import ConnectedServer

if TYPE_CHECKING:  # this and `verifying` would add a tenth to the imports of every command
    from testdb.drift_check.schema.items import Schema


class ProjectTemplates:
    def __init__(self, builds: Builds, access: ServerAccess, checkout: Checkout) -> None:
        self._builds, self._access, self._checkout = builds, access, checkout

    def on(self, server: ConnectedServer) -> TemplateSets:
        return TemplateSets(server.builder, self._builds.plan(), self._builds.new)

    def to_read(self, server: ConnectedServer) -> TemplateSets:
        """Without creating the `role`, as a build would."""
        builder = Builder(server.databases, server.admin.endpoint)
        return TemplateSets(builder, self._builds.plan(), self._builds.new)

    def last(self) -> TemplateSet | None:
        """The current one, or else the latest. Starts and builds nothing."""
        server = self._access.if_running()
        if not server:
            return None
        templates = self.to_read(server)
        return templates.current() or templates.latest()

    def ensure(self, server: ConnectedServer, force: str = "") -> TemplateSet:
        try:
            template = self.on(server).ensure(force)
        except BuildError as error:
            self._checkout.update(failed=error.summary)  # for `doctor`
            raise
        if self._checkout.read().get("failed"):
            self._checkout.update(failed="")
        if template.is_empty and all(each.is_empty for each in template.further.values()):
            log.warning("the build made no table, so the test database is empty")
        if template.built:
            server.sweep(cleanup.old_templates)
        return template

    def replace(self, server: ConnectedServer, reason: str) -> TemplateSet:
        """With one that is built from nothing."""
        from testdb.workspace import verifying

        build = partial(self.ensure, server, reason)
        return verifying.replace(server.databases, self.on(server).main, build)

    def verify(self, server: ConnectedServer, built: "Schema", ledgers: set[str]) -> None:
        """`built` is from nothing. It lacks what `after` adds, so a difference is only a doubt."""
        from testdb.workspace import verifying

        template = self.on(server).current()
        if not template or self._checkout.cached("verified", [template.lineage, built]):
            return
        schema = verifying.schema_of(server.databases, template.entry)
        if verifying.differences(schema, built, ledgers):
            template = self.replace(server, "it differs from a build from nothing")
        self._checkout.cache("verified", [template.lineage, built], True)

    def verify_with(self, server: ConnectedServer, built: DatabaseInfo) -> None:
        from testdb.workspace import verifying

        self.verify(server, verifying.schema_of(server.databases, built), set())
