name: Set up testdb
description: Starts or reaches PostgreSQL, builds the schema, and sets DATABASE_URL for later steps.
inputs:
  server:
    description: auto, local, docker, compose, env or a postgresql:// URL. By default, the project's setting.
    default: ""
  working-directory:
    description: The project's folder.
    default: "."
  wait:
    description: How long to wait for a service that is still starting.
    default: 60s
runs:
  using: composite
  steps:
    - shell: bash
      working-directory: ${{ inputs.working-directory }}
      env:
        INPUT_SERVER: ${{ inputs.server }}
        TESTDB_WAIT: ${{ inputs.wait }}
      run: |
        command -v testdb >/dev/null || python -m pip install --quiet "$GITHUB_ACTION_PATH[embedded]"
        if [ -n "$INPUT_SERVER" ]; then export TESTDB_SERVER="$INPUT_SERVER"; fi
        testdb env --format github >> "$GITHUB_ENV"
