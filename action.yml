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
  cache:
    description: Whether to keep templates and checkpoints for later runs. Not if the job sets TESTDB_CACHE.
    default: "true"
runs:
  using: composite
  steps:
    - if: inputs.cache == 'true' && !env.TESTDB_CACHE
      uses: actions/cache@v4
      with:
        path: ${{ runner.temp }}/testdb-cache
        # testdb decides which entries still hold, so the latest folder serves any commit.
        key: testdb-${{ runner.os }}-${{ github.job }}-${{ strategy.job-index }}-${{ inputs.working-directory }}-${{ github.sha }}
        restore-keys: |
          testdb-${{ runner.os }}-${{ github.job }}-${{ strategy.job-index }}-${{ inputs.working-directory }}-
          testdb-${{ runner.os }}-
    - shell: bash
      working-directory: ${{ inputs.working-directory }}
      env:
        INPUT_SERVER: ${{ inputs.server }}
        INPUT_CACHE: ${{ inputs.cache }}
        TESTDB_WAIT: ${{ inputs.wait }}
      run: |
        if ! command -v testdb >/dev/null; then
          # Apart from the job's own packages, whose pins testdb's would otherwise replace.
          home=$RUNNER_TEMP/testdb
          python=$(command -v python || command -v python3)
          if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            "$python" -m venv "$home"
          else
            # The job's Python is too old for testdb, so uv finds or fetches another.
            "$python" -m pip install --quiet --target "$home-uv" uv
            PATH=$home-uv/bin:$home-uv/Scripts:$PATH \
              uv venv --quiet --no-project --seed --python '>=3.11' "$home"
          fi
          scripts=$home/bin; [ -d "$scripts" ] || scripts=$home/Scripts
          "$scripts/python" -m pip install --quiet "${GITHUB_ACTION_PATH}[conda]" ||
            "$scripts/python" -m pip install --quiet "$GITHUB_ACTION_PATH"
          mkdir -p "$home/only"
          cp "$scripts"/testdb* "$home/only"
          echo "$home/only" >> "$GITHUB_PATH"
          TESTDB_FALLBACK_PYTHON=$("$python" -c 'import sys; print(sys.executable)')
          echo "TESTDB_FALLBACK_PYTHON=$TESTDB_FALLBACK_PYTHON" >> "$GITHUB_ENV"
          export TESTDB_FALLBACK_PYTHON
          testdb() { "$scripts/testdb" "$@"; }
        fi
        if [ -n "$INPUT_SERVER" ]; then export TESTDB_SERVER="$INPUT_SERVER"; fi
        if [ "$INPUT_CACHE" = true ] && [ -z "$TESTDB_CACHE" ]; then
          export TESTDB_CACHE="$RUNNER_TEMP/testdb-cache"
          echo "TESTDB_CACHE=$TESTDB_CACHE" >> "$GITHUB_ENV"
        fi
        testdb env --format github >> "$GITHUB_ENV"
