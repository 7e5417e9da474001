"""The models as a source: `create_all`, and what it leaves out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from testdb.runner import protocol
from testdb.runner.protocol import Declaration, Failure, ModelFacts
from testdb.settings import Settings
from testdb.sources import extensions
from testdb.sources.alembic import source as alembic
from testdb.sources.alembic.history import AlembicHistory
from testdb.sources.base import About, BuildContext, Source
from testdb.sources.failures import BuildError, NoTablesError


def find(root: Path, settings: Settings) -> Source | None:
    """If there is an Alembic history, the database is said to be at its head."""
    stamped = alembic.find(root, settings)
    if not stamped and not settings.metadata:
        return None
    return _source(root, settings, stamped)


def alone(root: Path, settings: Settings) -> Source:
    """With no history, whatever else the project has."""
    return _source(root, settings, None)


def _source(root: Path, settings: Settings, stamped: Source | None) -> Source:
    title = f"create_all ({', '.join(settings.metadata) or 'target_metadata'})"
    about = stamped.about if stamped else About("", "", root, libraries=("sqlalchemy",))
    about = replace(about, name="metadata", title=title)
    return _Metadata(about, stamped.history if stamped else None, settings=settings)


@dataclass(frozen=True, kw_only=True)
class _Metadata(Source):
    settings: Settings

    def build(self, context: BuildContext) -> None:
        if not self.settings.metadata:
            super().load(context)
        load_models(context, self.settings)
        create_all(context)
        if isinstance(self.history, AlembicHistory):
            self.history.migrate(context, protocol.Stamp())

    def build_along(self, context: BuildContext) -> None:
        self.build(context)

    def load(self, context: BuildContext) -> None:
        super().load(context)
        load_models(context, self.settings)


def load_models(context: BuildContext, settings: Settings) -> list[Declaration]:
    # Where `command` has run Alembic, that has told of them.
    references = list(settings.metadata) or context.noted("models")
    imports = [*settings.imports, *context.noted("models module")]
    tables = context.ask(protocol.LoadModels(references, imports, context.noted("import path")))
    if not tables:
        raise NoTablesError(
            f"{', '.join(references) or 'the target_metadata in env.py'} has no tables",
            "A model only joins the metadata when its module is imported, and none was.",
            'Name the modules or their package in the settings: imports = ["app.models"]',
        )
    return tables


def create_all(
    context: BuildContext,
    supply: Callable[[Failure], bool] = lambda _: False,
    with_plugins: bool = False,
    pass_over: Callable[[Failure], bool] = lambda _: False,
) -> ModelFacts:
    """Try again for as long as what it missed can be supplied, or else passed over."""
    created: list[str] = []
    while True:
        try:
            facts = context.ask(protocol.CreateAll(with_plugins))
            return replace(facts, extensions=[*facts.extensions, *created])
        except BuildError as error:
            if supply(error.failure):
                continue
            extension = extensions.needed_for(error.failure)
            if extension and extension not in created:
                context.create_extension(extension)
                created.append(extension)
            elif not pass_over(error.failure):
                raise
