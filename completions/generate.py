"""Writes the completion scripts beside this file. They ask `testdb` itself for the words."""

from pathlib import Path

from typer.completion import get_completion_script

FILES = {"bash": "testdb.bash", "zsh": "_testdb", "fish": "testdb.fish"}


def script(shell: str) -> str:
    text = get_completion_script(prog_name="testdb", complete_var="_TESTDB_COMPLETE", shell=shell)
    if shell == "zsh":  # loaded from fpath, the file is itself the first call
        text += '\n[[ ${funcstack[1]} != _testdb ]] || _testdb_completion "$@"'
    return f"{text}\n"


if __name__ == "__main__":
    for shell, name in FILES.items():
        Path(__file__).with_name(name).write_text(script(shell))
