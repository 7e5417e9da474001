-- For each table, view and sequence, a stamp that changes with any catalog row that describes it.
-- An index counts as part of its table, and oid 0 stands for every other kind of object.
-- A row that replaces another is newer, so the number of rows or the sum of their xmin must change.
WITH written (relation, xmin) AS (
    SELECT oid, xmin FROM pg_class WHERE oid >= 16384
    UNION ALL SELECT c.oid, t.xmin FROM pg_class c JOIN pg_class t ON t.oid = c.reltoastrelid
              WHERE c.oid >= 16384
    UNION ALL SELECT attrelid, xmin FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0
    UNION ALL SELECT adrelid, xmin FROM pg_attrdef
    UNION ALL SELECT conrelid, xmin FROM pg_constraint WHERE oid >= 16384
    UNION ALL SELECT indexrelid, xmin FROM pg_index WHERE indexrelid >= 16384
    UNION ALL SELECT inhrelid, xmin FROM pg_inherits
    UNION ALL SELECT seqrelid, xmin FROM pg_sequence
    UNION ALL SELECT tgrelid, xmin FROM pg_trigger WHERE NOT tgisinternal
    UNION ALL SELECT conrelid, t.xmin FROM pg_trigger t JOIN pg_constraint c ON c.oid = tgconstraint
              WHERE tgenabled <> 'O'
    UNION ALL SELECT polrelid, xmin FROM pg_policy
    UNION ALL SELECT ev_class, xmin FROM pg_rewrite WHERE ev_class >= 16384
    UNION ALL SELECT stxrelid, xmin FROM pg_statistic_ext
    UNION ALL SELECT CASE classoid WHEN 'pg_class'::regclass THEN objoid ELSE 0 END, xmin
              FROM pg_description WHERE objoid >= 16384
    UNION ALL SELECT objid, xmin FROM pg_depend  -- who owns a sequence
              WHERE classid = 'pg_class'::regclass AND objid >= 16384 AND deptype = 'a'
    UNION ALL SELECT 0, xmin FROM pg_depend WHERE refclassid = 'pg_extension'::regclass
    UNION ALL SELECT 0, xmin FROM pg_type WHERE oid >= 16384 AND typrelid = 0 AND typarray <> 0
    UNION ALL SELECT 0, xmin FROM pg_enum
    UNION ALL SELECT 0, xmin FROM pg_namespace
    UNION ALL SELECT 0, xmin FROM pg_extension
    UNION ALL SELECT 0, xmin FROM pg_event_trigger
    UNION ALL SELECT 0, xmin FROM pg_proc WHERE oid >= 16384
    UNION ALL SELECT 0, xmin FROM pg_operator WHERE oid >= 16384
    UNION ALL SELECT 0, xmin FROM pg_opclass WHERE oid >= 16384
    UNION ALL SELECT 0, xmin FROM pg_collation WHERE oid >= 16384
    UNION ALL SELECT 0, xmin FROM pg_ts_config WHERE oid >= 16384
    UNION ALL SELECT 0, xmin FROM pg_ts_config_map WHERE mapcfg >= 16384
    UNION ALL SELECT 0, xmin FROM pg_ts_dict WHERE oid >= 16384
),
summed AS (
    SELECT relation, count(*) AS number, sum(xmin::text::bigint) AS writers
    FROM written GROUP BY 1
)
SELECT CASE WHEN relkind = 'c' THEN 0 ELSE coalesce(indrelid, relation) END,
       sum(number) || ' ' || sum(writers)
FROM summed LEFT JOIN pg_class ON oid = relation LEFT JOIN pg_index ON indexrelid = relation
WHERE relnamespace IS DISTINCT FROM 'pg_toast'::regnamespace
GROUP BY 1
