"""Which SQL files run again after an edit."""

import pytest

from tests.rebuilds.conftest import STAMPS, stamp


@pytest.mark.core
def test_a_new_or_edited_file_runs_alone_and_one_in_the_middle_takes_the_rest_along(shop):
    shop.write("migrations/1.sql", f"{STAMPS}; {stamp(1)}")
    shop.write("migrations/3.sql", stamp(3))
    assert shop.ran() == ["1", "3"]
    for table in ("a", "b"):
        shop.write("migrations/4.sql", f"CREATE TABLE {table} (); {stamp(4)}")
        assert shop.ran() == ["4"]
    shop.write("migrations/2.sql", stamp(2))
    assert shop.ran() == ["2", "3", "4"]
    shop.check()


@pytest.mark.slow
def test_an_included_file_counts_and_repeatable_scripts_run_on_top(shop):
    shop.write("db/V1__start.sql", f"{STAMPS}; {stamp(1)};\n\\ir ../part.sql\n")
    shop.write("part.sql", "CREATE TABLE a ();")
    shop.write("db/R__views.sql", stamp("r"))
    shop.project.configure(sql="db")
    shop.ran()
    shop.write("db/V2__more.sql", stamp(2))
    assert shop.ran() == ["2", "r"]
    shop.edit("part.sql", " a ", " b ")
    assert shop.ran() == ["1", "2", "r"]
    assert "part.sql changed" in shop.said
