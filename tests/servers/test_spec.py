"""What a compose file says of the project's server."""

import pytest

from testdb.errors import SettingsError
from testdb.servers.compose_project import ComposeProject
from testdb.servers.spec import ServerSpec
from testdb.settings import Settings
from testdb.state import Checkout
from tests.support import REPOSITORY
from tests.support.servers import tables, value

WANTED = "pgvector/pgvector:pg15"
DB = f"db: {{image: '{WANTED}'}}"
FILES = {
    "an override": {
        "compose.yaml": "services: {db: {image: 'postgres:15'}}",
        "compose.override.yml": f"services: {{{DB}}}",
    },
    "an include": {
        "compose.yaml": "include: [{path: db/db.yaml}]",
        "db/db.yaml": f"services: {{{DB}}}",
    },
    "an include's variables": {
        "compose.yaml": "include: [db/db.yaml]",
        "db/db.yaml": "services: {db: {image: $DB_IMAGE}}",
        "db/.env": f"DB_IMAGE={WANTED}",
    },
    "a merge key": {
        "compose.yaml": f"x-db: &db {{image: '{WANTED}'}}\nservices: {{db: {{<<: *db}}}}"
    },
    "extends": {
        "compose.yaml": "services: {main: {extends: {file: base.yaml, service: db}}}",
        "base.yaml": f"services: {{{DB}}}",
    },
    "nested defaults": {
        "compose.yaml": "services: {db: {image: '${UNSET:-${EMPTY:-pgvector/${NAME}}}${NAME:+:pg15}'}}",
        ".env": "EMPTY=\nNAME=pgvector",
    },
    "profiles": {
        "compose.yaml": f"services: {{old: {{image: 'postgres:14', profiles: [old]}}, {DB}}}"
    },
    "tools and jobs first": {
        "compose.yaml": "services: {mcp: {image: crystaldba/postgres-mcp}, api: {image: postgrest/postgrest},"
        f" seed: {{image: 'postgres:14', command: psql -f x}}, {DB}}}"
    },
    "COMPOSE_FILE": {
        "compose.yaml": "services: {}",
        ".env": "COMPOSE_FILE=compose.yaml:b.yaml",
        "b.yaml": f"services: {{{DB}}}",
    },
    "tags, and a missing env_file": {
        "compose.yaml": "services: {web: {image: nginx, env_file: absent}, db: {image: postgres, ports: ['1:2']}}",
        "compose.override.yaml": f"services: {{db: {{image: !override '{WANTED}', ports: !reset []}}}}",
    },
}


def shape_of(project, **settings):
    chosen = Settings(**settings)
    return ServerSpec.of(chosen, ComposeProject(chosen, Checkout(project.root)))


@pytest.mark.parametrize("feature", FILES)
def test_the_image_is_the_one_that_compose_would_run(bare, feature):
    for name, text in FILES[feature].items():
        bare.write(name, text)
    assert shape_of(bare).image == WANTED


@pytest.mark.parametrize(
    ("service", "locale"),
    [
        ("image: 'postgres:17'", "en_US.utf8"),
        ("image: 'postgis/postgis:17-3.5-alpine'", "C"),
        ("image: postgres, environment: [POSTGRES_INITDB_ARGS=--locale=de_DE.utf8]", "de_DE.utf8"),
        ("image: postgres, environment: {LANG: C.UTF-8}", "C.UTF-8"),
        ("image: postgres, env_file: db.env", "sv_SE.utf8"),
        ("image: postgres, env_file: [{path: db.env}, absent], environment: [LANG=C]", "C"),
        ("image: team/our-postgres, ports: ['1:5432']", None),
    ],
)
def test_how_an_image_sorts(bare, service, locale):
    bare.write("db.env", "LANG=sv_SE.utf8")
    bare.write("compose.yaml", f"services: {{db: {{{service}}}}}")
    assert shape_of(bare).sorts_as == locale


def test_the_demo_needs_no_locale_that_a_machine_could_lack(bare):
    bare.write("compose.yaml", (REPOSITORY / "docker-compose.yml").read_text())
    assert shape_of(bare).sorts_as == "C"


SHELF = "CREATE TABLE shelf (label text); INSERT INTO shelf VALUES ('apple'), ('Banana')"
FIRST = "SELECT min(label) FROM shelf"


@pytest.mark.slow
@pytest.mark.core
def test_a_local_stand_in_behaves_as_the_image_does_or_says_that_it_cannot(bare):
    assert value(bare.with_sql(SHELF).up(), FIRST) == "Banana"
    bare.testdb("env")
    options = (
        "-c timezone=Asia/Tokyo -cfsync=on --no_such=1 -c ssl=on -c shared_preload_libraries=absent"
    )
    bare.write(
        "compose.yaml", f"services: {{db: {{image: postgres, command: postgres {options}}}}}"
    )
    result = bare.testdb("env", "-f", "url")
    assert (value(result.line, FIRST) == "apple") != ("may sort otherwise" in result.err)
    assert [value(result.line, f"SHOW {name}") for name in ("timezone", "fsync")] == [
        "Asia/Tokyo",
        "off",
    ]
    assert value(bare.with_sql(SHELF, locale="C").up(), FIRST) == "Banana"


def test_the_locale_setting_is_in_the_fingerprint_and_is_never_ignored(hosted, server):
    assert value(hosted.with_sql(SHELF).up(), FIRST) == "Banana"
    assert "cannot sort" in hosted.with_sql(SHELF, locale="Klingon").error("up")
    if server.major >= 15 and server.run(
        "SELECT FROM pg_collation WHERE collprovider = 'i' AND collname <> 'unicode'"
    ):
        assert value(hosted.with_sql(SHELF, locale="en_US.UTF-8").up(), FIRST) == "apple"


@pytest.mark.slow
def test_init_scripts_are_named_with_the_lines_that_stand_for_them(hosted):
    mounts = "['./init:/docker-entrypoint-initdb.d:ro']"
    hosted.write("compose.yaml", f"services: {{db: {{image: postgres, volumes: {mounts}}}}}")
    hosted.write("init/1.sql", "CREATE DATABASE shop;\n\\c shop\nCREATE SCHEMA crm;")
    hosted.write("init/2.sh", "psql -c 'CREATE EXTENSION IF NOT EXISTS citext'; exit 1")
    hosted.write("migrations/1.sql", "CREATE TABLE crm.people (email citext)")
    assert 'before = ["init/1.sql"]' in hosted.error("up")
    hosted.testdb("init")
    assert tables(hosted.up()) == {"people"}


@pytest.mark.parametrize(
    "image", ["postgres:13", "bitnami/postgresql:17", "supabase/postgres:15.8.1"]
)
def test_an_image_that_cannot_serve_is_passed_over_without_a_pull(bare, image):
    checks = bare.with_sql(image=image).testdb("doctor")
    assert f"cannot use {image}" in checks.err
    assert "starts a local one" in checks.out


def test_quotes_within_an_option_are_kept(bare):
    command = """[postgres, -c, 'search_path="$$user",public']"""
    bare.write("compose.yaml", f"services: {{db: {{image: postgres, command: {command}}}}}")
    assert shape_of(bare).options == {"search_path": '"$user",public'}


def test_a_compose_file_that_is_not_yaml_is_named(bare):
    bare.with_sql().write("compose.yaml", "services:\n  db: {image: postgres, password: [secret")
    said = bare.testdb("doctor").err
    assert "compose.yaml is not valid YAML at line 2" in said
    assert "secret" not in said
    with pytest.raises(SettingsError, match="not valid YAML"):
        shape_of(bare, server="compose")
