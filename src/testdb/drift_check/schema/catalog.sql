-- Every object of a schema, one a row: kind, schema, table, name, definition, attributes.
-- Attributes whose names start with an underscore are raw material for catalog.py.
-- $1, unless it is null, limits the relations to those oids.
WITH theirs AS MATERIALIZED (  -- what belongs to an extension, or to another object
    SELECT classid, objid FROM pg_depend
    WHERE objid >= 16384 AND (deptype = 'e' OR deptype = 'i' AND classid <> 'pg_class'::regclass)
),
space AS (
    SELECT oid, tableoid, nspname FROM pg_namespace
    WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
),
rel AS MATERIALIZED (
    SELECT c.*, nspname, format('%I.%I', nspname, relname) AS qualified,
           obj_description(c.oid, 'pg_class') AS comment,
           (SELECT string_agg(o, ', ' ORDER BY o) FROM unnest(reloptions) o) AS options
    FROM pg_class c JOIN space ON space.oid = relnamespace
    WHERE (c.tableoid, c.oid) NOT IN (TABLE theirs) AND ($1::oid[] IS NULL OR c.oid = ANY ($1))
),
typ AS (
    SELECT t.*, nspname, format('%I.%I', nspname, typname) AS qualified
    FROM pg_type t JOIN space ON space.oid = typnamespace
    WHERE (t.tableoid, t.oid) NOT IN (TABLE theirs)
),
switched AS MATERIALIZED (
    SELECT tgconstraint, conparentid, tgenabled FROM pg_trigger JOIN pg_constraint c ON c.oid = tgconstraint
    WHERE tgisinternal AND tgenabled <> 'O'
),
idx AS NOT MATERIALIZED (
    SELECT i.*, jsonb_build_object(
        'method', amname, 'unique', indisunique, 'where', pg_get_expr(indpred, indrelid),
        'nulls', to_jsonb(i) ->> 'indnullsnotdistinct' IS NOT DISTINCT FROM 'true',
        'storage', (SELECT array_agg(o ORDER BY o) FROM unnest(c.reloptions) o),
        'include', (SELECT array_agg(pg_get_indexdef(indexrelid, n, false) ORDER BY 1)
                    FROM generate_series(indnkeyatts + 1, indnatts) n),
        'keys', (SELECT jsonb_agg(jsonb_build_array(
                     pg_get_indexdef(indexrelid, n, false), indoption[n - 1],
                     (SELECT opcname FROM pg_opclass WHERE oid = indclass[n - 1]),
                     (SELECT collname FROM pg_collation WHERE oid = indcollation[n - 1]),
                     (SELECT attoptions FROM pg_attribute WHERE attrelid = indexrelid AND attnum = n)
                 ) ORDER BY n) FROM generate_series(1, indnkeyatts) n)
    ) AS parts,
    nullif(concat_ws(', ', CASE WHEN indisclustered THEN 'CLUSTER' END,
                     CASE WHEN indisreplident THEN 'REPLICA IDENTITY' END), '') AS uses
    FROM pg_index i JOIN pg_class c ON c.oid = indexrelid JOIN pg_am a ON a.oid = c.relam
)

SELECT 'schema', nspname::text, '', nspname::text, format('CREATE SCHEMA %I', nspname), '{}'::jsonb
FROM space WHERE (tableoid, oid) NOT IN (TABLE theirs) AND nspname <> 'public'

UNION ALL
SELECT 'extension', '', '', extname,
       format('CREATE EXTENSION IF NOT EXISTS %I SCHEMA %s CASCADE', extname, extnamespace::regnamespace),
       jsonb_build_object('schema', extnamespace::regnamespace::text)
FROM pg_extension WHERE extname <> 'plpgsql'

UNION ALL
SELECT 'table', nspname, relname, relname, 'TABLE ' || qualified, jsonb_build_object(
    'persistence', CASE WHEN relpersistence = 'u' THEN 'UNLOGGED' WHEN relkind = 'f' THEN 'FOREIGN' END,
    'partitioning', pg_get_partkeydef(oid),
    'partition', CASE WHEN relispartition THEN 'OF ' || parents || ' ' || pg_get_expr(relpartbound, oid) END,
    'inherits', CASE WHEN NOT relispartition THEN parents END,
    'row security', CASE WHEN relrowsecurity THEN 'enabled' END,
    'forced row security', CASE WHEN relforcerowsecurity THEN 'forced' END,
    'replica identity', CASE relreplident WHEN 'f' THEN 'FULL' WHEN 'n' THEN 'NOTHING' WHEN 'i' THEN 'USING INDEX' END,
    'access method', (SELECT amname FROM pg_am WHERE oid = relam AND amname <> 'heap'),
    'toast storage', (SELECT string_agg(o, ', ' ORDER BY o) FROM pg_class t, unnest(t.reloptions) o
                      WHERE t.oid = rel.reltoastrelid),
    'foreign server', (SELECT srvname FROM pg_foreign_table JOIN pg_foreign_server s ON s.oid = ftserver
                       WHERE ftrelid = rel.oid),
    'storage', options, 'comment', comment)
