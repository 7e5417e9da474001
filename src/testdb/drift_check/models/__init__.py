"""Compares a migrated database with the models."""
