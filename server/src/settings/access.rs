//! The settings under `auth` and `tls`. Someone who asks for half of either must not be left thinking that it is on.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use terrace_cql::access::{DEFAULT_HASH_COST, HASH_COSTS, LoginOptions};

use super::layers::Layers;
use super::values::{count, duration, one_of, path, text};
use crate::access::{AccessSettings, TlsFiles, token};

const TIMEOUT: Duration = Duration::from_secs(10);

pub fn take(layers: &mut Layers) -> Result<AccessSettings> {
    Ok(AccessSettings {
        logins: logins(layers)?,
        login_timeout: layers.take("auth.login_timeout", duration, TIMEOUT)?,
        admin_token: layers.take_secret("auth.admin_token", token::parse)?,
        tls: tls(layers)?,
    })
}

fn logins(layers: &mut Layers) -> Result<Option<LoginOptions>> {
    let mut flag = |key| layers.take(key, one_of([("true", Some(true)), ("false", Some(false))]), None);
    let (enabled, reset) = (flag("auth.enabled")?, flag("auth.reset_superuser")?);
    let costs = *HASH_COSTS.start() as usize..=*HASH_COSTS.end() as usize;
    let options = LoginOptions {
        superuser_password: layers.take_secret("auth.superuser_password", text)?,
        reset_superuser: reset.unwrap_or(false),
        hash_cost: layers.take("auth.hash_cost", count(costs), DEFAULT_HASH_COST as usize)? as u32,
    };
    ensure!(
        enabled.is_some() || options.superuser_password.is_none(),
        "auth.superuser_password does not turn logins on; set auth.enabled too"
    );
    ensure!(
        !options.reset_superuser || enabled == Some(true) && options.superuser_password.is_some(),
        "auth.reset_superuser needs auth.enabled and auth.superuser_password"
    );
    Ok((enabled == Some(true)).then_some(options))
}

fn tls(layers: &mut Layers) -> Result<Option<TlsFiles>> {
    let handshake_timeout = layers.take("tls.handshake_timeout", duration, TIMEOUT)?;
    let mut file = |key| layers.take(key, |text| path(text).map(Some), None);
    match (file("tls.cert")?, file("tls.key")?, file("tls.client_ca")?) {
        (Some(cert), Some(key), client_ca) => Ok(Some(TlsFiles { cert, key, client_ca, handshake_timeout })),
        (None, None, None) => Ok(None),
        (None, None, Some(_)) => bail!("tls.client_ca needs tls.cert and tls.key"),
        _ => bail!("tls.cert and tls.key go together; set both"),
    }
}
