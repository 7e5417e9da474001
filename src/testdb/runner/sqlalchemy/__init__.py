"""The project's SQLAlchemy models, and connections for them."""