FROM rel, LATERAL (
    SELECT string_agg(inhparent::regclass::text, ', ' ORDER BY inhseqno) FROM pg_inherits WHERE inhrelid = rel.oid
) p (parents)
WHERE relkind IN ('r', 'p', 'f')

UNION ALL
SELECT 'column', nspname, relname, attname,
       concat_ws(' ', format_type(atttypid, atttypmod), CASE WHEN attnotnull THEN 'NOT NULL' END),
       jsonb_build_object(
    'type', format_type(atttypid, atttypmod),
    'nullability', CASE WHEN NOT attnotnull THEN 'NULL' ELSE 'NOT NULL' END || coalesce((
        SELECT ' NOT VALID' FROM pg_constraint
        WHERE conrelid = attrelid AND contype = 'n' AND conkey = ARRAY[attnum] AND NOT convalidated), ''),
    'default', CASE WHEN attgenerated = '' THEN pg_get_expr(adbin, adrelid) END,
    'generated', CASE WHEN attgenerated <> '' THEN pg_get_expr(adbin, adrelid) END,
    'generation', CASE attgenerated WHEN 's' THEN 'STORED' WHEN 'v' THEN 'VIRTUAL' END,
    'identity', CASE attidentity WHEN 'a' THEN 'ALWAYS' WHEN 'd' THEN 'BY DEFAULT' END,
    'collation', CASE WHEN attcollation <> typcollation THEN attcollation::regcollation::text END,
    'column storage', CASE WHEN attstorage <> typstorage THEN
        CASE attstorage WHEN 'p' THEN 'PLAIN' WHEN 'e' THEN 'EXTERNAL' WHEN 'm' THEN 'MAIN' ELSE 'EXTENDED' END END,
    'compression', CASE attcompression WHEN 'p' THEN 'pglz' WHEN 'l' THEN 'lz4' END,
    'statistics target', nullif(attstattarget, -1)::text,
    'column options', (SELECT string_agg(o, ', ' ORDER BY o) FROM unnest(attoptions) o),
    'comment', col_description(attrelid, attnum),
    '_quoted', quote_ident(attname))
FROM rel
JOIN pg_attribute ON attrelid = rel.oid AND attnum > 0 AND NOT attisdropped
JOIN pg_type t ON t.oid = atttypid
LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
WHERE relkind IN ('r', 'p', 'f')

UNION ALL
SELECT 'constraint', nspname, relname, conname, pg_get_constraintdef(c.oid), jsonb_build_object(
    'comment', obj_description(c.oid, 'pg_constraint'),
    'enforcement', (  -- of a key, by triggers on both tables and on their partitions
        SELECT string_agg(DISTINCT CASE tgenabled WHEN 'D' THEN 'DISABLED' WHEN 'R' THEN 'REPLICA' ELSE 'ALWAYS' END, ', ')
        FROM switched WHERE c.oid IN (tgconstraint, switched.conparentid)),
    'index use', (SELECT uses FROM idx WHERE indexrelid = conindid AND contype IN ('p', 'u', 'x')),
    '_check', pg_get_expr(conbin, conrelid),
    '_index', (SELECT parts FROM idx WHERE indexrelid = conindid AND contype IN ('p', 'u', 'x')),
    '_flags', jsonb_build_array(condeferrable, condeferred, conexclop::regoperator[]::text,
                                to_jsonb(c) ->> 'conperiod' IS NOT DISTINCT FROM 'true'))
FROM rel JOIN pg_constraint c ON conrelid = rel.oid
WHERE contype IN ('p', 'u', 'f', 'c', 'x') AND conparentid = 0 AND conislocal

UNION ALL
SELECT 'index', t.nspname, t.relname, i.relname,
       CASE WHEN indisunique THEN 'UNIQUE ' ELSE '' END
       || substr(pg_get_indexdef(i.oid), strpos(pg_get_indexdef(i.oid), t.qualified || ' USING ') + length(t.qualified) + 1),
       jsonb_build_object('validity', CASE WHEN NOT indisvalid THEN 'INVALID' END,
                          'index use', uses, 'comment', i.comment, '_index', parts)
FROM rel i JOIN idx ON indexrelid = i.oid JOIN rel t ON t.oid = indrelid
WHERE NOT i.relispartition
  AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = t.oid AND conindid = i.oid AND contype IN ('p', 'u', 'x'))

