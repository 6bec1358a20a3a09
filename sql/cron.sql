-- pg_cron lives in one database of a cluster and may come and go, so it is looked for at each call.
-- These helpers have the caller's rights; the library calls them as the extension's owner.

CREATE FUNCTION jwt._has_cron() RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_catalog.pg_extension e WHERE e.extname = 'pg_cron');
COMMENT ON FUNCTION jwt._has_cron IS 'internal: whether pg_cron is in this database';

-- Without the library loaded, the setting is only a placeholder that anyone may have set.
CREATE FUNCTION jwt._cron_database() RETURNS text LANGUAGE sql STABLE
RETURN (SELECT s.setting FROM pg_catalog.pg_settings s WHERE s.name = 'cron.database_name');
COMMENT ON FUNCTION jwt._cron_database IS 'internal: the database that pg_cron runs in, if it is loaded';

-- Names are shared by all databases, and pg_cron 1.4 cuts them at 63 bytes.
CREATE FUNCTION jwt._job_name(app text) RETURNS text LANGUAGE sql STABLE SET quote_all_identifiers = off
RETURN (
    SELECT 'jwt_rotate ' || CASE WHEN pg_catalog.octet_length(n) <= 52 THEN n ELSE pg_catalog.left(
        pg_catalog.encode(pg_catalog.sha256(pg_catalog.convert_to(n, 'UTF8')), 'hex'), 32) END
    FROM pg_catalog.format('%I.%I', pg_catalog.current_database(), app) n);
COMMENT ON FUNCTION jwt._job_name IS 'internal: the name of an app''s pg_cron job';

CREATE FUNCTION jwt._job_command(app text) RETURNS text LANGUAGE sql STABLE
RETURN pg_catalog.format('SELECT jwt.rotate(%L)', app);
COMMENT ON FUNCTION jwt._job_command IS 'internal: the command of an app''s pg_cron job';

CREATE FUNCTION jwt._require_cron(command_elsewhere text) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home text := jwt._cron_database();
    libraries text;
BEGIN
    IF home IS NULL THEN
        SELECT string_agg(quote_literal(btrim(l, ' "')), ', ') INTO libraries
        FROM unnest(string_to_array(current_setting('shared_preload_libraries'), ',') || '{pg_cron}') l;
        RAISE 'pg_cron is not loaded in this server' USING ERRCODE = '55000', HINT = format(
            'Install pg_cron and run: ALTER SYSTEM SET shared_preload_libraries = %s; Add cron.database_name = %L to '
            'postgresql.conf, restart the server, and run: CREATE EXTENSION pg_cron;', libraries, current_database());
    ELSIF home <> current_database() THEN
        RAISE 'pg_cron lives in database "%"', home USING ERRCODE = '55000',
            HINT = format('Connect to that database and run: %s', command_elsewhere);
    ELSIF NOT jwt._has_cron() THEN
        RAISE 'extension pg_cron is not created in this database' USING ERRCODE = '55000',
            HINT = 'Run: CREATE EXTENSION pg_cron;';
    END IF;
END
$$;
COMMENT ON FUNCTION jwt._require_cron IS 'internal: fails, with the command to run, unless pg_cron is here';

CREATE FUNCTION jwt._schedule(app text, schedule text, role_oid text) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    role pg_roles := (SELECT r FROM pg_roles r WHERE r.oid = role_oid::oid);
    name text := jwt._job_name(app);
    home text := jwt._cron_database();
    -- pg_cron ignores whatever follows the last part that it can read.
    value CONSTANT text := '([0-9]+|[a-z]{3})';
    part CONSTANT text := format('(([*]|%1$s-%1$s)(/[0-9]+)?|%1$s|[$])', value);
    field CONSTANT text := format('%1$s(,%1$s)*', part);
    -- With no role, which only a superuser may name: the job runs as whoever runs this.
    command text := format('SELECT cron.schedule_in_database(%L, %L, %L, %L);',
                           name, schedule, jwt._job_command(app), current_database());
