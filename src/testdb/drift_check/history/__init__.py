"""Runs the migrations: from empty, onto a base, up and down, or beside another database."""
