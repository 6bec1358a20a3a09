//! Reads the file that `pg_jwt_keys.master_key_file` names.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use zeroize::Zeroizing;

use super::config;
use crate::pg::backend;
use crate::pg::error::{Error, Result};

const MAX_FILE_BYTES: u64 = 64 * 1024;

/// Reads the master keys from `pg_jwt_keys.master_key_file`, in the file's order. The list is empty only if that GUC is
/// not set.
pub fn load() -> Result<Vec<XChaCha20Poly1305>> {
    let Some(path) = config::master_key_file()? else { return Ok(vec![]) };
    let text = read(&path)?;
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
    let lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).zip(1..).filter(|(line, _)| !line.is_empty());
    let keys = lines.map(|(line, number)| {
        let key = STANDARD.decode(line).ok().map(Zeroizing::new);
        key.and_then(|key| XChaCha20Poly1305::new_from_slice(&key).ok()).ok_or_else(|| {
            unusable(&format!("has no base64 32-byte key on line {number}"))
                .hint("Make a key with: openssl rand -base64 32")
        })
    });
    Some(keys.collect::<Result<Vec<_>>>()?).filter(|keys| !keys.is_empty()).ok_or_else(|| unusable("is empty"))
}

fn read(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let unreadable = |error: std::io::Error| {
        unusable("cannot be read")
            .detail(format!("{error}."))
            .hint("Restore the file, or correct the setting and reload the server.")
    };
    // Once before opening, which would hang on a pipe, and once on what was really opened.
    check(&path.metadata().map_err(unreadable)?)?;
    let mut file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    check(&metadata)?;
    let mut text = Zeroizing::new(vec![0; metadata.len() as usize]);
    file.read_exact(&mut text).map_err(unreadable)?;
    Ok(text)
}

/// The rule that PostgreSQL has for its TLS key.
fn check(file: &Metadata) -> Result<()> {
    if !file.is_file() || file.len() > MAX_FILE_BYTES {
        return Err(unusable("is not a regular file of at most 64 KiB"));
    }
    let forbidden = match file.uid() {
        owner if owner == backend::operating_system_user() => 0o077,
        0 => 0o037,
        _ => return Err(unusable("must be owned by the database user or root")),
    };
    if file.mode() & forbidden != 0 {
        return Err(unusable("has group or world access").hint(
            "Give it permissions u=rw (0600) or less if the database user owns it, or u=rw,g=r (0640) or less if root does.",
        ));
    }
    Ok(())
}

fn unusable(how: &str) -> Error {
    Error::wrong_state(format!("the file in pg_jwt_keys.master_key_file {how}"))
}
