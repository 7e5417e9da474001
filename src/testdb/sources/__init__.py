"""What builds the schema, and the fingerprint of all that went into it."""
