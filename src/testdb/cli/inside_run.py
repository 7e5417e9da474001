"""`testdb reset` as a command under `testdb run`, where the database is the run's."""

import os
import re
from pathlib import Path

from testdb import urls
from testdb.errors import SettingsError, TestdbError
from testdb.guard import reset_client
from testdb.guard.policy import AdviceError
from testdb.progress import log, step
from testdb.project import Project


def reset(start: Path, name: str | None, snapshot: str | None) -> bool:
    """False if there is no such run, or if `name` is not one of its databases."""
    url = _reset_url(start, name)
    if not url:
        return False
    if snapshot is not None:
        raise SettingsError(
            "a run's database cannot be reset to a snapshot",
            "Leave out --template, or name another database.",
        )
    with step("resetting the run's database") as resetting:
        try:
            answer = reset_client.post(url)
        except AdviceError as error:
            raise TestdbError(*error.args) from None
        resetting.outcome = f'reset "{answer["database"]}"'
    for session in answer["sessions_ended"]:
        log.warning("ended %s", session)
    if answer["connections_cut"]:
        log.warning("its connections were cut: %s", answer["reason"])
    return True


def _reset_url(start: Path, name: str | None) -> str | None:
    if name is None:
        found = Project.find(start)
        theirs = os.environ.get(reset_client.PROJECT_VARIABLE, str(found.root)) != str(found.root)
        return None if theirs and found.is_active else os.environ.get(reset_client.VARIABLE)
    wanted = urls.parse(name).database if urls.is_url(name) else name
    for variable, url in os.environ.items():
        ending = re.fullmatch(r"TESTDB_URL(?:_\w+?)??(_\d+)?", variable)
        if ending and urls.is_url(url) and urls.parse(url).database == wanted:
            return os.environ.get(reset_client.VARIABLE + (ending[1] or ""))
    return None
