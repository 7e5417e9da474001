"""The differential: a suite sees the same under testdb as under Django's own runners."""

import pytest

from tests.django.cases import CASES
from tests.django.projects import run


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_suite_sees_the_same_and_the_next_run_builds_nothing(hosted, server, other_server, case):
    case.write(hosted, other_server.address)
    expected = [run(hosted, command, with_testdb=False) for command in case.commands]
    assert case.sees in expected[0].seen, expected[0].said
    for command, alone in zip(case.commands, expected, strict=True):
        assert alone.verdict[0] == "0", alone.said
        served = run(hosted, command, with_testdb=True)
        assert served == alone, served.said
        assert ("Django runs the migrations itself" not in served.said) == case.has_template
    if case.has_template:
        assert "built" not in hosted.testdb("up").err
        again = run(hosted, case.commands[-1], with_testdb=True)
        assert again == expected[-1], again.said
        assert not again.migrated and "built" not in again.said, again.said
    assert [
        name for name in server.databases() if not name.startswith(("testdb_", "shop_test"))
    ] == []
