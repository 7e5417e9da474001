"""Making a database equal its template again, by undoing only what a test did."""
