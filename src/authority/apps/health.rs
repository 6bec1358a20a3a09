//! The checks behind the view `jwt.health`.

use std::collections::BTreeSet;
use std::ffi::CStr;

use super::postdated;
use crate::authority::sessions::claims_function;
use crate::jose::keys::is_public_key;
use crate::lifecycle::clock;
use crate::lifecycle::health::{Problem, problems};
use crate::pg::error::{Result, literal, quoted};
use crate::pg::{backend, role, spi};
use crate::store::app::App;
use crate::store::grant::{self, Privilege};
use crate::store::key::KeyRow;
use crate::store::schema::APP;
use crate::store::seal::MasterKeys;
use crate::store::{api_key, catalog, rotation};

/// One row of `jwt.health`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Finding {
    /// `critical`, `warning` or `info`.
    pub severity: String,
    pub problem: String,
    pub hint: String,
}

fn finding(severity: &str, problem: impl Into<String>, hint: impl Into<String>) -> Finding {
    Finding { severity: severity.into(), problem: problem.into(), hint: hint.into() }
}

/// Returns every finding, with its app's name, for each app that the caller can see. The older catalog's view calls
/// this.
pub fn findings() -> Result<BTreeSet<(String, Finding)>> {
    let mut all = shared_findings()?;
    for app in App::all()? {
        all.extend(app_findings(&app.name)?.into_iter().map(|finding| (app.name.clone(), finding)));
    }
    Ok(all)
}

/// Returns the findings that are about one app alone. There are none if it is gone, or the caller cannot see it.
pub fn app_findings(name: &str) -> Result<BTreeSet<Finding>> {
    let Some(app) = App::get_if_exists(name)? else { return Ok(BTreeSet::new()) };
    if !is_visible(&app)? {
        return Ok(BTreeSet::new());
    }
    let master_keys = MasterKeys::open().map_err(|error| finding("critical", error.message(), CORRECT_FILE));
    let mut findings = of_keys(&app, &master_keys)?;
    findings.extend(of_postdated(&app)?);
    findings.extend(of_rule(&app));
    findings.extend(of_claims_function(&app)?);
    findings.extend(of_api_keys(&app)?);
    findings.extend(of_query(c"SELECT * FROM jwt._surroundings($1)", &[&app.name])?);
    Ok(findings)
}

/// Returns the findings about the extension's own objects, once for each app that the caller can see.
pub fn shared_findings() -> Result<BTreeSet<(String, Finding)>> {
    let has_own_query = catalog::current()?.has_installation_faults();
    let mut shared = of_triggers()?;
    if has_own_query {
        shared.extend(of_query(c"SELECT * FROM jwt._installation_faults()", &[])?);
    }
    let mut findings = BTreeSet::new();
    for app in if shared.is_empty() { vec![] } else { App::all()? } {
        if is_visible(&app)? {
            findings.extend(shared.iter().map(|finding| (app.name.clone(), finding.clone())));
        }
    }
    Ok(findings)
}

fn is_visible(app: &App) -> Result<bool> {
    Ok(role::is_monitor() || grant::caller_has(app.id, Privilege::Monitor)?)
}

/// Runs one of the checks in `sql/health.sql`, as the extension's owner.
fn of_query(sql: &CStr, parameters: &[&str]) -> Result<Vec<Finding>> {
    let rows = spi::query_as(APP.owner()?, sql, parameters)?;
    Ok(rows.iter().map(|row| finding(&row[0], &row[1], &row[2])).collect())
}

const CORRECT_FILE: &str = "Correct the file or the setting, and reload the server.";

fn of_keys(app: &App, master_keys: &Result<MasterKeys, Finding>) -> Result<BTreeSet<Finding>> {
    let mut findings = BTreeSet::new();
    for tenant in app.key_scopes()? {
        let keys = backend::with_temporary_context(|| KeyRow::of_tenant(app, &tenant))?;
        let key_problems = problems(&app.settings, &KeyRow::lives(&keys), backend::now());
        findings.extend(key_problems.into_iter().map(|problem| of_problem(app, problem)));
        for key in keys.iter().filter(|key| key.secret.is_some()) {
            match master_keys {
                Ok(master_keys) => findings.extend(of_secret(app, master_keys, key)),
                Err(unusable) => _ = findings.insert(unusable.clone()),
            }
        }
    }
    Ok(findings)
}

