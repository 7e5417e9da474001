"""PostgreSQL from conda-forge, for a machine that lacks the version or an extension."""
