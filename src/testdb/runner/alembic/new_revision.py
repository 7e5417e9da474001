"""Writes a revision as `alembic revision` would: with the project's template, naming and hooks."""

from __future__ import annotations

import os
from typing import Any

import alembic
from alembic import util
from alembic.operations import ops

from ..messages import handles
from ..protocol import WriteRevision
from . import migrations

_STOCK_TEMPLATE = os.path.join(
    os.path.dirname(alembic.__file__), "templates/generic/script.py.mako"
)
_NEEDED = ("from alembic import op", "import sqlalchemy as sa")


@handles(WriteRevision)
def write(message: str, upgrade: str, downgrade: str, imports: list[str]) -> list[str]:
    environment = migrations.environment
    script, options = environment.script, environment.options[0]
    template = os.path.join(script.dir, "script.py.mako")
    if not os.path.isfile(template):
        generate, template = script._generate_template, _STOCK_TEMPLATE
        script._generate_template = lambda _, *rest, **values: generate(template, *rest, **values)
    with open(template, errors="replace") as file:
        text = file.read()
    values: dict[str, Any] = {**(options.get("template_args") or {}), "config": environment.config}
    values["imports"] = "\n".join([*(line for line in _NEEDED if line not in text), *imports])
    values[options.get("upgrade_token", "upgrades")] = upgrade
    values[options.get("downgrade_token", "downgrades")] = downgrade
    draft = ops.MigrationScript(
        util.rev_id(), ops.UpgradeOps([]), ops.DowngradeOps([]), message=message
    )
    if hook := options.get("process_revision_directives"):  # some number their revisions there
        hook(environment.migration, tuple(script.get_heads()), [draft])
    written = script.generate_revision(draft.rev_id, draft.message, head="head", **values)
    return [written.revision, os.path.abspath(written.path)]
