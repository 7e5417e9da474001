"""Every change that testdb makes to other people's code, and why.

The tables have the lasting changes to modules and classes, and `patching` allows no other. A name
is a module, and the path to a function or method in it. These last a moment, or change one object:

- pytest_plugin/__init__.py imports testdb without pytest's assertion rewriting, which is slow.
- pytest_plugin/load_order.py wraps other plugins' first hook for one call, so that .env files are
  loaded before testdb sets its variables, and the app after.
- runner/django/receivers.py stands between Django's two migration signals and their receivers.
- guard/cursors.py gives a psycopg2 connection a cursor that checks SQL, since its own is in C.
- guard/engines.py gives a build's engines new pools, since their database may be gone.
- isolation/app_pools.py closes the socket of an asyncpg connection whose event loop has ended.
- isolation/async_tier.py gives its engine a stand-in for asyncpg, before SQLAlchemy 2.0.16.
- isolation/rollback.py turns commits into savepoints, in the dialect of an engine that testdb made.
- isolation/session_reuse.py gives that engine's Connections a subclass, which sees raw use.
- runner/alembic/ changes the objects that it made for env.py: `configure` notes its options,
  `config.attributes` lends a connection, and the script directory gets a template if it has none.
  A revision with no `downgrade()` gets one that fails, so that it is blamed and not env.py.

Public hooks are not listed: SQLAlchemy's events, audit hooks, import finders and signal handlers.
"""

_CONNECTS = "Sends a connection to a development database to the test database."
_STARTS_A_PROGRAM = "Refuses a program that a finished run would start without its variables."
_TESTS_BEGIN = "Makes what Django's runner has loaded a part of the baseline."
_CREATION = "django.db.backends.base.creation:BaseDatabaseCreation"

STATEMENTS = (
    *(f"psycopg:{kind}Cursor.execute{many}" for kind in ("", "Async") for many in ("", "many")),
    *(f"asyncpg:Connection.{name}" for name in ("execute", "executemany", "prepare")),
    *(f"asyncpg:Connection.{name}" for name in ("fetch", "fetchrow", "fetchval")),
    *(f"pg8000.core:CoreConnection.execute_{name}" for name in ("simple", "unnamed")),
    "pg8000.core:CoreConnection.prepare_statement",
)

# Safety depends on these. If a library has moved one, importing that library fails.
REQUIRED = {
    "psycopg:Connection.connect": _CONNECTS,
    "psycopg:AsyncConnection.connect": _CONNECTS,
    "psycopg:connect": _CONNECTS,
    "psycopg2:connect": _CONNECTS,
    "asyncpg:connect": _CONNECTS,
    "pg8000.core:CoreConnection.__init__": _CONNECTS,
    "sqlite3:connect": "Refuses the development database's file.",
    "sqlalchemy:create_engine": "Gives an engine for a development database the test database.",
    **dict.fromkeys(STATEMENTS, "Checks SQL that could reach another database on the server."),
    "subprocess:Popen.__init__": "Hands the guard on to a subprocess, and checks psql's aim.",
    "threading:Thread.start": "Notes the threads that a run leaves to its calling program.",
    "os:system": _STARTS_A_PROGRAM,
    "multiprocessing.util:spawnv_passfds": _STARTS_A_PROGRAM,
    "django.db.utils:ConnectionHandler.configure_settings": "Points DATABASES at testdb.",
    "django:setup": "Notes the settings that the apps are loaded with. A build takes them on.",
    f"{_CREATION}._get_test_db_name": "Gives the name of testdb's database.",
    f"{_CREATION}._create_test_db": "Asks testdb for a copy of the template that matches.",
    f"{_CREATION}.get_test_db_clone_settings": "Gives the name of a worker's clone.",
    f"{_CREATION}._destroy_test_db": "Leaves it to testdb.",
    "django.db.backends.postgresql.creation:DatabaseCreation._clone_test_db": "Asks testdb.",
    "django.core.management.commands.migrate:Command.handle": "Does only what the template lacks.",
    "django.db.backends.base.base:BaseDatabaseWrapper.connect": "Notes when it connected.",
    "django.db.backends.base.base:BaseDatabaseWrapper.ensure_connection": "Outlives a swap.",
    "django.core.management.commands.flush:Command.handle": "Restores, after a test.",
    "unittest.suite:TestSuite.run": _TESTS_BEGIN,
    "django.test.testcases:SimpleTestCase.setUpClass": _TESTS_BEGIN,
    "django.test.testcases:SimpleTestCase._setup_and_call": "Keeps the tables of `setUpClass`.",
    "django.test.testcases:TransactionTestCase._fixture_setup": "Tells testdb that it may commit.",
    "django.test.testcases:TransactionTestCase._fixture_teardown": "Tells its flush from a test's.",
    "django.test.testcases:TransactionTestCase._reset_sequences": "Minds the rows that are left.",
    # It rebinds their blocking names, and reloads `psycopg.waiting`.
    "gevent.events:notify_and_call_entry_points": "Hands gevent's patches on to our libraries.",
}

