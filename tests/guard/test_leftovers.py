"""What a run leaves behind stays away from the development database until the process ends."""

import pytest

from tests.support.servers import query

# Each leftover reports whether it got through.
CONFTEST = """
    import atexit, os, signal, subprocess, sys, threading, time, weakref
    import psycopg

    def report(name, through):
        os.write(1, f"\\n{{name}}: {{'through' if through else 'stopped'}}\\n".encode())

    def tidy(name, connect=psycopg.connect, report=report):
        try:
            with connect({url!r}) as connection:
                connection.execute("DELETE FROM notes")
            report(name, True)
        except Exception:
            report(name, False)

    def start_programs(name):
        python = [sys.executable, "-c", "import psycopg; psycopg.connect({url!r})"]
        report(f"{{name}} python", not subprocess.run(python).returncode)
        report(f"{{name}} psql", not subprocess.run('psql -Xc "" "$DATABASE_URL"', shell=True).returncode)
        try:
            report(f"{{name}} system", not os.system("psql -Xc '' {url}"))
        except RuntimeError:
            report(f"{{name}} system", False)

    def later():
        threading.main_thread().join()
        tidy("thread")
        start_programs("thread's")

    class Janitor:
        def __del__(self, tidy=tidy):
            tidy("__del__")

    def fixture():
        try:
            yield
        finally:
            tidy("generator")

    janitor, cycle = Janitor(), [fixture()]
    next(cycle[0]), cycle.append(cycle)
    weakref.finalize(Janitor, tidy, "finalize")
    atexit.register(tidy, "atexit")
    atexit.register(start_programs, "atexit's")
    threading.Thread(target=later).start()
    signal.signal(signal.SIGUSR1, lambda *_: tidy("signal"))
"""
LEFTOVERS = {"thread", "finalize", "atexit"}
LEFTOVERS |= {f"{a}'s {b}" for a in ("thread", "atexit") for b in ("python", "psql", "system")}
EDITOR = """
    import atexit, gc, os, signal, subprocess, sys, threading, psycopg, pytest

    def own(name):
        with psycopg.connect(os.environ["DATABASE_URL"]) as connection:
            print(f"\\n{name} sees", *connection.execute("SELECT count(*) FROM notes").fetchone())

    atexit.register(own, "its exit handler")
    assert pytest.main(sys.argv[1:]) == 0
    own("the caller")
    thread = threading.Thread(target=own, args=["its thread"])
    thread.start(), thread.join()
    subprocess.run('psql -Xc "TABLE notes" "$DATABASE_URL"', shell=True, check=True)
    signal.raise_signal(signal.SIGUSR1)
    del sys.modules["conftest"].cycle, sys.modules["conftest"].janitor
    gc.collect()
"""


@pytest.fixture
def run(hosted, server):
    url = server.create("development")
    query(url, "CREATE TABLE notes AS SELECT 1")
    hosted.with_sql("CREATE TABLE notes (id int)").write("conftest.py", CONFTEST.format(url=url))
    hosted.write("editor.py", EDITOR)
    hosted.write("test_it.py", "def test_it(): pass")

    def run(*command):
        out = hosted.execute(*command, "-qs", env={"DATABASE_URL": url}).out
        assert ": through" not in out
        assert query(url, "TABLE notes") == [(1,)]
        return out, {line.partition(":")[0] for line in out.splitlines() if ": stopped" in line}

    return run


@pytest.mark.sampled
@pytest.mark.parametrize("options", [[], ["--collect-only"], ["--help"], ["-n", "1"]], ids=str)
def test_nothing_gets_through_after_pytest(run, options):
    assert run("pytest", *options)[1] >= LEFTOVERS


@pytest.mark.sampled
@pytest.mark.parametrize("options", [[], ["--collect-only"]], ids=str)
def test_after_pytest_main_only_the_calling_program_gets_through(run, options):
    out, stopped = run("python", "editor.py", *options)
    assert stopped >= LEFTOVERS | {"signal", "generator", "__del__"}
    for caller in ("the caller", "its thread", "its exit handler"):
        assert f"{caller} sees 1" in out


@pytest.mark.slow
def test_a_child_that_outlives_testdb_run_keeps_its_shims(hosted, development):
    script = f"(while [ ! -e over ]; do sleep 0.1; done; psql -Xc '' {development}; echo ended) >said 2>&1 &"
    hosted.with_sql().testdb("run", "sh", "-c", script, env={"DATABASE_URL": development})
    hosted.execute("sh", "-c", "touch over; until grep -q ended said; do sleep 0.1; done")
    assert "refused to run psql" in (hosted.root / "said").read_text()