BEGIN
    IF octet_length(schedule) > 200 THEN
        RAISE 'schedule must have at most 200 bytes' USING ERRCODE = '22023';
    END IF;
    IF schedule !~* format('^ *(%1$s([[:blank:]]+%1$s){4}|@[a-z]+|[0-9]+ +seconds?) *$', field) THEN
        RAISE 'schedule must be five cron fields and nothing else' USING ERRCODE = '22023',
            HINT = 'They are minute, hour, day, month and weekday. Hourly is ''0 * * * *''.';
    END IF;
    IF NOT role.rolcanlogin OR NOT has_database_privilege(role.oid, current_database(), 'CONNECT') THEN
        RAISE 'role "%" cannot connect to this database, so its job could not run', role.rolname USING
            ERRCODE = '55000', HINT = 'Schedule as a login role that has the rotate privilege.';
    END IF;
    IF home <> current_database() AND NOT role.rolsuper THEN
        RAISE 'pg_cron lives in database "%"', home USING ERRCODE = '55000', HINT = format(
            'There, this role needs from a superuser: GRANT USAGE ON SCHEMA cron TO %1$I; GRANT EXECUTE ON FUNCTION '
            'cron.schedule_in_database TO %1$I; Connect to that database as this role and run: %2$s', role.rolname, command);
    END IF;
    PERFORM jwt._require_cron(command);
    PERFORM cron.unschedule(j.jobid) FROM cron.job j
    WHERE j.jobname = name AND (j.username <> role.rolname OR j.database <> current_database() OR NOT j.active);
    RETURN cron.schedule_in_database(
        name, schedule, jwt._job_command(app), current_database()::text, role.rolname::text, true);
END
$$;
COMMENT ON FUNCTION jwt._schedule IS 'internal: creates or replaces an app''s pg_cron job';

CREATE FUNCTION jwt._unschedule(app text, insist boolean = false) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    command text := format('SELECT cron.unschedule(jobid) FROM cron.job WHERE jobname = %L;', jwt._job_name(app));
BEGIN
    IF insist THEN
        PERFORM jwt._require_cron(command);
    ELSIF jwt._cron_database() <> current_database() THEN
        RAISE WARNING 'any rotation job of app "%" is left behind, because pg_cron lives in database "%"',
            app, jwt._cron_database() USING HINT = format('Connect to that database and run: %s', command);
        RETURN 0;
    ELSIF NOT jwt._has_cron() THEN
        RETURN 0;
    END IF;
    RETURN (SELECT count(cron.unschedule(j.jobid)) FROM cron.job j WHERE j.jobname = jwt._job_name(app));
END
$$;
COMMENT ON FUNCTION jwt._unschedule IS 'internal: removes an app''s pg_cron job, and says how many there were';

CREATE FUNCTION jwt._may_rotate(app_id bigint, role regrole) RETURNS boolean
    LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'pg_jwt_keys_may_rotate';
COMMENT ON FUNCTION jwt._may_rotate IS 'internal: whether a role has the rotate privilege on an app';

CREATE FUNCTION jwt._overdue_after(rotation_interval interval) RETURNS interval
    LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'pg_jwt_keys_overdue_after';
COMMENT ON FUNCTION jwt._overdue_after IS 'internal: how late a rotation may be before jwt.health reports it';

-- Two hours, so that an hourly job may miss one run, beyond the longest gap of a schedule that is less often than that.
CREATE FUNCTION jwt._longest_silence(schedule text) RETURNS interval LANGUAGE sql IMMUTABLE
RETURN (
    SELECT interval '2 hours' + CASE
        WHEN field[1] = '@hourly' OR field[2] LIKE 'second%' THEN interval '0'
        WHEN field[1] IN ('@daily', '@midnight') THEN '1 day'
        WHEN field[1] = '@weekly' THEN '7 days'
        WHEN field[1] = '@monthly' THEN '31 days'
        WHEN field[1] LIKE '@%' OR field[4] <> '*' THEN NULL
        WHEN field[3] <> '*' THEN '62 days'
        WHEN field[5] <> '*' THEN '7 days'
        WHEN field[2] <> '*' THEN '1 day'
        ELSE '0' END
    FROM pg_catalog.regexp_split_to_array(pg_catalog.lower(pg_catalog.btrim(schedule)), '[[:blank:]]+') field);
COMMENT ON FUNCTION jwt._longest_silence IS 'internal: how long a job on this schedule may go without a run, if that is known';