# Python has no audit event for these. pathlib and glob keep their own copies, which are replaced.
_LOOKS_FOR_A_FILE = "Records a file that was looked for."
_USES_A_MODEL = "Records that a migration uses one of the models as they are today."
_READS_SETTINGS = "Records the variables of a settings class, which copies the whole environment."
_MAKEMIGRATIONS = "Learns what the project's makemigrations finds, and gives it the safe form."
_GOES_ON = "Lets makemigrations go on with nobody to ask, and with no other database."
_QUESTIONER = "django.db.migrations.questioner:NonInteractiveMigrationQuestioner"

# These are made only in a build's own processes, and only in the libraries that have them.
IN_BUILDS = {
    "os:stat": _LOOKS_FOR_A_FILE,
    "os:lstat": _LOOKS_FOR_A_FILE,
    "os:access": _LOOKS_FOR_A_FILE,
    **{f"os.path:{name}": _LOOKS_FOR_A_FILE for name in ("exists", "lexists", "isfile", "isdir")},
    "os:_Environ.__getitem__": "Records a variable that was read.",
    "os:_Environ.__iter__": "Records that the environment was copied.",
    "pydantic_settings.main:BaseSettings.__init__": _READS_SETTINGS,
    "pydantic.env_settings:BaseSettings.__init__": _READS_SETTINGS,
    "pydantic.v1.env_settings:BaseSettings.__init__": _READS_SETTINGS,
    "importlib.machinery:SourceFileLoader.get_code": "Compiles in a record of which functions run.",
    "importlib.machinery:SourceFileLoader.exec_module": "Tells an import from the step around it.",
    "inspect:findsource": "Records a module that was read as text.",
    "importlib.metadata:entry_points": "Records that the project looks for plugins.",
    "configparser:RawConfigParser.read": "Reads an ini file in the encoding that it was saved in.",
    "logging.config:fileConfig": "Does nothing: it needs an ini file, and may write log files.",
    "alembic.config:Config.set_section_option": "Accepts a `%` in the test database's URL.",
    "alembic.runtime.migration:MigrationContext.run_migrations": "Learns what `command` migrates.",
    "django.core.management:ManagementUtility.execute": "Leaves manage.py once it is set up.",
    "django.db.migrations.executor:MigrationExecutor.apply_migration": "Names the one that runs.",
    "django.db.migrations.executor:MigrationExecutor.migrate": "Pauses for checkpoints.",
    "django.core.management.commands.migrate:Command.sync_apps": "Learns which tables it makes.",
    "django.conf:LazySettings.__getattribute__": "Records a setting that a migration reads.",
    "django.db.models.sql.query:Query.__init__": _USES_A_MODEL,
    "django.apps.config:AppConfig.get_model": _USES_A_MODEL,
    "django.apps.config:AppConfig.get_models": _USES_A_MODEL,
    "django.apps.registry:Apps.get_models": _USES_A_MODEL,
    "django.apps.registry:Apps.get_app_configs": _USES_A_MODEL,
    "django.db.migrations.migration:Migration.apply": "Learns which operation has a hazard.",
    "django.db.models.query:QuerySet.delete": "Sees a delete that no made-up row has matched.",
    "django.db.migrations.autodetector:MigrationAutodetector.changes": _MAKEMIGRATIONS,
    "django.core.management.commands.makemigrations:Command.write_migration_files": _MAKEMIGRATIONS,
    "django.db.migrations.loader:MigrationLoader.check_consistent_history": _GOES_ON,
    f"{_QUESTIONER}.ask_not_null_addition": _GOES_ON,
    f"{_QUESTIONER}.ask_auto_now_add_addition": _GOES_ON,
    "sqlalchemy.event.api:listen": "Records a listener that could fire during a migration.",
}
