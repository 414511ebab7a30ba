//! How `terrace admin` finds a credential, once a server has asked for one.

use std::net::ToSocketAddrs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;

use crate::access::admin_token;
use crate::settings::Settings;

/// Where the credential is. No secret is an argument, because every user of the machine can see those.
#[derive(Args)]
#[group(multiple = false)]
pub struct Credential {
    /// A file with the admin token [default: auth.admin_token, or admin_token in data_dir]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The server's file of settings, in which to look for those two
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A superuser to act as, whose password is read from standard input
    #[arg(long, global = true, value_name = "ROLE")]
    user: Option<String>,
}

impl Credential {
    /// The `Authorization` header for the server at `address`.
    pub fn header(&self, address: &str) -> Result<String> {
        if let Some(role) = &self.user {
            let password = std::io::stdin().lines().next().context("--user takes a password on standard input")??;
            return Ok(format!("Basic {}", BASE64_STANDARD.encode(format!("{role}:{password}"))));
        }
        let token =
            self.token(address).context("this action needs a credential; give --token-file, --config or --user");
        Ok(format!("Bearer {}", token?))
    }

    fn token(&self, address: &str) -> Result<String> {
        if let Some(path) = &self.token_file {
            return admin_token::read(path);
        }
        let settings = Settings::load_for_client(self.config.as_deref())?;
        if let Some(token) = settings.access.admin_token {
            return Ok(token);
        }
        // A file that was merely found belongs to a server on this machine, and must not go to another.
        let is_local = address
            .to_socket_addrs()?
            .all(|to| to.ip().is_loopback() || to.ip().is_unspecified() || to.ip() == settings.admin_listen.ip());
        ensure!(is_local || self.config.is_some(), "{address} may be another machine");
        admin_token::read(&admin_token::path(&settings.storage.data_dir))
    }
}