CREATE FUNCTION jwt._job_findings(app text) RETURNS TABLE (severity text, problem text, hint text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off
SET standard_conforming_strings = on AS $$
DECLARE
    -- As jwt._cron_database() gives it, without listing every setting. A placeholder has this flag.
    home text := CASE WHEN 'NO_SHOW_ALL' <> ALL (pg_settings_get_flags('cron.database_name'))
                      THEN current_setting('cron.database_name') END;
    jobs bigint[];
    due_since timestamptz;
    subject jwt._app := (SELECT a FROM jwt._app a WHERE a.name = app AND NOT jwt._is_overwritten('_app', a.ctid));
    -- An old snapshot may show two versions of this row.
    ran_at timestamptz := (SELECT max(r.ran_at) FROM jwt._rotation r WHERE r.app_id = subject.id);
BEGIN
    -- An app that only verifies needs a job once there is something to prune.
    IF subject.algorithms = '{}'
        AND NOT EXISTS (SELECT FROM jwt._key k WHERE k.app_id = subject.id AND k.state = 'retired')
        AND NOT EXISTS (SELECT FROM jwt._revoked_token t WHERE t.app_id = subject.id)
    THEN
        RETURN;
    END IF;
    IF home <> current_database() THEN
        IF coalesce(ran_at, subject.created_at) < clock_timestamp() - jwt._overdue_after(subject.rotation_interval) THEN
            RETURN QUERY VALUES ('warning', coalesce('rotate has not run since ' || ran_at, 'no run of rotate is on record'),
                format('Look in cron.job and cron.job_run_details of database %I, or run: SELECT jwt.schedule_rotation(%L);',
                       home, app));
        ELSIF ran_at IS NULL THEN
            RETURN QUERY VALUES ('info', 'no rotation job can be seen, because pg_cron lives in another database',
                                 format('Look in cron.job of database %I.', home));
        END IF;
        RETURN;
    END IF;
    IF jwt._has_cron() THEN
        -- Hand-written jobs count too.
        SELECT array_agg(j.jobid), clock_timestamp() - min(jwt._longest_silence(j.schedule)) INTO jobs, due_since
        FROM cron.job j
        WHERE j.active AND j.database = current_database() AND (
            j.command ~* 'jwt\.rotate_all\s*\('
            OR strpos(j.command, quote_literal(app)) > 0 AND j.command ~* 'jwt\.rotate\s*\('
            OR strpos(j.command, '.jwt_rotate') > 0
               AND strpos(regexp_replace(j.command, '\s+', ' ', 'g'), format(' %I.jwt_rotate', app)) > 0);
    END IF;
    IF jobs IS NULL THEN
        RETURN QUERY VALUES ('warning', 'no rotation job is scheduled',
                             format('Run: SELECT jwt.schedule_rotation(%L);', app));
    ELSIF NOT EXISTS (
        SELECT FROM cron.job j JOIN pg_roles r ON r.rolname = j.username
        WHERE j.jobid = ANY (jobs) AND r.rolcanlogin AND jwt._may_rotate(subject.id, r.oid))
    THEN
        RETURN QUERY VALUES ('warning', 'the role of the rotation job cannot log in or may not rotate',
                             format('Run: SELECT jwt.schedule_rotation(%L);', app));
    -- A launcher that starts before its database exists tries again, as at a container's first start.
    ELSIF NOT pg_is_in_recovery() AND (home IS NULL OR pg_postmaster_start_time() < clock_timestamp() - interval '1 minute')
        AND NOT EXISTS (SELECT FROM pg_stat_get_activity(NULL) a WHERE a.backend_type = 'pg_cron launcher')
    THEN
        RETURN QUERY VALUES ('warning', 'the rotation job cannot run, because pg_cron''s launcher is not running',
            'See that shared_preload_libraries has pg_cron and that max_worker_processes leaves room, and restart the server.');
    -- pg_cron never deletes a run, and has no index by job.
    ELSIF (SELECT d.status FROM cron.job_run_details d WHERE d.jobid = ANY (jobs) AND d.status IN ('succeeded', 'failed')
             AND d.runid > (SELECT max(latest.runid) - 10000 FROM cron.job_run_details latest)
           ORDER BY d.runid DESC LIMIT 1) = 'failed' THEN
        RETURN QUERY VALUES ('warning', 'the last run of the rotation job failed', 'See cron.job_run_details.');
    ELSIF coalesce(ran_at, subject.created_at) < due_since AND NOT EXISTS (
        SELECT FROM jwt._event e WHERE e.app_id = subject.id AND e.action = 'schedule_rotation' AND e.at >= due_since)
    THEN
        RETURN QUERY VALUES ('warning', 'the rotation job has missed its runs' || coalesce(' since ' || ran_at, ''),
                             'See cron.job_run_details and the server log.');
    END IF;
END
$$;
COMMENT ON FUNCTION jwt._job_findings IS 'internal: what jwt.health says about an app''s job';
