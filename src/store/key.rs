//! A key's row.

use zeroize::Zeroizing;

use super::app::App;
use super::schema::{KEY, KEY_BY_KID, KEY_BY_TENANT_AND_STATE, KEY_BY_THUMBPRINT};
use super::tenant;
use crate::jose::keys::{Key, Secret};
use crate::jose::{Algorithm, Span};
use crate::lifecycle::{Life, Origin, State};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::table::Condition::{Int, Text};
use crate::pg::table::{Row, RowId};

pub struct KeyRow {
    /// `None` until the key is first written.
    pub row: Option<RowId>,
    pub app_id: i64,
    pub kid: String,
    pub tenant: String,
    pub life: Life,
    pub matches_no_kid: bool,
    /// Outlasts the secret, so that a revoked key is recognised under another `kid`.
    pub thumbprint: String,
    pub public: Option<Vec<u8>>,
    pub sealed: bool,
    pub secret: Option<Secret>,
}

impl KeyRow {
    /// With no secret yet: `Vault::store` adds that.
    pub fn new(app: &App, tenant: &str, kid: String, key: &Key, life: Life) -> Result<Self> {
        Ok(Self {
            row: None,
            app_id: app.id,
            kid,
            tenant: tenant.into(),
            life,
            matches_no_kid: false,
            thumbprint: key.thumbprint()?,
            public: key.public().map(Into::into),
            sealed: false,
            secret: None,
        })
    }

    pub fn find(app: &App, kid: &str) -> Result<Option<Self>> {
        KEY_BY_KID.first(&[Int(app.id), Text(kid)], Self::read)
    }

    pub fn get(app: &App, kid: &str) -> Result<Self> {
        let unknown = || Error::unknown(format!("app {} has no key {}", quoted(&app.name), quoted(kid)));
        Self::find(app, kid)?.ok_or_else(unknown)
    }

    pub fn of_tenant(app: &App, tenant: &str) -> Result<Vec<Self>> {
        KEY_BY_TENANT_AND_STATE.all(&[Int(app.id), Text(tenant)], Self::read)
    }

    pub fn in_state(app: &App, tenant: &str, state: State) -> Result<Vec<Self>> {
        KEY_BY_TENANT_AND_STATE.all(&[Int(app.id), Text(tenant), Text(state.name())], Self::read)
    }

    pub fn with_thumbprint(app: &App, thumbprint: &str) -> Result<Vec<Self>> {
        KEY_BY_THUMBPRINT.all(&[Int(app.id), Text(thumbprint)], Self::read)
    }

    pub fn lives(keys: &[Self]) -> Vec<Life> {
        keys.iter().map(|key| key.life).collect()
    }

    pub fn tenant(&self) -> Option<&str> {
        tenant::named(&self.tenant)
    }

    pub fn serves_no_kid(&self, algorithm: Algorithm) -> bool {
        self.matches_no_kid && self.life.algorithm == algorithm && self.life.state != State::Revoked
    }

    pub fn public_key(&self) -> Key {
        Key::from_stored(self.life.algorithm, self.public.clone(), None)
    }

    /// Moves the key on, and erases a secret that it no longer needs.
    pub fn live(&mut self, life: Life) {
        self.life = life;
        if life.state == State::Revoked || (life.state == State::Retired && !life.algorithm.is_symmetric()) {
            (self.sealed, self.secret) = (false, None);
        }
    }

    pub fn read(row: &mut Row) -> Result<Self> {
        fn named<T: Copy>(name: &str, all: &[T], name_of: fn(T) -> &'static str) -> Result<T> {
            let damaged = || Error::wrong_state(format!("jwt._key has the unknown value {}", quoted(name)));
            all.iter().copied().find(|&value| name_of(value) == name).ok_or_else(damaged)
        }
        let Row { id, columns } = row;
        Ok(Self {
            row: Some(*id),
            app_id: columns.take("app_id")?,
            kid: columns.take("kid")?,
            tenant: columns.take("tenant")?,
            life: Life {
                algorithm: columns.take("algorithm")?,
                origin: named(columns.take("origin")?, &Origin::ALL, Origin::name)?,
                state: named(columns.take("state")?, &State::ALL, State::name)?,
                created_at: columns.take("created_at")?,
                since: columns.take("since")?,
                ready_at: columns.take("ready_at")?,
                keep_until: columns.take("keep_until")?,
                longest_lifetime: columns.take::<Span>("longest_lifetime")?.at_most(),
            },
            matches_no_kid: columns.take("matches_no_kid")?,
            thumbprint: columns.take("thumbprint")?,
            public: columns.take::<Option<&[u8]>>("public_key")?.map(Into::into),
            sealed: columns.take("sealed")?,
            secret: columns.take::<Option<&[u8]>>("secret")?.map(|secret| Zeroizing::new(secret.into())),
        })
    }

    /// Once only: afterwards the row lies elsewhere.
    pub fn write(&self) -> Result<()> {
        let life = &self.life;
        KEY.write(
            self.row,
            &[
                &self.app_id,
                &self.kid,
                &self.tenant,
                &life.algorithm,
                &life.origin.name(),
                &life.state.name(),
                &life.created_at,
                &life.since,
                &life.ready_at,
                &life.keep_until,
                &Span { months: 0, micros: life.longest_lifetime },
                &self.matches_no_kid,
                &self.thumbprint,
                &self.public.as_deref(),
                &self.sealed,
                &self.secret.as_ref().map(|secret| secret.as_slice()),
            ],
        )
    }

    pub fn delete(&self) -> Result<()> {
        self.row.map_or(Ok(()), |row| KEY.delete(row))
    }
}
