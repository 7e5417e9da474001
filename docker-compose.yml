# A PostgreSQL that is tuned for tests: data in memory, durability off, loopback only.
# testdb uses it with `server = "compose"`. Never keep anything in it.
services:
  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17}
    command:
      - postgres
      - -cfsync=off
      - -csynchronous_commit=off
      - -cfull_page_writes=off
      - -cmax_connections=300
      - -cshared_buffers=64MB
      - -cmax_wal_size=128MB
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-only-for-tests}
      PGDATA: /var/lib/testdb/data
      POSTGRES_INITDB_ARGS: --locale=C --encoding=UTF8  # an order that every build has
    tmpfs:
      - /var/lib/testdb:mode=1777
    ports:
      - "127.0.0.1::5432"
