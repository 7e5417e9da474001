"""Runs testdb beside its peers and prints Markdown tables. Arguments choose parts and sizes."""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    commands,
    cycles,
    realistic,
    rebuilds,
    resets,
    scale,
    sharing,
    startup,
    suites,
)
from benchmarks.subjects import Results, Subject

SIZES = [int(word) for word in sys.argv[1:] if word.isdigit()] or [30, 300]
PARTS = {
    "startup": startup.measure,
    "runs": suites.whole_runs,
    "bare": suites.without_isolation,
    "ordinary": sharing.as_an_ordinary_role,
    "neighbour": sharing.beside_a_writer,
    "cycles": cycles.measure,
    "resets": resets.measure,
    "tiers": suites.tiers,
    "current": commands.when_current,
    "cold": commands.from_nothing,
    "drift": commands.drift,
}


def main(chosen: list[str]) -> None:
    results = Results()
    with tempfile.TemporaryDirectory(prefix="testdb-bench-") as name:
        folder = Path(name).resolve()
        for variable in [
            v for v in os.environ if v.startswith(("TESTDB_", "PG")) and v != "TESTDB_PG_BIN"
        ]:
            del os.environ[variable]
        os.environ |= {"TESTDB_HOME": str(folder / "home"), "VIRTUAL_ENV": sys.prefix}
        os.environ["TESTDB_CACHE"] = "false"  # so that a build from nothing is one
        subjects = [Subject(folder / f"shop{tables}", tables) for tables in SIZES]
        try:
            for subject in subjects:
                results.heading(f"{subject.tables} tables")
                for part in (PARTS[name] for name in chosen if name in PARTS):
                    part(subject, results)
            results.heading("Size and endurance")
            if "unrelated" in chosen:
                commands.unrelated(folder, results)
            if "roundtrip" in chosen:
                commands.round_trip(folder, results)
            if "rebuilds" in chosen:
                rebuilds.measure(folder, results)
            if "app" in chosen:
                realistic.measure(folder, results)
            if "scale" in chosen:
                scale.long_run(subjects[0], results)
                scale.measure(folder, results)
        finally:
            subjects[0].run("testdb down --all --force")


EVERYTHING = [*PARTS, "unrelated", "roundtrip", "rebuilds", "app", "scale"]
main([word for word in sys.argv[1:] if not word.isdigit()] or EVERYTHING)
