"""Fails if modules import each other in a circle, for types only or through an `__init__` too."""

import graphlib
import sys

import grimp

graph = grimp.build_graph("testdb")
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    graphlib.TopologicalSorter(imports).prepare()
except graphlib.CycleError as error:
    sys.exit(f"import circle: {' <- '.join(error.args[1])}")
