//! The settings under `auth` and `tls`. An incomplete setup of either is an error, so that nobody believes it to be on
//! when it is off.

use anyhow::{Result, bail, ensure};
use terrace_cql::access::{DEFAULT_HASH_COST, HASH_COSTS, LoginOptions};

use super::layers::Layers;
use super::values::{count, duration, flag, path, text};
use crate::access::{AccessSettings, TlsFiles, admin_token};

const TIMEOUT: &str = "10s";

pub fn take(layers: &mut Layers) -> Result<AccessSettings> {
    let (tls, has_admin_tls) = (tls(layers)?, layers.take("tls.admin", flag, false)?);
    ensure!(!has_admin_tls || tls.is_some(), "tls.admin needs tls.cert and tls.key");
    Ok(AccessSettings {
        logins: logins(layers)?,
        login_timeout: layers.take("auth.login_timeout", duration, TIMEOUT)?,
        admin_token: layers.take_secret("auth.admin_token", admin_token::parse)?,
        tls,
        has_admin_tls,
    })
}

fn logins(layers: &mut Layers) -> Result<Option<LoginOptions>> {
    let (is_decided, enabled) = (layers.has("auth.enabled"), layers.take("auth.enabled", flag, false)?);
    let costs = *HASH_COSTS.start() as usize..=*HASH_COSTS.end() as usize;
    let options = LoginOptions {
        superuser_password: layers.take_secret("auth.superuser_password", text)?,
        reset_superuser: layers.take("auth.reset_superuser", flag, false)?,
        hash_cost: layers.take("auth.hash_cost", count(costs), DEFAULT_HASH_COST)? as u32,
    };
    ensure!(
        is_decided || options.superuser_password.is_none(),
        "auth.superuser_password does not turn logins on; set auth.enabled too"
    );
    ensure!(
        !options.reset_superuser || enabled && options.superuser_password.is_some(),
        "auth.reset_superuser needs auth.enabled and auth.superuser_password"
    );
    Ok(enabled.then_some(options))
}

fn tls(layers: &mut Layers) -> Result<Option<TlsFiles>> {
    let handshake_timeout = layers.take("tls.handshake_timeout", duration, TIMEOUT)?;
    // A setting that holds a key, and not its path, must not be echoed in an error.
    let mut file = |key| match layers.is_pem(key) {
        true => bail!("{key} must be the path of a file, not its text"),
        false => layers.take_optional(key, path),
    };
    match (file("tls.cert")?, file("tls.key")?, file("tls.client_ca")?) {
        (Some(cert), Some(key), client_ca) => Ok(Some(TlsFiles { cert, key, client_ca, handshake_timeout })),
        (None, None, None) => Ok(None),
        (None, None, Some(_)) => bail!("tls.client_ca needs tls.cert and tls.key"),
        _ => bail!("tls.cert and tls.key go together; set both"),
    }
}
