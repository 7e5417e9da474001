- id: testdb-drift
  name: testdb drift
  description: Checks that the migrations and the models describe the same schema.
  entry: testdb --quiet drift
  language: python
  pass_filenames: false
  require_serial: true
  always_run: true  # or pre-commit skips a commit that only deletes a migration
- id: testdb-drift-embedded
  name: testdb drift
  description: Checks that the migrations and the models agree, and brings PostgreSQL with it.
  entry: testdb --quiet drift
  language: python
  additional_dependencies: [".[embedded]"]
  pass_filenames: false
  require_serial: true
  always_run: true
