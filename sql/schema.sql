-- CREATE EXTENSION adopts a schema named jwt that already exists. Whoever can create objects there could shadow the
-- extension's functions with overloads, and so be handed keys and tokens.
DO $$
DECLARE
    schema pg_catalog.pg_namespace := (SELECT n FROM pg_catalog.pg_namespace n WHERE n.nspname = 'jwt');
    creator pg_catalog.record;
    objects pg_catalog.int8 := (
        SELECT pg_catalog.count(*) FROM pg_catalog.pg_depend d
        WHERE d.refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass AND d.refobjid = schema.oid
          AND d.classid <> 'pg_catalog.pg_extension'::pg_catalog.regclass
          AND d.classid <> 'pg_catalog.pg_default_acl'::pg_catalog.regclass);
    hint CONSTANT pg_catalog.text := 'Rename or drop the schema, and CREATE EXTENSION makes a new one.';
BEGIN
    IF NOT (SELECT r.rolsuper FROM pg_catalog.pg_roles r WHERE r.oid = schema.nspowner) THEN
        RAISE 'schema "jwt" is owned by a role that is not a superuser' USING ERRCODE = '55000', HINT = hint;
    END IF;
    IF objects > 0 THEN
        RAISE 'schema "jwt" is not empty' USING ERRCODE = '55000', HINT = hint;
    END IF;
    FOR creator IN
        SELECT a.grantee, r.rolname FROM pg_catalog.aclexplode(schema.nspacl) a
        LEFT JOIN pg_catalog.pg_roles r ON r.oid = a.grantee
        WHERE a.privilege_type = 'CREATE' AND r.rolsuper IS NOT TRUE
    LOOP
        -- What the owner's default privileges gave a new schema is taken back in privileges.sql.
        IF NOT EXISTS (
            SELECT FROM pg_catalog.pg_default_acl d, pg_catalog.aclexplode(d.defaclacl) a
            WHERE d.defaclrole = schema.nspowner AND d.defaclobjtype = 'n'
              AND a.grantee = creator.grantee AND a.privilege_type = 'CREATE')
        THEN
            RAISE 'a role that is not a superuser can create objects in schema "jwt"' USING ERRCODE = '55000',
                HINT = pg_catalog.format('Run: REVOKE CREATE ON SCHEMA jwt FROM %s;',
                                         COALESCE(pg_catalog.quote_ident(creator.rolname), 'PUBLIC'));
        END IF;
    END LOOP;
END
$$;

COMMENT ON SCHEMA jwt IS 'pg_jwt_keys: apps, keys and tokens';

CREATE FUNCTION jwt.version() RETURNS text
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_version';
COMMENT ON FUNCTION jwt.version IS 'the version and the signature engine';

-- Before any function that an older library lacks.
DO $$
DECLARE
    loaded CONSTANT pg_catalog.text := pg_catalog.split_part(jwt.version(), ' ', 2);
BEGIN
    IF loaded IN ('0.1.0', '0.2.0', '0.3.0') THEN
        RAISE 'this connection has loaded version % of the pg_jwt_keys library', loaded USING ERRCODE = '55000',
            HINT = 'Connect again. If the library is in shared_preload_libraries, restart the server first.';
    END IF;
END
$$;
