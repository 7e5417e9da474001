- id: testdb-drift
  name: testdb drift
  description: Checks that the migrations and the models describe the same schema.
  entry: testdb --quiet drift
  language: python
  pass_filenames: false
  require_serial: true
  files: \.(py|sql|ini|toml)$|testdb-drift\.json$
- id: testdb-drift-embedded
  name: testdb drift
  description: Checks that the migrations and the models agree, and brings PostgreSQL with it.
  entry: testdb --quiet drift
  language: python
  additional_dependencies: [".[embedded]"]
  pass_filenames: false
  require_serial: true
  files: \.(py|sql|ini|toml)$|testdb-drift\.json$
