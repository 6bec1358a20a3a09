-- The installing role's default privileges have been applied to everything above. Start again from nothing.
DO $$
DECLARE
    grantee pg_catalog.text;
BEGIN
    FOR grantee IN
        SELECT 'PUBLIC'
        UNION
        SELECT a.grantee::pg_catalog.regrole::pg_catalog.text
        FROM pg_catalog.pg_default_acl d, pg_catalog.aclexplode(d.defaclacl) a
        WHERE a.grantee <> 0 AND a.grantee <> (SELECT r.oid FROM pg_catalog.pg_roles r WHERE r.rolname = CURRENT_USER)
    LOOP
        EXECUTE pg_catalog.format($ddl$
            REVOKE ALL ON SCHEMA jwt FROM %1$s CASCADE;
            REVOKE ALL ON ALL TABLES IN SCHEMA jwt FROM %1$s;
            REVOKE ALL ON ALL FUNCTIONS IN SCHEMA jwt FROM %1$s;
        $ddl$, grantee);
    END LOOP;
END
$$;

GRANT USAGE ON SCHEMA jwt TO PUBLIC;
-- The views show only the caller's apps, and the functions check jwt.grant.
GRANT SELECT ON jwt.apps, jwt.settings, jwt.keys, jwt.grants, jwt.tenants, jwt.sessions, jwt.ended_sessions, jwt.api_keys,
    jwt.events, jwt.health TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA jwt TO PUBLIC;

-- There is no app yet to hold a grant, so EXECUTE is the privilege.
REVOKE EXECUTE ON FUNCTION jwt.create_app FROM PUBLIC;
-- On a table of one's own, this trigger would empty every connection's caches at will.
REVOKE EXECUTE ON FUNCTION jwt._changed FROM PUBLIC;
-- These read the server's settings and everybody's jobs, and are of use to the extension's owner alone.
REVOKE EXECUTE ON FUNCTION jwt._schedule, jwt._unschedule, jwt._require_cron, jwt._job_findings, jwt._surroundings,
    jwt._installation_faults, jwt._longest_silence, jwt._may_rotate, jwt._overdue_after, jwt._drop_functions FROM PUBLIC;
