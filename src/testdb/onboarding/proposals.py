"""The source that a project with no config seems to have, as settings."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

from testdb import files
from testdb.onboarding.survey import Survey, last_name
from testdb.onboarding.trial import Config
from testdb.settings import Settings
from testdb.sources import command, finding
from testdb.sources.alembic import config
from testdb.sources.django import source as django
from testdb.sources.sql import layouts
from testdb.sources.sql import source as sql

_BASES = {"DeclarativeBase", "DeclarativeBaseNoMeta"}
_FACTORIES = ("declarative_base", "SQLAlchemy", "MetaData")  # the most telling first
_DECLARES_A_TABLE = re.compile(r"__tablename__|\bTable\(|table=True|\(db\.Model\b|\bdb\.Model\)")


def propose(root: Path, settings: Settings) -> tuple[Config, Survey]:
    """With a survey of the folder in which the project's code runs."""
    if alembic := config.find(root, settings.alembic, settings.alembic_section):
        location = files.relative(alembic.location, root)
        return {} if alembic.folder == root else {"alembic": location}, Survey(alembic.folder)
    survey = Survey(root)
    if settings.metadata or settings.sql or settings.command:
        return {}, survey
    has_scripts = bool(layouts.migrations(root))
    if not has_scripts and (tool := command.of_known_tool(root)):
        return tool, survey
    if django.find(root, settings):
        return {}, survey
    if not has_scripts and (found := models(survey)):
        return found, survey
    if patterns := sql.guess(root):
        return {"sql": patterns}, survey
    raise finding.no_source(root, try_init=False)


def models(survey: Survey) -> Config | None:
    declaring = [m for m in survey.modules if _DECLARES_A_TABLE.search(m.text)]
    bases = sorted((rank, m.name, name) for m in survey.modules for rank, name in _bases(m.tree))
    bases += [(9, m.name, "SQLModel") for m in declaring if re.search(r"import .*SQLModel", m.text)]
    if not bases or not declaring:
        return None
    _, home, name = bases[0]
    others = [module.name for module in declaring if module.name != home]
    packages = sorted({re.sub(r"(\bmodels)\..*", r"\1", module) for module in others})
    return {"metadata": f"{home}:{name}", **({"imports": packages} if packages else {})}


def _bases(tree: ast.Module) -> Iterator[tuple[int, str]]:
    for node in tree.body:
        if isinstance(node, ast.ClassDef) and _BASES & set(map(last_name, node.bases)):
            yield 0, node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign) and isinstance(node.value, ast.Call):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if (factory := last_name(node.value.func)) in _FACTORIES:
                yield _FACTORIES.index(factory), ast.unparse(target)