fn of_triggers() -> Result<Vec<Finding>> {
    const HINT: &str = "It must be an AFTER row trigger with no WHEN, column list or transition table, whose function a \
        superuser owns. If it belongs to another table's foreign key, or other roles may add triggers, it also needs \
        ALTER TABLE ... ENABLE ALWAYS TRIGGER. Do that only if you trust whoever made it.";
    let mut findings = vec![];
    for table in catalog::current()?.tables() {
        let on = table.name.text.to_string_lossy();
        let problem =
            |name: &String| format!("trigger {} on jwt.{on} does not fire for the extension's writes", quoted(name));
        findings.extend(table.skipped_triggers()?.iter().map(|name| finding("warning", problem(name), HINT)));
    }
    Ok(findings)
}

/// Such a rule can no longer be set, but an earlier version may have stored it.
fn of_rule(app: &App) -> Option<Finding> {
    let fault = app.settings.claim_rule.as_ref()?.fault()?;
    Some(finding(
        "critical",
        format!("claim_rule {}, or it refuses tokens that it should accept", fault.rule()),
        fault.hint(),
    ))
}

fn of_claims_function(app: &App) -> Result<Option<Finding>> {
    let Some(name) = &app.settings.claims_function else { return Ok(None) };
    let fault = claims_function::find(app, name)?.err();
    Ok(fault.map(|fault| {
        finding("critical", format!("{}, so nobody can log in, refresh or use an API key", fault.problem), fault.hint)
    }))
}

fn of_api_keys(app: &App) -> Result<Option<Finding>> {
    let are_stranded = app.settings.algorithms.is_empty() && api_key::any_live(app.id, backend::now())?;
    Ok(are_stranded.then(|| {
        let problem = "the app has API keys, and no algorithms to sign their tokens with";
        finding("critical", problem, "Give it an algorithm with jwt.configure(), or revoke the keys.")
    }))
}

fn of_postdated(app: &App) -> Result<Vec<Finding>> {
    let (runs, now) = (rotation::runs(app)?, backend::now());
    let mut kinds = postdated::find(app, now)?;
    let is_last_run_ahead = runs.last > clock::skew_limit(now);
    if is_last_run_ahead {
        kinds.push("the last run of rotate");
    }
    // Once a run has done the urgent repairs, the rest only waits for the next.
    let severity = if runs.left_postdated && !is_last_run_ahead { "warning" } else { "critical" };
    let hint = format!("Once the clock is right, run: SELECT jwt.rotate({});", literal(&app.name));
    let problem = |what| format!("{what} is dated in the future, so the server's clock is or was wrong");
    Ok(kinds.into_iter().map(|what| finding(severity, problem(what), &hint)).collect())
}

fn of_problem(app: &App, problem: Problem) -> Finding {
    let rotate = format!("Run: SELECT jwt.rotate({});", literal(&app.name));
    match problem {
        Problem::MissingKey => finding("critical", "a key line lacks its one current and one next key", rotate),
        Problem::Overdue => finding("warning", "rotation is overdue", rotate),
        Problem::GraceOutlastsInterval => finding(
            "warning",
            "the grace period is not shorter than rotation_interval, so rotations will be skipped",
            "Lower jwks_max_age or jwks_stale_if_error, or raise rotation_interval.",
        ),
    }
}

fn of_secret(app: &App, master_keys: &MasterKeys, key: &KeyRow) -> Option<Finding> {
    const RESEAL: &str = "As a superuser, run: SELECT jwt.reseal();";
    Some(match master_keys.unseal(key) {
        Ok((secret, _)) if key.life.algorithm.is_symmetric() && is_public_key(&secret) => finding(
            "critical",
            format!("HMAC secret {} is a public key, so anyone can make tokens that verify", quoted(&key.kid)),
            format!("Run: SELECT jwt.revoke_key({}, {});", literal(&app.name), literal(&key.kid)),
        ),
        Ok((_, Some(0))) => return None,
        Ok((_, Some(_))) => finding("info", "private keys are sealed under an older master key", RESEAL),
        Ok((_, None)) if master_keys.seals() => finding("warning", "private keys are stored unsealed", RESEAL),
        Ok((_, None)) => finding(
            "warning",
            "private keys are stored unsealed",
            "Set pg_jwt_keys.master_key_file, then run jwt.reseal().",
        ),
        Err(error) => finding("critical", error.message(), CORRECT_FILE),
    })
}
