"""Drift: reading catalogs, comparing them, checking the history, and reporting."""
