"""SQL as it stands in a revision's Python."""

import re

from testdb.sql.code import Code
from testdb.sql.online import Statement


def literal(text: str) -> str:
    """SQLAlchemy would take `:name` for a parameter."""
    text = re.sub(r"(?<![:\w\\]):(?=\w+(?![:\w]))", r"\\:", text.strip())
    if "\n" in text and '"""' not in text and not text.endswith('"'):
        return f'{"r" if chr(92) in text else ""}"""{text}"""'
    return repr(text)


def execute(statement: str) -> str:
    return f"op.execute({literal(statement)})"


def lines(statements: list[Statement]) -> list[str]:
    found = []
    for statement in statements:
        call = _create_index(statement.sql) or execute(statement.sql)
        if statement.commits_alone:
            found += ["with op.get_context().autocommit_block():", f"    {call}"]
        else:
            found.append(call)
    return found


def _create_index(sql: str) -> str | None:
    plain = "CREATE unique={[UNIQUE]} INDEX CONCURRENTLY name ON table ( columns,... ) $"
    if not (found := Code.of(sql).match(plain)):
        return None
    arguments = [repr(found[part].value) for part in ("name", "table")]
    arguments.append(repr(found["columns"].names))
    if found["unique"]:
        arguments.append("unique=True")
    return f"op.create_index({', '.join(arguments)}, postgresql_concurrently=True)"
