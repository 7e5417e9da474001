"""Chooses how the models are compared."""

from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.models import framework
from testdb.drift_check.models.comparison import Compared, ModelsSide
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases


def compare(
    scratch: ScratchDatabases,
    build: Build,
    migrated: DatabaseInfo,
    actual: Schema | None,
    alembic: bool = False,
) -> Compared | None:
    """`actual` is the migrated database's schema, unless the migrations failed."""
    changes = scratch.plan.source.models.unmigrated(build)
    if changes is not None:
        return framework.compare(scratch, build, changes, actual)
    return ModelsSide(scratch, build).compare(migrated, actual, alembic) if actual else None
