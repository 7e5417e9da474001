"""The safe way to do what a hazardous operation does, in Django's own terms."""

import textwrap

from testdb.runner.protocol import Hazard

_REWRITTEN = {
    "blocks": "Do it without the lock, in a migration of its own.",
    "breaks_running_code": "Keep the default in the database, with `db_default` or like this.",
}
_BY_FIX = "If you delete the migration, `testdb drift --fix` writes it so, with its reverse:"
_FROM_THE_STATE = (
    "Take it out of Django's state first, once it is null=True, and deploy that. Then drop it with"
    " RunSQL, and accept the loss there. In between, `testdb drift --accept` lets it stay:"
)
_NEW_FIELD = (
    "Add it with null=True, or with a `db_default` that all rows may share. Fill it, and add the"
    " other rules in a later deploy. Or accept it:"
)
_WORDS = {
    (
        "RenameField",
        "breaks_running_code",
    ): "Keep the column's name with `db_column`. Or accept it:",
    ("RenameModel", "breaks_running_code"): "Keep the table's name with `db_table`. Or accept it:",
    ("AddField", "breaks_running_code"): _NEW_FIELD,
    ("AddField", "fails_on_rows"): _NEW_FIELD,
    ("AddField", "rewrites"): _NEW_FIELD,
    ("AlterField", "rewrites"): (
        "Add a new field, fill it, and move the code over in a later deploy. Or accept it:"
    ),
    ("RunPython", "blocks"): (
        "Move it to a migration of its own, which begins once the lock is gone. Or accept it:"
    ),
}


def advise(hazard: Hazard) -> tuple[str, list[str]] | None:
    """None where the advice for plain SQL will do."""
    name = hazard.operation.partition("(")[0].rpartition(".")[2]
    accept = [f"# testdb: accept {hazard.kind} because ..."]
    stays_broken = hazard.kind != "blocks" and "DROP DEFAULT" in hazard.safe_code
    if hazard.safe_code and hazard.kind in _REWRITTEN and not stays_broken:
        return f"{_REWRITTEN[hazard.kind]} {_BY_FIX}", hazard.safe_code.splitlines()
    if name in ("RemoveField", "DeleteModel") and hazard.kind != "blocks":
        inner = textwrap.indent(hazard.operation, "    ").splitlines()
        code = ["migrations.SeparateDatabaseAndState(state_operations=[", *inner, "]),"]
        return _FROM_THE_STATE, code
    if words := _WORDS.get((name, hazard.kind)):
        return words, accept
    if name in ("RunSQL", "SeparateDatabaseAndState") or not hazard.statement.startswith("ALTER"):
        return None
    return "Django has no safer operation for it. If it does no harm here, accept it:", accept
