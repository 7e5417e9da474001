"""Ten times the usual size, and a long run."""

import re
from contextlib import suppress
from pathlib import Path

import psycopg

from benchmarks import resets
from benchmarks.cycles import Rig, connect_and_work, each, rig, work
from benchmarks.subjects import Results, Subject, in_turns
from testdb.servers.local import LocalServer
from testdb.settings import Settings
from testdb.state import Checkout

_PEAK = """python -c '
import atexit, resource, sys
atexit.register(lambda: print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
from testdb.cli import main; main()' """


def long_run(subject: Subject, results: Results) -> None:
    with rig(subject) as it, psycopg.connect(it.address.url()) as pooled:
        thousands = [each(1000, lambda: (work(pooled), it.restore()))() for _ in range(5)]
    results.within(
        "tests 4,001 to 5,000, each", thousands[-1], "tests 1 to 1,000", thousands[0], 1.2
    )


def measure(folder: Path, results: Results) -> None:
    small, large = Subject(folder / "small", 100, 10), Subject(folder / "large", 1000, 100)
    peaks = []

    def peak(subject: Subject, command: str) -> float:
        seconds = subject.time(f"{_PEAK} {command} > peak")
        peaks.append(int((subject.root / "peak").read_text().split()[-1]) / 1024)
        return seconds

    for command in ("up", "env", "drift"):
        tenth = peak(small, command)
        results.within(
            f"`{command}`, 1,000 revisions and tables",
            peak(large, command),
            "a tenth of the size",
            tenth,
            10,
        )
    with rig(small) as modest, rig(large) as it:
        ours, tenth, clone = in_turns(
            3,
            each(100, it.restored),
            each(100, modest.restored),
            each(2, lambda: (it.clone(), it.drop())),
        )
        _layers_and_resets(small, large, modest, it, results)
        results.within("one test, 100 MB of seed data", ours, "10 MB and 100 tables", tenth, 1.5)
        results.within("one test, 100 MB of seed data", ours, "tuned clone and drop", clone, 1)
        for what, statement, count in (
            ("updates one seed row", "UPDATE seeds SET pad = '' WHERE id = 5", 50),
            ("updates 50,000 seed rows", "UPDATE seeds SET pad = '' WHERE id <= 50000", 3),
        ):
            results.within(
                f"the restore after one that {what}",
                _restore_after(it, statement, count),
                "tuned clone and drop",
                clone,
                1,
            )
    results.memory("an idle server, beyond its data", _resident(large), 150)
    large.run("testdb down")
    usual = Subject(folder / "usual", 30)
    usual.run("testdb template")
    twenty = peak(usual, "clone -n 20")
    results.within("200 clones", peak(usual, "clone -n 200"), "20 clones", twenty, 10)
    results.memory("the CLI's peak in these commands", max(peaks), 100)


def _restore_after(it: Rig, statement: str, count: int) -> float:
    def once() -> float:
        with psycopg.connect(it.address.url()) as connection:
            connection.execute(statement.encode())
        return each(1, it.restorer.restore)()

    return sum(once() for _ in range(count)) / count


def _resident(subject: Subject) -> float:
    """The proportional set size of the server's processes, which counts shared memory once."""
    endpoint = LocalServer(Settings(), Checkout(subject.root)).find()
    assert endpoint
    with psycopg.connect(endpoint.address.url()) as connection:
        data = Path(connection.execute("SHOW data_directory").fetchall()[0][0])
    total = 0
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "cwd").readlink() == data:
                total += int(re.findall(r"Pss: +(\d+)", (process / "smaps_rollup").read_text())[0])
    return total / 1024


def _layers_and_resets(
    small: Subject, large: Subject, modest: Rig, it: Rig, results: Results
) -> None:
    def above_a_layer(rig: Rig) -> float:
        connect_and_work(rig.address.url())
        layer = rig.restorer.hold("a layer")
        seconds = each(100, rig.restored)()
        rig.restorer.release(layer)
        rig.restorer.restore()
        return seconds

    ours, tenth = in_turns(3, lambda: above_a_layer(it), lambda: above_a_layer(modest))
    results.within("one test above a layer, 1,000 tables", ours, "a tenth of the size", tenth, 1.5)
    ours, tenth = (resets.by_url(subject, "nothing")[0] for subject in (large, small))
    results.within("a reset over HTTP, 1,000 tables", ours, "a tenth of the size", tenth, 1.5)
