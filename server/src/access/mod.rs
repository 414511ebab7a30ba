//! Who gets in. What a role may do once it is in is up to `terrace_cql::access`.
//!
//! - `logins` checks passwords for both ports, and slows down those who guess.
//! - `tls` is TLS on the CQL port, with `client_verifier` and `handshake_log`.
//! - `pem`, `certificate` and `trust` read and check certificates, for that port and for the import.
//! - `strangers` bounds the connections that have yet to get past those.
//! - `token` is the admin port's credential.

mod certificate;
mod client_verifier;
mod handshake_log;
mod logins;
mod pem;
mod strangers;
mod tls;
pub mod token;
mod trust;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::fs::Mode;
use rustix::process::umask;
use terrace_cql::Engine;
use terrace_cql::access::LoginOptions;
use tracing::{info, warn};

pub use certificate::Side;
pub use logins::Logins;
pub use pem::{PemFile, identity};
use strangers::Strangers;
pub use tls::{Tls, TlsFiles, crypto_provider};
pub use trust::{Accepted, Refusal, Trust, sign_command};

/// The settings under `auth` and `tls`. It has no `Debug`, because of the secrets.
pub struct AccessSettings {
    /// Present if logins are on.
    pub logins: Option<LoginOptions>,
    pub login_timeout: Duration,
    pub admin_token: Option<String>,
    pub tls: Option<TlsFiles>,
}

impl AccessSettings {
    /// Whether the admin port's actions need a credential even if none is set.
    pub fn needs_token(&self, admin_listen: SocketAddr) -> bool {
        self.logins.is_some() || !admin_listen.ip().is_loopback()
    }

    /// What the operator should know of listening at these addresses.
    pub fn exposures(&self, listen: SocketAddr, admin_listen: SocketAddr) -> impl Iterator<Item = String> {
        let cql = match (&self.logins, &self.tls) {
            (None, Some(TlsFiles { client_ca: Some(_), .. })) => {
                Some("there are no logins: whoever has a client certificate has full access")
            }
            (None, _) => Some("there are no logins: whoever can reach it has full access; set auth.enabled"),
            (Some(_), None) => Some("there is no TLS: passwords cross the network in the clear; set tls.cert"),
            (Some(_), Some(_)) => None,
        };
        let admin = Some("whoever can reach it sees the metrics and the names of tables; its actions need the token");
        [("listen", listen, cql), ("admin_listen", admin_listen, admin)]
            .into_iter()
            .filter(|(_, address, _)| !address.ip().is_loopback())
            .filter_map(|(key, address, exposure)| Some(format!("{key} is {address} and {}", exposure?)))
    }
}

/// What a new CQL connection has to get past. By default, nothing.
#[derive(Default)]
pub struct Door {
    pub tls: Option<Arc<Tls>>,
    pub logins: Option<Arc<Logins>>,
    pub strangers: Strangers,
}

/// Turns logins on, if `options` are there to ask for that.
pub async fn start_logins(
    engine: &Arc<Engine>,
    options: Option<LoginOptions>,
    timeout: Duration,
) -> Result<Option<Arc<Logins>>> {
    let Some(options) = options else { return Ok(None) };
    let (has_password, is_reset) = (options.superuser_password.is_some(), options.reset_superuser);
    match engine.require_logins(options).await.context("cannot turn logins on")? {
        true if is_reset => warn!("the role cassandra has been reset; now remove auth.reset_superuser"),
        true => info!("created the superuser cassandra"),
        false if has_password => info!("there are roles already, so auth.superuser_password is not used"),
        false => {}
    }
    Ok(Some(Arc::new(Logins::new(engine.clone(), timeout))))
}

/// Keeps the files that are made from now on from the machine's other users: they hold the data and the hashes.
pub fn keep_files_private() {
    umask(umask(Mode::RWXO) | Mode::RWXO);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listening_beyond_loopback_is_warned_of_and_takes_a_token() {
        let mut settings = AccessSettings { logins: None, login_timeout: Duration::MAX, admin_token: None, tls: None };
        let (near, far) = ("[::1]:1".parse().unwrap(), "0.0.0.0:1".parse().unwrap());
        assert_eq!((settings.needs_token(near), settings.needs_token(far)), (false, true));
        assert_eq!(settings.exposures(near, near).count(), 0);
        assert!(settings.exposures(far, near).collect::<String>().contains("no logins"));
        assert!(settings.exposures(near, far).collect::<String>().starts_with("admin_listen"));

        settings.logins = Some(LoginOptions { superuser_password: None, reset_superuser: false, hash_cost: 4 });
        assert!(settings.needs_token(near));
        assert!(settings.exposures(far, near).collect::<String>().contains("no TLS"));
    }
}
