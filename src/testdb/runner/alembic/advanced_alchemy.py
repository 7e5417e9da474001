"""advanced-alchemy's env.py reads what its own command adds to Alembic's Config."""

from __future__ import annotations

import gc
import importlib
import os
from typing import Any

from .. import context, loading
from ..channel import tell
from ..protocol import Caution

_COPIED = (
    *("version_table_name", "version_table_schema", "render_as_batch", "compare_type"),
    "user_module_prefix",
)


def extend(config: Any, modules: list[str]) -> None:
    """`modules` are the files that may hold the app's own config, which names the version table."""
    common = importlib.import_module("advanced_alchemy.config.common")
    own = None
    for path in modules:
        loading.module(os.path.relpath(path, context.build().root))
        made = (o for o in gc.get_objects() if issubclass(type(o), common.GenericSQLAlchemyConfig))
        if own := next(made, None):
            break
    if modules and not own:
        tell(Caution("found no advanced-alchemy config, so the version table has its usual name"))
    chosen = own.alembic_config if own else common.GenericAlembicConfig()
    for name in _COPIED:
        setattr(config, name, getattr(chosen, name, None))
    config.bind_key, config.version_table_pk = getattr(own, "bind_key", None), True
    config.engine = None  # so that env.py makes one, from this URL
    config.db_url = config.get_main_option("sqlalchemy.url")
