"""The way in. As a script it is the runner; on PYTHONPATH it guards a Python subprocess.

Every Python 3 that a guarded program starts reads this file, so it keeps to old syntax.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_HERE = os.path.dirname(os.path.abspath(__file__))


def _load(module: str) -> "dict[str, Any]":
    """One of testdb's modules by path, under a name that an installed testdb does not have."""
    import importlib.machinery
    import importlib.util

    if "_testdb" not in sys.modules:
        spec = importlib.machinery.ModuleSpec("_testdb", None, is_package=True)
        spec.submodule_search_locations = [os.path.dirname(os.path.dirname(_HERE))]
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    return vars(importlib.import_module("_testdb." + module))


def _guard() -> None:
    policy = _load("guard.policy")
    rules = policy["Policy"].inherited()
    if rules and rules.mode == policy["BUILD"]:
        _load("runner.harness")["install"]()
    else:
        _load("guard.install")["inherit"]()
        if rules and rules.django:
            _load("django.under_run")["install"]()


def _run_the_one_we_hide() -> None:
    import importlib.machinery
    import importlib.util

    spec = importlib.machinery.PathFinder.find_spec("sitecustomize", sys.path)
    if spec and spec.loader:
        spec.loader.exec_module(importlib.util.module_from_spec(spec))


sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != os.path.realpath(_HERE)]
if __name__ == "__main__":
    _load("runner." + sys.argv[1])["main"]()
else:
    if sys.hexversion >= 0x03090000:
        try:
            _guard()
        except Exception as error:  # which Python would only print, and then go on unguarded
            sys.stderr.write("testdb: " + str(error) + "\n")
            os._exit(2)
    _run_the_one_we_hide()
