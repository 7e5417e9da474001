"""The models as a source: `create_all`, and what it leaves out."""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from testdb.onboarding.survey import Survey, last_name, python_files
from testdb.runner import protocol
from testdb.runner.protocol import Declaration, Failure, Spelled
from testdb.settings import Settings
from testdb.sources import extensions
from testdb.sources.alembic.source import AlembicSource
from testdb.sources.base import Source
from testdb.sources.failures import BuildError
from testdb.sources.sql import layouts

if TYPE_CHECKING:
    from testdb.builder.build import Build

_BASES = {"DeclarativeBase", "DeclarativeBaseNoMeta"}
_FACTORIES = ("declarative_base", "SQLAlchemy", "MetaData")  # the most telling first
_DECLARES_A_MODEL = re.compile(
    rb"(?m)^    __table(name)?__|^class .*(table=True|db\.Model\b)"
    rb"|^(\w+ = )?(\w+\.)?Table\(\s*\S+,\s*[\w.]*(?i:meta)"
)
_DECLARES_A_TABLE = re.compile(r"__tablename__|\bTable\(|table=True|\(db\.Model\b|\bdb\.Model\)")


@dataclass(frozen=True)
class MetadataSource(Source):
    name = "metadata"
    has_history = False

    stamped: AlembicSource | None  # the history whose head the database is said to be at

    @classmethod
    def find(cls, root: Path, settings: Settings) -> Self | None:
        alembic = AlembicSource.find(root, settings)
        return cls(root, settings, alembic) if settings.metadata or alembic else None

    @classmethod
    def propose(cls, root: Path, settings: Settings, survey: Survey) -> dict[str, Any] | None:
        declaring = [m for m in survey.modules if _DECLARES_A_TABLE.search(m.text)]
        bases = sorted(
            (rank, m.name, name) for m in survey.modules for rank, name in _bases(m.tree)
        )
        bases += [
            (9, m.name, "SQLModel") for m in declaring if re.search(r"import .*SQLModel", m.text)
        ]
        if not bases or not declaring or layouts.migrations(root):
            return None
        _, home, name = bases[0]
        others = [module.name for module in declaring if module.name != home]
        packages = sorted({re.sub(r"(\bmodels)\..*", r"\1", module) for module in others})
        return {"metadata": f"{home}:{name}", **({"imports": packages} if packages else {})}

    @property
    def folder(self) -> Path:
        return self.stamped.folder if self.stamped else self.root

    @property
    def alembic(self) -> AlembicSource | None:
        return self.stamped

    @property
    def libraries(self) -> tuple[str, ...]:
        return self.stamped.libraries if self.stamped else ("sqlalchemy",)

    @property
    def preload(self) -> tuple[str, ...]:
        return self.stamped.preload if self.stamped else super().preload

    def describe(self) -> str:
        return f"create_all ({', '.join(self.settings.metadata) or 'target_metadata'})"

    def build(self, build: "Build", revision: str | None) -> None:
        if self.stamped and not self.settings.metadata:
            self.stamped.ask(build, protocol.Look())
        load_models(build)
        create_all(build)
        if self.stamped:
            self.stamped.migrate(build, protocol.Stamp())

    def look(self, build: "Build") -> None:
        if self.stamped:
            self.stamped.look(build)
        load_models(build)


def load_models(build: "Build") -> list[Declaration]:
    settings = build.plan.settings
    # Where `command` has run Alembic, that has told of them.
    references = list(settings.metadata) or build.noted("models")
    imports = [*settings.imports, *build.noted("models module")]
    return build.ask(protocol.LoadModels(references, imports, build.noted("import path")))


def create_all(
    build: "Build", supply: Callable[[Failure], bool] = lambda _: False, with_plugins: bool = False
) -> Spelled:
    """Try again for as long as what it missed can be supplied."""
    created: list[str] = []
    while True:
        try:
            spelled = build.ask(protocol.CreateAll(with_plugins))
            return replace(spelled, extensions=[*spelled.extensions, *created])
        except BuildError as error:
            if supply(error.failure):
                continue
            extension = extensions.needed_for(error.failure)
            if not extension or extension in created:
                raise
            build.create_extension(extension)
            created.append(extension)


def declaring_files(folder: Path) -> list[Path]:
    """Those that seem to declare a model, whether or not anything imports them."""
    return [p for p in python_files(folder) if _DECLARES_A_MODEL.search(p.read_bytes())]


def _bases(tree: ast.Module) -> Iterator[tuple[int, str]]:
    for node in tree.body:
        if isinstance(node, ast.ClassDef) and _BASES & set(map(last_name, node.bases)):
            yield 0, node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign) and isinstance(node.value, ast.Call):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if (factory := last_name(node.value.func)) in _FACTORIES:
                yield _FACTORIES.index(factory), ast.unparse(target)
