"""Applies and undoes single migrations, and deploys those that are pending."""

from __future__ import annotations

from ...guard import policy
from .. import messages, protocol
from . import project


@messages.handles(protocol.ApplyDjango)
def apply(migrations: list[str], up: bool) -> None:
    """Those that the database has already, or lacks already, are passed over."""
    from django.db.migrations.executor import MigrationExecutor

    with project.connected() as connection:
        executor = MigrationExecutor(connection)
        nodes, applied = executor.loader.graph.nodes, executor.loader.applied_migrations
        by_name = {str(node): node for key, node in nodes.items() if (key in applied) != up}
        plan = [(by_name[name], not up) for name in migrations if name in by_name]
        policy.running = None if up else migrations[0]
        if plan:
            executor.migrate([], plan=plan)


@messages.handles(protocol.DeployDjango)
def deploy(first: str) -> None:
    policy.running = first  # which is blamed if `migrate` refuses to begin
    project.migrate()
