"""Reads a schema from the catalogs, and compares two."""
