"""Puts a database back to its baseline in place, by undoing only what was changed."""
