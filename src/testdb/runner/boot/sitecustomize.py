"""The way in. As a script it is the runner; on PYTHONPATH it guards the project's subprocesses."""

import importlib
import importlib.machinery
import importlib.util
import os
import sys
from types import ModuleType

_HERE = os.path.dirname(os.path.abspath(__file__))


def _load(module: str) -> ModuleType:
    if "_testdb_runner" not in sys.modules:
        spec = importlib.machinery.ModuleSpec("_testdb_runner", None, is_package=True)
        spec.submodule_search_locations = [os.path.dirname(_HERE)]
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    return importlib.import_module(f"_testdb_runner.{module}")


def _run_the_one_we_hide() -> None:
    spec = importlib.machinery.PathFinder.find_spec("sitecustomize", sys.path)
    if spec and spec.loader:
        spec.loader.exec_module(importlib.util.module_from_spec(spec))


sys.path[:] = [entry for entry in sys.path if os.path.realpath(entry) != os.path.realpath(_HERE)]
if __name__ == "__main__":
    _load(sys.argv[1]).main()
else:
    _load("harness").install()
    _run_the_one_we_hide()
