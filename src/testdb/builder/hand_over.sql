-- Statements that give a role whatever `before` created, apart from extensions and their parts.
WITH made (catalog, oid, kind, name) AS (
    SELECT tableoid, oid, 'SCHEMA', quote_ident(nspname)
    FROM pg_namespace WHERE nspname !~ '^pg_'
    UNION ALL
    SELECT tableoid, oid, 'TABLE', oid::regclass::text
    FROM pg_class WHERE relkind IN ('r', 'p', 'v', 'm', 'S', 'f') AND relpersistence <> 't'
    UNION ALL
    SELECT tableoid, oid, 'ROUTINE', oid::regprocedure::text FROM pg_proc
    UNION ALL
    SELECT tableoid, oid, 'TYPE', oid::regtype::text FROM pg_type
)
SELECT format('ALTER %%s %%s OWNER TO %%I', kind, name, %s::text)
FROM made
WHERE oid >= 16384
  AND NOT EXISTS (
      SELECT FROM pg_depend
      WHERE classid = catalog AND objid = made.oid
        AND (deptype IN ('e', 'i') AND refobjid <> objid OR deptype = 'a' AND refobjsubid > 0)
  )
