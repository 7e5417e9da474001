"""Findings, those that a project has accepted, and the forms in which they are shown."""
