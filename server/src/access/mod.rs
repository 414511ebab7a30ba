//! Authentication and TLS. Authorization, which is what a role may do, is in `terrace_cql::access`.
//!
//! - `authenticator` checks passwords for both ports, and throttles guessing.
//! - `tls` is TLS on both ports, with `client_verifier` and `handshake_log`. `client_tls` is that of the commands.
//! - `pem`, `certificate` and `trust_store` read and check certificates, for that port and for the import.
//! - `pending` limits each client's connections that have not finished the handshake and the login.
//! - `admin_token` is the admin port's credential. `audit_file` writes the audit log.

pub mod admin_token;
mod audit_file;
mod authenticator;
mod certificate;
pub mod client_tls;
mod client_verifier;
mod handshake_log;
mod pem;
mod pending;
mod tls;
mod trust_store;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::fs::Mode;
use rustix::process::umask;
use terrace_cql::Engine;
use terrace_cql::access::LoginOptions;
use tracing::{info, warn};

pub use audit_file::{AuditFile, AuditSettings};
pub use authenticator::Authenticator;
use pending::PendingConnections;
pub use tls::{Tls, TlsFiles, TlsSession};

/// The settings under `auth` and `tls`. The type has no `Debug`, because it holds secrets.
pub struct AccessSettings {
    /// Present if logins are on.
    pub logins: Option<LoginOptions>,
    pub login_timeout: Duration,
    pub admin_token: Option<String>,
    pub tls: Option<TlsFiles>,
    /// Whether the admin port has TLS too.
    pub has_admin_tls: bool,
}

impl AccessSettings {
    /// Whether the admin port's actions need a credential even if none is set.
    pub fn needs_token(&self, admin_listen: SocketAddr) -> bool {
        self.logins.is_some() || !admin_listen.ip().is_loopback()
    }

    /// Warnings of what listening at these addresses exposes.
    pub fn exposure_warnings(&self, listen: SocketAddr, admin_listen: SocketAddr) -> impl Iterator<Item = String> {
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

/// The checks that a new CQL connection must pass. By default there are none.
#[derive(Default)]
pub struct AccessControl {
    pub tls: Option<Arc<Tls>>,
    pub authenticator: Option<Arc<Authenticator>>,
    pub pending: PendingConnections,
}

/// Turns logins on, if there are `options`.
pub async fn start_logins(
    engine: &Arc<Engine>,
    options: Option<LoginOptions>,
    timeout: Duration,
) -> Result<Option<Arc<Authenticator>>> {
    let Some(options) = options else { return Ok(None) };
    let (has_password, is_reset) = (options.superuser_password.is_some(), options.reset_superuser);
    match engine.require_logins(options).await.context("cannot turn logins on")? {
        true if is_reset => warn!("the role cassandra has been reset; now remove auth.reset_superuser"),
        true => info!("created the superuser cassandra"),
        false if has_password => info!("there are roles already, so auth.superuser_password is not used"),
        false => {}
    }
    Ok(Some(Arc::new(Authenticator::new(engine.clone(), timeout))))
}

/// Sets the umask so that the machine's other users cannot read new files, which hold the data and password hashes.
pub fn keep_files_private() {
    umask(umask(Mode::RWXO) | Mode::RWXO);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listening_beyond_loopback_is_warned_of_and_takes_a_token() {
        let mut settings = AccessSettings {
            logins: None,
            login_timeout: Duration::MAX,
            admin_token: None,
            tls: None,
            has_admin_tls: false,
        };
        let (near, far) = ("[::1]:1".parse().unwrap(), "0.0.0.0:1".parse().unwrap());
        assert_eq!((settings.needs_token(near), settings.needs_token(far)), (false, true));
        assert_eq!(settings.exposure_warnings(near, near).count(), 0);
        assert!(settings.exposure_warnings(far, near).collect::<String>().contains("no logins"));
        assert!(settings.exposure_warnings(near, far).collect::<String>().starts_with("admin_listen"));

        settings.logins = Some(LoginOptions { superuser_password: None, reset_superuser: false, hash_cost: 4 });
        assert!(settings.needs_token(near));
        assert!(settings.exposure_warnings(far, near).collect::<String>().contains("no TLS"));
    }
}