UNION ALL
SELECT 'sequence', nspname, '', relname,
       format('CREATE SEQUENCE %s AS %s INCREMENT %s MINVALUE %s MAXVALUE %s START %s CACHE %s%s', qualified,
              seqtypid::regtype, seqincrement, seqmin, seqmax, seqstart, seqcache, CASE WHEN seqcycle THEN ' CYCLE' END),
       jsonb_build_object(
    'start', seqstart::text, 'increment', seqincrement::text, 'minimum', seqmin::text,
    'maximum', seqmax::text, 'cache', seqcache::text, 'cycle', CASE WHEN seqcycle THEN 'CYCLE' END,
    'comment', comment, '_nextval', format('nextval(%L::regclass)', qualified),
    '_owner', (SELECT jsonb_build_array(o.relname, attname)
               FROM pg_depend JOIN pg_class o ON o.oid = refobjid
               JOIN pg_attribute ON attrelid = refobjid AND attnum = refobjsubid
               WHERE classid = 'pg_class'::regclass AND objid = rel.oid AND deptype IN ('a', 'i')
                 AND refclassid = 'pg_class'::regclass))
FROM rel JOIN pg_sequence ON seqrelid = rel.oid

UNION ALL
SELECT 'view', nspname, relname, relname, pg_get_viewdef(oid), jsonb_build_object(
    'query', pg_get_viewdef(oid), 'materialized', CASE WHEN relkind = 'm' THEN 'MATERIALIZED' END,
    'options', options, 'comment', comment)
FROM rel WHERE relkind IN ('v', 'm')

UNION ALL
SELECT 'enum', nspname, '', typname, format('CREATE TYPE %s AS ENUM (%s)', qualified, labels),
       jsonb_build_object('values', labels)
FROM typ, LATERAL (
    SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = typ.oid
) e (labels)
WHERE typtype = 'e'

UNION ALL
SELECT 'domain', nspname, '', typname,
       concat_ws(' ', 'CREATE DOMAIN', qualified, 'AS', format_type(typbasetype, typtypmod), collated,
                 'DEFAULT ' || pg_get_expr(typdefaultbin, 0), CASE WHEN typnotnull THEN 'NOT NULL' END, checks),
       jsonb_build_object(
    'type', format_type(typbasetype, typtypmod), 'default', pg_get_expr(typdefaultbin, 0),
    'nullability', CASE WHEN typnotnull THEN 'NOT NULL' ELSE 'NULL' END, 'collation', collated,
    'checks', checks, 'check names', names, '_checks', expressions)
FROM typ,
LATERAL (
    SELECT string_agg(pg_get_constraintdef(oid), ' ' ORDER BY pg_get_constraintdef(oid)),
           jsonb_agg(jsonb_build_array(pg_get_expr(conbin, 0), convalidated)),
           string_agg(conname, ', ' ORDER BY conname)
    FROM pg_constraint WHERE contypid = typ.oid AND contype = 'c'
) c (checks, expressions, names),
LATERAL (
    SELECT CASE WHEN typ.typcollation <> b.typcollation THEN 'COLLATE ' || typ.typcollation::regcollation END
    FROM pg_type b WHERE b.oid = typ.typbasetype
) b (collated)
WHERE typtype = 'd'

UNION ALL
SELECT 'type', nspname, '', typname, format('CREATE TYPE %s AS %s', qualified, body), jsonb_build_object('fields', body)
FROM typ, LATERAL (
    SELECT '(' || coalesce(string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ' ORDER BY attnum), '') || ')'
    FROM pg_attribute WHERE attrelid = typrelid AND NOT attisdropped HAVING typtype = 'c'
    UNION ALL
    SELECT format('RANGE (subtype = %s)', rngsubtype::regtype) FROM pg_range WHERE rngtypid = typ.oid
) b (body)

UNION ALL
SELECT 'function', nspname, '', format('%s(%s)', proname, oidvectortypes(proargtypes)),
       CASE WHEN prokind = 'a' THEN 'AGGREGATE' ELSE pg_get_functiondef(p.oid) END, jsonb_build_object(
    'arguments', pg_get_function_arguments(p.oid), 'result', pg_get_function_result(p.oid),
    'cost', CASE WHEN procost <> CASE WHEN lanname IN ('c', 'internal') THEN 1 ELSE 100 END THEN procost::text END,
    'rows', CASE WHEN prorows NOT IN (0, 1000) THEN prorows::text END,
    'language', lanname, 'comment', obj_description(p.oid, 'pg_proc'),
    'body', coalesce(pg_get_function_sqlbody(p.oid),
                     (SELECT concat_ws(' ', aggtransfn, aggfinalfn, agginitval) FROM pg_aggregate WHERE aggfnoid = p.oid),
                     prosrc),
    'options', concat_ws(' ',
        CASE provolatile WHEN 'i' THEN 'IMMUTABLE' WHEN 's' THEN 'STABLE' ELSE 'VOLATILE' END,
        CASE WHEN proisstrict THEN 'STRICT' END, CASE WHEN prosecdef THEN 'SECURITY DEFINER' END,
        CASE WHEN proleakproof THEN 'LEAKPROOF' END,
        CASE proparallel WHEN 's' THEN 'PARALLEL SAFE' WHEN 'r' THEN 'PARALLEL RESTRICTED' END,
        (SELECT string_agg('SET ' || s, ' ' ORDER BY s) FROM unnest(proconfig) s)))
