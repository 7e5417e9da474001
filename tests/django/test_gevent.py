import pytest

PATCH = "from gevent import monkey; monkey.patch_all()\n"


@pytest.mark.slow
def test_an_app_may_patch_in_the_build_and_under_both_runners(polls):
    for path in (polls.root / "manage.py", polls.root / "polls/__init__.py"):
        path.write_text(PATCH + path.read_text())
    assert "OK" in polls.testdb("run", "--", "python", "manage.py", "test").err
    polls.configure().write("green.py", PATCH)
    assert "3 passed" in polls.pytest("-pgreen", env={"PYTHONPATH": "."}).out
