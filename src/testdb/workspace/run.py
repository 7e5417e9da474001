"""The databases of one `testdb run`, and the variables that lead to them."""

from testdb import exports
from testdb.guard import reset_client
from testdb.isolation import Resettable
from testdb.isolation.reset_server import ResetServer
from testdb.workspace.django import DjangoTemplates
from testdb.workspace.verbs import Workspace


class Run:
    def __init__(self, workspace: Workspace, workers: int) -> None:
        self._root = workspace.project.root
        django = DjangoTemplates.of(workspace)
        self._clones = django.first(django.runs_tests) if django else workspace.clones()
        entries = [self._clones.clone(str(number or "")) for number in range(workers + 1)]
        always_copy = workspace.settings.restore == "copy"
        choose = django.answer if django else None
        self._databases = [
            Resettable(self._clones, entry, always_copy, choose) for entry in entries
        ]
        self._handles = [each.open() for each in self._databases]
        self.development = workspace.development_databases(self._clones.template)
        self.guard = workspace.guard(self.development, self._handles[0], shell=True)
        self._server = ResetServer(self._databases)

    def environment(self) -> dict[str, str]:
        values = self._handles[0].env | {reset_client.VARIABLE: self._server.urls[0]}
        for number in range(1, len(self._handles)):
            values[f"TESTDB_URL_{number}"] = self._handles[number].url
            for name, further in self._handles[number].further.items():
                values[f"{exports.url_variable(name)}_{number}"] = further.url
            values[f"{reset_client.VARIABLE}_{number}"] = self._server.urls[number]
        guarding = self.guard.variables() if self.guard else {}
        project = {reset_client.PROJECT_VARIABLE: str(self._root)}
        return exports.environment(values) | guarding | project

    def keep(self) -> list[str]:
        """Leave the databases for a person to look at. Returns their new names."""
        self.close()
        room = len(self._databases)
        kept = (each.drop(keep=True, room=room) for each in self._databases)
        return [entry.name for entry in kept if entry]

    def close(self) -> None:
        self._server.close()
