-- The functions in an app's schema. They only add the app's name, so whoever owns or may execute them gains nothing.
-- These helpers have the caller's rights, and so give nothing to anyone who calls them directly either.

CREATE FUNCTION jwt._app_functions(OUT name text, OUT parameters text, OUT arguments text, OUT result text, OUT traits text)
RETURNS SETOF record LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
    VALUES
        ('sign', $$claims jsonb = '{}', expires_in interval = NULL, algorithm text = NULL, static_key boolean = false,
                   headers jsonb = NULL$$, ', $1, $2, $3, $4, $5', 'text', 'VOLATILE PARALLEL SAFE'),
        ('verify', 'token text, audience text = NULL, require jsonb = NULL, typ text = NULL', ', $1, $2, $3, $4',
         'jsonb', 'STABLE PARALLEL SAFE'),
        ('jwks', 'tenant text = NULL', ', $1', 'jsonb', 'STABLE PARALLEL SAFE'),
        ('rotate', 'force boolean = false', ', $1',
         'TABLE (app text, tenant text, algorithm text, kid text, action text)', 'VOLATILE'),
        ('authenticate', 'token text', ', $1', 'jsonb', 'VOLATILE'),
        ('claims', '', '', 'jsonb', 'STABLE PARALLEL SAFE'),
        ('claim', 'name text', ', $1', 'text', 'STABLE PARALLEL SAFE'),
        ('claim_uuid', 'name text', ', $1', 'uuid', 'STABLE PARALLEL SAFE'),
        ('claim_bigint', 'name text', ', $1', 'bigint', 'STABLE PARALLEL SAFE'),
        ('has_claim', 'name text, value text', ', $1, $2', 'boolean', 'STABLE PARALLEL SAFE');
END;
COMMENT ON FUNCTION jwt._app_functions IS 'internal: the functions that an app''s schema gets';

CREATE FUNCTION jwt._create_functions(app text) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    f record;
    call text;
    created regprocedure;
BEGIN
    -- IF NOT EXISTS would need the right to create a schema even when there is one.
    IF NOT EXISTS (SELECT FROM pg_namespace n WHERE n.nspname = app) THEN
        EXECUTE format('CREATE SCHEMA %I', app);
    END IF;
    FOR f IN SELECT * FROM jwt._app_functions() LOOP
        -- A SQL-standard body is bound when it is created, so no search path matters when it runs.
        call := format('jwt.%I(%L::text%s)', f.name, app, f.arguments);
        EXECUTE format('CREATE FUNCTION %I.%I(%s) RETURNS %s LANGUAGE sql %s %s',
            app, 'jwt_' || f.name, f.parameters, f.result, f.traits,
            format(CASE WHEN f.result LIKE 'TABLE%' THEN 'BEGIN ATOMIC SELECT * FROM %s; END' ELSE 'RETURN %s' END, call));
        SELECT p.oid INTO STRICT created FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
        WHERE n.nspname = app AND p.proname = 'jwt_' || f.name AND jwt._is_function_of(p.oid, app);
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', created);
        EXECUTE format('COMMENT ON FUNCTION %s IS %L', created, format('jwt.%s for this app', f.name));
    END LOOP;
END
$$;
COMMENT ON FUNCTION jwt._create_functions IS 'internal: creates an app''s schema and its functions';

CREATE FUNCTION jwt._is_function_of(function oid, app text) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on
SET quote_all_identifiers = off AS $$
    SELECT EXISTS (
        SELECT FROM pg_proc p
        JOIN pg_namespace n ON n.oid = p.pronamespace
        JOIN pg_proc callee ON callee.pronamespace = 'jwt'::regnamespace AND callee.proname = substr(p.proname, 5)::name
        WHERE p.oid = function
          AND array_to_string(p.proargtypes, ' ') = array_to_string(callee.proargtypes[1:], ' ')
          AND strpos(pg_get_function_sqlbody(p.oid),
                     format('jwt.%s(''%s''::text', callee.proname, replace(app, '''', ''''''))) > 0
          AND (n.nspname = app OR obj_description(p.oid, 'pg_proc') = format('jwt.%s for this app', callee.proname)))
$$;
COMMENT ON FUNCTION jwt._is_function_of IS 'internal: whether a function is one that create_app made for this app';

CREATE FUNCTION jwt._drop_functions(app text) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    -- Wherever they are: left behind in a renamed schema, they would make its policies trust
    -- the next app of this name.
    functions text := (
        SELECT string_agg(p.oid::regprocedure::text, ', ') FROM pg_proc p
        WHERE p.proname = ANY (ARRAY(SELECT ('jwt_' || f.name)::name FROM jwt._app_functions() f))
          AND jwt._is_function_of(p.oid, app));
BEGIN
    IF functions IS NOT NULL THEN
        EXECUTE format('DROP FUNCTION %s RESTRICT', functions);
    END IF;
EXCEPTION WHEN dependent_objects_still_exist THEN
    GET STACKED DIAGNOSTICS functions = PG_EXCEPTION_DETAIL;
    RAISE dependent_objects_still_exist USING
        MESSAGE = format('cannot drop app "%s" because other objects depend on its functions', app),
        DETAIL = functions, HINT = 'Drop or change those objects first.';
END
$$;
COMMENT ON FUNCTION jwt._drop_functions IS 'internal: drops an app''s functions';
