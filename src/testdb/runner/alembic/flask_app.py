"""Flask-Migrate's env.py only runs inside the app's context."""

from __future__ import annotations

import importlib
import os
import sys
from typing import Any

from ...guard import policy


def enter(candidates: list[str], config: Any) -> Any:
    """Load the app as the `flask` command would, and enter its context for good."""
    os.environ["FLASK_RUN_FROM_CLI"] = "true"
    sys.argv[:] = ["flask", "db", "upgrade"]
    cli = importlib.import_module("flask.cli")
    if cli.get_load_dotenv():
        cli.load_dotenv()
    reasons: list[str] = []
    for candidate in candidates:  # "" stands for FLASK_APP, wsgi.py and app.py
        try:
            app = cli.ScriptInfo(app_import_path=candidate or os.getenv("FLASK_APP")).load_app()
            break
        except cli.NoAppException as error:
            cause = error.__cause__ or error.__context__
            if "ImportError was raised" in str(error) and cause:
                raise cause from None
            if isinstance(cause, TypeError) and "without arguments" in str(error):
                reasons.append(f"{type(cause).__name__}: {cause}")
    else:
        raise policy.AdviceError(
            "found no Flask app, which env.py needs",
            *reasons[:1],
            'Name it as you would for `flask --app`: flask_app = "shop:create_app()"',
        )
    app.app_context().push()
    extension = app.extensions.get("migrate")
    if hasattr(extension, "migrate"):
        importlib.import_module("flask").g.x_arg = config.cmd_opts.x
        return extension.migrate.call_configure_callbacks(config)
    return config
