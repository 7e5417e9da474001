"""Every source's `MigrationHistory` can be used in the same way."""

from contextlib import closing

import pytest

from testdb.workspace import Workspace

TABLES = ("first", "second")
MANAGE_PY = """
    import os, sys
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
    from django.core.management import execute_from_command_line
    execute_from_command_line(sys.argv)
"""
DJANGO_SETTINGS = """
    INSTALLED_APPS = ["shop"]
    DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "unused.sqlite3"}}
"""
DJANGO_MIGRATION = """
    from django.db import migrations

    class Migration(migrations.Migration):
        dependencies = {parents}
        operations = [migrations.RunSQL("CREATE TABLE {table} ()", "DROP TABLE {table}")]
"""


def with_alembic(project):
    project.with_alembic().head = None
    for name, table in zip(("r1", "r2"), TABLES, strict=True):
        project.revision(name, f"CREATE TABLE {table} ()", undo=[f"DROP TABLE {table}"])
    return ["r1", "r2"]


def with_django(project):
    project.write("manage.py", MANAGE_PY)
    project.write("settings.py", DJANGO_SETTINGS)
    project.write("shop/migrations/__init__.py", "")
    for name, table, parents in zip(("a", "b"), TABLES, ([], [("shop", "a")]), strict=True):
        text = DJANGO_MIGRATION.format(table=table, parents=parents)
        project.write(f"shop/migrations/{name}.py", text)
    return ["shop.a", "shop.b"]


def with_sql_files(project):
    for number, table in enumerate(TABLES, 1):
        project.write(f"migrations/{number}.sql", f"CREATE TABLE {table} ()")
    return ["migrations/1.sql", "migrations/2.sql"]


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("write", "can_undo"), [(with_sql_files, False), (with_alembic, True), (with_django, True)]
)
def test_steps_are_read_applied_and_undone_one_at_a_time(bare, server, write, can_undo):
    first, second = write(bare)

    def tables():
        with build.connect() as connection:
            query = "SELECT relname FROM pg_class WHERE relname = ANY (%s) ORDER BY 1"
            return [name for (name,) in connection.execute(query, [list(TABLES)])]

    def work():
        history = build.plan.source.history
        found = history.read(build)
        assert list(found.revisions) == [first, second]
        assert set(found.revisions.values()) <= set(map(str, history.files()))
        assert (list(found.heads), found.after([first])) == ([second], [second])
        assert found.parents == {first: [], second: [first]}
        assert (found.broken, found.problems, tables()) == ("", [], [])

        history.apply(build, [])
        assert tables() == []
        history.apply(build, [first])
        assert tables() == ["first"]
        history.apply(build, [second])
        assert tables() == ["first", "second"]

        if not can_undo:
            with pytest.raises(NotImplementedError):
                history.undo(build, second)
            return
        history.undo(build, second)
        assert tables() == ["first"]
        history.apply(build)
        assert tables() == ["first", "second"]

    with (
        Workspace.open(bare.root, {"server": server.url()}) as workspace,
        closing(workspace.builds.new()) as build,
    ):
        workspace.server.start().builder.build(build, work)
