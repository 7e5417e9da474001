"""Databases on a server: marks, locks, templates, clones and restoring."""
