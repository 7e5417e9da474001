"""`init` and `doctor`: getting a project started."""
