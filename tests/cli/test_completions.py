import os
import pty
import runpy
import select

import pytest

from tests.support import REPOSITORY, need
from tests.support.servers import wait_for

FOLDER = REPOSITORY / "completions"
SHELLS = {
    "bash": (["bash", "--norc", "-i"], f"source '{FOLDER}/testdb.bash'"),
    "zsh": (["zsh", "-fi"], f"fpath=('{FOLDER}' $fpath); autoload -U compinit; compinit -u -D"),
    "fish": (["fish", "-Ni"], f"source '{FOLDER}/testdb.fish'"),
}


def test_the_scripts_are_current():
    generator = runpy.run_path(str(FOLDER / "generate.py"))
    for shell, name in generator["FILES"].items():
        assert (FOLDER / name).read_text() == generator["script"](shell), "run `make completions`"


@pytest.mark.slow
@pytest.mark.parametrize("shell", SHELLS)
def test_tab_completes_commands_databases_and_snapshots(hosted, shell):
    need(shell)
    hosted.with_sql().testdb("clone", "scratchpad")
    hosted.testdb("template", "save", "halfway", "--from", "scratchpad")
    command, set_up = SHELLS[shell]
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    environment = {"TERM": "xterm", "HOME": str(hosted.root)}
    process = hosted.start(*command, env=environment, preexec_fn=lambda: os.login_tty(0), **streams)

    def type_until(keys, done):
        os.write(ours, keys.encode())
        wait_for(
            lambda: (
                (select.select([ours], [], [], 0)[0] and os.read(ours, 65536) and None) or done()
            )
        )

    try:
        type_until(f"{set_up}; touch ready\n", (hosted.root / "ready").exists)
        type_until("testdb clo\t copy --temp\thal\t; touch one\n", (hosted.root / "one").exists)
        type_until("testdb drop scr\t; touch two\n", (hosted.root / "two").exists)
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)
    assert hosted.names() == {"copy"}


def test_completing_never_starts_a_server(project):
    words = {"_TESTDB_COMPLETE": "complete_bash", "COMP_WORDS": "testdb drop x", "COMP_CWORD": "2"}
    assert project.execute("testdb", env=words).out.strip() == ""
    assert not project.testdb("status", "--json").json["running"]
