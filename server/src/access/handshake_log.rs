//! Explains failed TLS handshakes in the log, at a bounded rate so that unauthenticated clients cannot fill it.

use std::collections::HashSet;
use std::io;
use std::time::Duration;

use tokio::time::Instant;
use tokio_rustls::rustls::{AlertDescription, CertificateError, Error};

use super::certificate::Side;
use super::trust_store::{KEY_KINDS, MAKE_KEY, sign_command};

const PERIOD: Duration = Duration::from_secs(60);
const MAX_REASONS: usize = 30;

/// Admits each distinct reason once in a [`PERIOD`], and at most [`MAX_REASONS`] of them.
#[derive(Default)]
pub struct ReasonLimiter {
    since: Option<Instant>,
    logged: HashSet<String>,
    skipped: u64,
}

impl ReasonLimiter {
    /// Returns `None` if the reason is not to be logged, and else how many were skipped since the last that was.
    pub fn admit(&mut self, reason: &str) -> Option<u64> {
        if self.since.is_none_or(|since| since.elapsed() >= PERIOD) {
            self.since = Some(Instant::now());
            self.logged.clear();
        }
        if self.logged.len() < MAX_REASONS && self.logged.insert(reason.into()) {
            return Some(std::mem::take(&mut self.skipped));
        }
        self.skipped += 1;
        None
    }
}

/// What an operator can do about a TLS error. It is `None` for a client that just disconnects, as health probes do.
pub fn explain(error: &io::Error) -> Option<String> {
    use AlertDescription::{BadCertificate, CertificateExpired, CertificateUnknown, UnknownCA, UnsupportedCertificate};
    let make = |side| format!("`{MAKE_KEY}` and `{}`", sign_command(side));
    Some(match error.get_ref()?.downcast_ref()? {
        Error::NoCertificatesPresented => format!(
            "it showed no certificate, and tls.client_ca asks for one. It needs one that is in that file or comes from \
             an authority there, with a key of {KEY_KINDS}; make one with {}",
            make(Side::Client)
        ),
        Error::InvalidCertificate(CertificateError::BadSignature) => {
            "it did not prove that it has the key of its certificate; give it the key that belongs to that".into()
        }
        Error::AlertReceived(
            alert @ (BadCertificate | CertificateExpired | CertificateUnknown | UnknownCA | UnsupportedCertificate),
        ) => format!(
            "it does not accept tls.cert ({alert:?}). It must trust that certificate or its authority, and may need it \
             to name this host; make one that does with {}",
            make(Side::Server)
        ),
        Error::InvalidMessage(_) => "it does not speak TLS; turn that on in the client, as `cqlsh --ssl` does".into(),
        Error::PeerIncompatible(why) => {
            format!("it needs TLS 1.2 or 1.3, with ECDHE and AES-GCM or ChaCha20 ({why:?})")
        }
        other => other.to_string(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_reason_is_logged_once_in_a_period_and_only_so_many_are() {
        let mut limiter = ReasonLimiter::default();
        assert_eq!(["a", "a", "a", "b"].map(|reason| limiter.admit(reason)), [Some(0), None, None, Some(2)]);
        assert_eq!((0..100).filter_map(|n| limiter.admit(&n.to_string())).count(), MAX_REASONS - 2);
        tokio::time::advance(PERIOD).await;
        assert_eq!(limiter.admit("a"), Some(102 - MAX_REASONS as u64));
    }
}
