import os
import sys
from pathlib import Path

REPOSITORY = Path(__file__).parents[2]
SCRIPTS = Path(sys.executable).parent
PG_BIN = os.environ.get("TESTDB_PG_BIN")
