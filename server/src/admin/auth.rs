//! Authenticates requests for the admin port's actions.
//!
//! With logins on, or beyond loopback, an action needs the admin token or a superuser's password. Otherwise being on
//! this machine is enough. A web page is refused either way: any that the operator has open can reach loopback.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use subtle::ConstantTimeEq;

use super::error::Result;
use crate::access::Authenticator;

/// The credentials that are accepted.
pub struct AdminAuth {
    /// `None` if no credential is needed.
    pub token: Option<String>,
    pub authenticator: Option<Arc<Authenticator>>,
}

impl AdminAuth {
    /// Fails unless a request with these headers may run an action.
    pub async fn check(&self, headers: &HeaderMap, client: IpAddr) -> Result<()> {
        let Some(token) = &self.token else { return refuse_other_hosts(headers) };
        let authorization = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let passes = match authorization {
            Some((scheme, given)) if scheme.eq_ignore_ascii_case("bearer") => {
                given.as_bytes().ct_eq(token.as_bytes()).into()
            }
            Some((scheme, given)) if scheme.eq_ignore_ascii_case("basic") => {
                self.is_superuser(given, client).await.unwrap_or(false)
            }
            _ => false,
        };
        let or_login = if self.authenticator.is_some() { ", or a superuser's password" } else { "" };
        let refusal = || (StatusCode::UNAUTHORIZED, format!("this action needs the server's admin token{or_login}\n"));
        passes.then_some(()).ok_or_else(refusal)
    }

    async fn is_superuser(&self, encoded: &str, client: IpAddr) -> Option<bool> {
        let (authenticator, decoded) =
            (self.authenticator.as_ref()?, String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?);
        let (role, password) = decoded.split_once(':')?;
        let login = tokio::time::timeout(authenticator.timeout, authenticator.check(client, role, password.as_bytes()));
        Some(login.await.ok()??.is_superuser())
    }
}

/// Refuses requests that a web page made. Browsers send a page's origin with each POST, and Terrace has no page that
/// posts. So every origin is refused, even our own, which DNS rebinding could imitate.
pub fn refuse_web_pages(headers: &HeaderMap) -> Result<()> {
    if headers.contains_key(header::ORIGIN) || headers.get("sec-fetch-site").is_some_and(|site| site != "none") {
        return Err((StatusCode::FORBIDDEN, "web pages may not use the admin API\n".into()));
    }
    Ok(())
}

/// Refuses a `Host` other than localhost or an IP address. After DNS rebinding a page still sends its own name there,
/// even from a browser that sends no origin.
fn refuse_other_hosts(headers: &HeaderMap) -> Result<()> {
    let is_direct = |authority: Authority| {
        let host = authority.host();
        host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    if headers.get(header::HOST).is_some_and(|host| !Authority::try_from(host.as_bytes()).is_ok_and(is_direct)) {
        return Err((StatusCode::FORBIDDEN, "name the server as localhost, or by its IP address\n".into()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_requests_that_no_page_made_get_through() {
        for (name, value, allowed) in [
            ("user-agent", "curl", true),
            ("sec-fetch-site", "none", true),
            ("sec-fetch-site", "cross-site", false),
            ("origin", "https://example.com", false),
            ("origin", "null", false),
            ("host", "localhost:9180", true),
            ("host", "127.0.0.1:9180", true),
            ("host", "[::1]:9180", true),
            ("host", "rebound.example:9180", false),
            ("host", "127.0.0.1.example", false),
        ] {
            let headers = HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
            let open = AdminAuth { token: None, authenticator: None }.check(&headers, [127, 0, 0, 1].into()).await;
            assert_eq!(refuse_web_pages(&headers).and(open).is_ok(), allowed, "{name}: {value}");
        }
    }
}
