"""Django's models: what `makemigrations` says of them, and the tables that they stand for."""

from dataclasses import dataclass

from testdb.runner import protocol
from testdb.runner.protocol import BuiltModels, ModelChange
from testdb.sources.base import BuildContext, Models
from testdb.sources.django.history import DjangoHistory


@dataclass(frozen=True)
class DjangoModels(Models):
    history: DjangoHistory

    def exist(self, context: BuildContext, are_optional: bool) -> bool:
        return True

    def unmigrated(self, context: BuildContext) -> list[ModelChange]:
        return self.history.ask(context, protocol.DetectDjangoChanges())

    def create(self, context: BuildContext) -> BuiltModels:
        built = self.history.ask(context, protocol.CreateDjangoModels())
        built.left_out += self.history.ledgers
        return built

    def write_unmigrated(
        self, context: BuildContext, wanted: list[list[str]], large: list[str]
    ) -> dict[str, str]:
        return self.history.ask(context, protocol.WriteDjangoMigrations(wanted, large))
