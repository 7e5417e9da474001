"""Settings: flags, then TESTDB_* variables, then .env, then the config file."""

from testdb.settings.loading import load, read_dotenv
from testdb.settings.values import DriftSettings, Settings, seconds

__all__ = ["DriftSettings", "Settings", "load", "read_dotenv", "seconds"]