FROM pg_proc p JOIN space ON space.oid = pronamespace JOIN pg_language l ON l.oid = prolang
WHERE (p.tableoid, p.oid) NOT IN (TABLE theirs)

UNION ALL
SELECT 'trigger', nspname, relname, tgname, pg_get_triggerdef(t.oid), jsonb_build_object(
    'definition', pg_get_triggerdef(t.oid),
    'state', CASE tgenabled WHEN 'D' THEN 'DISABLED' WHEN 'R' THEN 'REPLICA' WHEN 'A' THEN 'ALWAYS' ELSE 'enabled' END)
FROM rel JOIN pg_trigger t ON tgrelid = rel.oid WHERE NOT tgisinternal AND tgparentid = 0

UNION ALL
SELECT 'trigger', '', '', evtname, definition, jsonb_build_object(
    'definition', definition,
    'firing', CASE evtenabled WHEN 'D' THEN 'DISABLED' WHEN 'R' THEN 'REPLICA' WHEN 'A' THEN 'ALWAYS' END)
FROM pg_event_trigger e, format('EVENT TRIGGER ON %s %s EXECUTE %s', evtevent, evttags, evtfoid::regproc) definition
WHERE (e.tableoid, e.oid) NOT IN (TABLE theirs)

UNION ALL
SELECT 'policy', nspname, relname, polname,
       concat_ws(' ', 'FOR', command, 'USING (' || pg_get_expr(polqual, polrelid) || ')'), jsonb_build_object(
    'command', command, 'kind', CASE WHEN polpermissive THEN 'PERMISSIVE' ELSE 'RESTRICTIVE' END,
    'roles', (SELECT string_agg(name, ', ' ORDER BY name) FROM (
                  SELECT CASE r WHEN 0 THEN 'PUBLIC' ELSE pg_get_userbyid(r)::text END FROM unnest(polroles) r) n (name)),
    'using', pg_get_expr(polqual, polrelid), 'with check', pg_get_expr(polwithcheck, polrelid))
FROM rel JOIN pg_policy ON polrelid = rel.oid, LATERAL (
    SELECT CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE' WHEN 'd' THEN 'DELETE' ELSE 'ALL' END
) c (command)

UNION ALL
SELECT 'rule', nspname, relname, rulename, pg_get_ruledef(r.oid), jsonb_build_object(
    'definition', pg_get_ruledef(r.oid),
    'firing', CASE ev_enabled WHEN 'D' THEN 'DISABLED' WHEN 'R' THEN 'REPLICA' WHEN 'A' THEN 'ALWAYS' END)
FROM rel JOIN pg_rewrite r ON ev_class = rel.oid WHERE rulename <> '_RETURN'

UNION ALL
SELECT 'statistics', nspname, relname, stxname, definition, jsonb_build_object(
    'definition', definition, 'statistics target', nullif(stxstattarget, -1)::text)
FROM rel JOIN pg_statistic_ext s ON stxrelid = rel.oid, pg_get_statisticsobjdef(s.oid) definition

UNION ALL
SELECT 'collation', nspname, '', collname, format('CREATE COLLATION %I.%I (%s)', nspname, collname, options),
       jsonb_build_object('options', options)
FROM pg_collation c JOIN space ON space.oid = collnamespace,
format('provider = %s, locale = %L, deterministic = %s',
       CASE collprovider WHEN 'i' THEN 'icu' WHEN 'b' THEN 'builtin' ELSE 'libc' END,
       coalesce(to_jsonb(c) ->> 'colllocale', to_jsonb(c) ->> 'colliculocale', to_jsonb(c) ->> 'collcollate'),
       collisdeterministic::text) options
WHERE (c.tableoid, c.oid) NOT IN (TABLE theirs)

UNION ALL
SELECT 'text search configuration', nspname, '', cfgname,
       format('CREATE TEXT SEARCH CONFIGURATION %I.%I (PARSER = default)', nspname, cfgname),
       jsonb_build_object('dictionaries', (
           SELECT string_agg(DISTINCT mapdict::regdictionary::text, ', ') FROM pg_ts_config_map WHERE mapcfg = c.oid))
FROM pg_ts_config c JOIN space ON space.oid = cfgnamespace WHERE (c.tableoid, c.oid) NOT IN (TABLE theirs)
