//! Authenticates requests for the admin port's actions, and for what shows keys or statements.
//!
//! With logins on, or beyond loopback, an action needs the admin token or a superuser's password. Otherwise being on
//! this machine is enough. A web page is refused either way: any that the operator has open can reach loopback.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use subtle::ConstantTimeEq;

use super::error::Result;
use crate::access::Authenticator;
use crate::reconfigure::Operator;

/// The credentials that are accepted.
pub struct AdminAuth {
    /// `None` if no credential is needed.
    pub token: Option<String>,
    pub authenticator: Option<Arc<Authenticator>>,
}

impl AdminAuth {
    /// Fails unless a request with these headers may run an action. For a browser, the token also serves as any name's password.
    pub async fn check(&self, headers: &HeaderMap, client: SocketAddr) -> Result<Operator> {
        let unnamed = Operator { user: None, source: Some(client) };
        let Some(token) = &self.token else { return refuse_other_hosts(headers).map(|()| unnamed) };
        let is_token = |given: &str| bool::from(given.as_bytes().ct_eq(token.as_bytes()));
        let authorization = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let operator = match authorization {
            Some((scheme, given)) if scheme.eq_ignore_ascii_case("bearer") => is_token(given).then_some(unnamed),
            Some((scheme, given)) if scheme.eq_ignore_ascii_case("basic") => match decode_basic(given) {
                Some((_, password)) if is_token(&password) => Some(unnamed),
                Some((role, password)) if self.is_superuser(&role, &password, client).await => {
                    Some(Operator { user: Some(role), ..unnamed })
                }
                _ => None,
            },
            _ => None,
        };
        let or_login = if self.authenticator.is_some() { ", or a superuser's password" } else { "" };
        operator.ok_or_else(|| {
            (StatusCode::UNAUTHORIZED, format!("this action needs the server's admin token{or_login}\n"))
        })
    }

    async fn is_superuser(&self, role: &str, password: &str, client: SocketAddr) -> bool {
        let Some(authenticator) = &self.authenticator else { return false };
        let login = tokio::time::timeout(authenticator.timeout, authenticator.check(client, role, password.as_bytes()));
        login.await.ok().flatten().is_some_and(|login| login.is_superuser())
    }
}

fn decode_basic(encoded: &str) -> Option<(String, String)> {
    let decoded = String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()?;
    decoded.split_once(':').map(|(role, password)| (role.into(), password.into()))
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
            let open = AdminAuth { token: None, authenticator: None }.check(&headers, ([127, 0, 0, 1], 1).into()).await;
            assert_eq!(refuse_web_pages(&headers).and(open).is_ok(), allowed, "{name}: {value}");
        }
    }
}
