"""Tells the databases that tests make on a given server from those that others have there."""

from collections.abc import Collection

from psycopg import sql

from testdb.databases.project import ProjectDatabases

_DATABASES = """
    SELECT oid, datname, shobj_description(oid, 'pg_database'), pg_has_role(datdba, 'USAGE')
    FROM pg_database
"""


class Census:
    """The databases of a server as a run begins."""

    def __init__(self, databases: ProjectDatabases) -> None:
        self._admin = databases.admin
        self.mark = f"made by the tests of testdb project {databases.project}"
        rows = self._admin.rows(_DATABASES)
        self._oids = {row[0] for row in rows}
        own = {entry.name for entry in databases.with_further()}
        self.of_others = [n for _, n, comment, _ in rows if n not in own and comment != self.mark]

    def mark_new(self, created: Collection[str]) -> None:
        """So that the next run may drop what this one has left. A CREATE may also have failed."""
        self._admin.revive()
        for oid, name, comment, is_owned in self._admin.rows(_DATABASES):
            if name in created and oid not in self._oids and is_owned and comment is None:
                statement = sql.SQL("COMMENT ON DATABASE {} IS {}")
                self._admin.rows(statement.format(sql.Identifier(name), self.mark))
