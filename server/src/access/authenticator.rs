//! Checks passwords, and throttles guessing without delaying other clients.
//!
//! - The attempts of one client on one role go one at a time, at a bounded rate. That bounds guessing, even by a client
//!   that does not wait to be refused.
//! - One client computes one hash at a time, so it holds one place in the queue for the hashing threads. A password
//!   that has passed before needs no hash, and does not queue.
//! - The answer to a failure is delayed, for longer with each failure. No lock is held during the delay.
//!
//! A client is an IPv4 address or an IPv6 /64. Nobody is ever locked out, because an attacker could use that to deny
//! service.
//!
//! Lock order: `attempts`, then `hashing`.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, counter, describe_counter};
use terrace_cql::Engine;
use terrace_cql::access::Login;
use terrace_cql::audit::{Category, Entry};
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::{Instant, sleep_until};
use tracing::warn;

/// The least time from an attempt that does not succeed to the next on the same role.
const MIN_ATTEMPT_INTERVAL: Duration = Duration::from_millis(50);
/// How long after it began a first failure is answered. This is longer than a hash takes, so timing does not reveal
/// one.
const FIRST_DELAY: Duration = Duration::from_millis(100);
/// The most times that the delay doubles. Drivers wait about five seconds for the answer.
const MAX_DOUBLINGS: u32 = 5;
/// How long a client's failures count against it.
const FAILURE_WINDOW: Duration = Duration::from_secs(60);

/// Checks the passwords of all connections, on both ports.
pub struct Authenticator {
    /// How long a connection has to log in.
    pub timeout: Duration,
    engine: Arc<Engine>,
    /// Keyed by the client and a hash of the role's name, since the name can be long.
    attempts: KeyedMutex<(IpAddr, u64), Attempts>,
    names: RandomState,
    hashing: KeyedMutex<IpAddr, ()>,
    successes: Counter,
    failures: Counter,
}

/// One client's recent attempts on one role.
#[derive(Default)]
struct Attempts {
    /// When the last attempt began, unless it succeeded.
    last_unsuccessful: Option<Instant>,
    failures: u32,
    last_failure: Option<Instant>,
}

impl Authenticator {
    pub fn new(engine: Arc<Engine>, timeout: Duration) -> Self {
        describe_counter!("terrace_logins_total", "Logins, by whether they passed.");
        let [successes, failures] = ["success", "failure"].map(|it| counter!("terrace_logins_total", "result" => it));
        let (attempts, names, hashing) = Default::default();
        Self { timeout, engine, attempts, names, hashing, successes, failures }
    }

    /// Logs in as the role that one of the names in a verified certificate stands for, if any does.
    pub async fn check_certificate(&self, source: SocketAddr, identities: &[String]) -> Option<Arc<Login>> {
        let login = self.engine.log_in_by_identity(identities)?;
        self.successes.increment(1);
        self.engine
            .audit()
            .record(&entry(source, Some(login.role()), "LOGIN_SUCCESS", "LOGIN SUCCESSFUL; certificate"))
            .await;
        Some(login)
    }

    /// Checks a password. The future may be dropped at any point.
    pub async fn check(&self, source: SocketAddr, role: &str, password: &[u8]) -> Option<Arc<Login>> {
        let (address, client) = (source.ip(), client_of(source.ip()));
        let mut history = self.attempts.lock((client, self.names.hash_one(role))).await;
        if let Some(last) = history.last_unsuccessful {
            sleep_until(last + MIN_ATTEMPT_INTERVAL).await;
        }
        let began = *history.last_unsuccessful.insert(Instant::now());
        let mut login = self.engine.cached_login(role, password);
        if login.is_none() {
            let _hashing = self.hashing.lock(client).await;
            login = self.engine.log_in(role, password).await;
        }
        if login.is_some() {
            history.last_unsuccessful = None;
            self.successes.increment(1);
            drop(history);
            self.engine.audit().record(&entry(source, Some(role), "LOGIN_SUCCESS", "LOGIN SUCCESSFUL")).await;
            return login;
        }

        let is_recent = history.last_failure.replace(began).is_some_and(|last| began < last + FAILURE_WINDOW);
        let failures = if is_recent { history.failures.saturating_add(1) } else { 1 };
        history.failures = failures;
        drop(history);
        self.failures.increment(1);
        // A name that is no role's could be a password in the wrong field.
        let role = self.engine.has_role(role).then_some(role);
        self.engine.audit().append(&entry(source, role, "LOGIN_ERROR", "LOGIN FAILURE"));
        if failures.is_power_of_two() {
            let role = role.unwrap_or("(unknown)");
            warn!(client = %address, ?role, failures, "a login failed");
        }
        sleep_until(began + FIRST_DELAY * (1 << MAX_DOUBLINGS.min(failures - 1))).await;
        None
    }
}

fn entry<'a>(source: SocketAddr, user: Option<&'a str>, kind: &'a str, operation: &'a str) -> Entry<'a> {
    Entry { user, source: Some(source), kind, category: Category::Auth, keyspace: None, scope: None, operation }
}

pub(super) fn client_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// A fair mutex and a value for each key. Keys that are unlocked and have not been used lately are removed.
struct KeyedMutex<K, V>(Mutex<HashMap<K, Slot<V>>>);

/// When a key was last used, and its mutex.
type Slot<V> = (Instant, Arc<Mutex<V>>);

impl<K, V> Default for KeyedMutex<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Hash + Eq, V: Default> KeyedMutex<K, V> {
    async fn lock(&self, key: K) -> OwnedMutexGuard<V> {
        let mutex = {
            let (mut slots, now) = (self.0.lock().await, Instant::now());
            if slots.len() == slots.capacity() {
                slots.retain(|_, (last_used, mutex)| now < *last_used + FAILURE_WINDOW || Arc::strong_count(mutex) > 1);
                // Leave room for as many new keys as were kept, so that the cost of this sweep is amortized.
                let kept = slots.len();
                slots.reserve(kept);
            }
            let (last_used, mutex) = slots.entry(key).or_insert_with(|| (now, Arc::default()));
            *last_used = now;
            mutex.clone()
        };
        mutex.lock_owned().await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;
    use terrace_cql::NodeInfo;
    use terrace_cql::access::LoginOptions;
    use terrace_storage::Database;

    use super::*;

    const HERE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));
    const THERE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 2));

    /// The clock is paused, and stands still while a hash is computed.
    async fn authenticator() -> Authenticator {
        let engine = Engine::open(Arc::new(Database::in_memory().unwrap()), NodeInfo::default()).await.unwrap();
        let options = LoginOptions { superuser_password: Some("right".into()), reset_superuser: false, hash_cost: 4 };
        engine.require_logins(options).await.unwrap();
        tokio::time::pause();
        Authenticator::new(engine, FAILURE_WINDOW)
    }

    /// Whether the login succeeded, and after how many hundredths of a second.
    async fn timed(authenticator: &Authenticator, address: IpAddr, role: &str, password: &str) -> (bool, u128) {
        let start = Instant::now();
        (
            authenticator.check((address, 1).into(), role, password.as_bytes()).await.is_some(),
            start.elapsed().as_millis() / 10,
        )
    }

    #[tokio::test]
    async fn failures_are_answered_later_and_later_whether_or_not_the_role_exists() {
        let authenticator = authenticator().await;
        for role in ["cassandra", "nobody"] {
            for delay in [10, 20, 40, 80, 160, 320, 320] {
                assert_eq!(timed(&authenticator, HERE, role, "wrong").await, (false, delay));
            }
        }
        assert_eq!(timed(&authenticator, HERE, "cassandra", "right").await, (true, 0));
        tokio::time::advance(FAILURE_WINDOW).await;
        assert_eq!(timed(&authenticator, HERE, "cassandra", "wrong").await, (false, 10));
    }

    #[tokio::test]
    async fn guesses_queue_at_a_fixed_pace_and_hold_up_no_other_client() {
        let authenticator = authenticator().await;
        let guesses = join_all((0..20).map(|_| authenticator.check((HERE, 1).into(), "cassandra", b"wrong")));
        let (here, there) =
            (timed(&authenticator, HERE, "cassandra", "right"), timed(&authenticator, THERE, "cassandra", "right"));
        let (_, here, there) = tokio::join!(biased; guesses, here, there);
        assert!(here.0 && (100..110).contains(&here.1), "{here:?}");
        assert_eq!(there, (true, 0));
    }

    #[tokio::test]
    async fn a_guess_counts_even_if_it_is_abandoned() {
        let authenticator = authenticator().await;
        assert_eq!(timed(&authenticator, HERE, "cassandra", "right").await, (true, 0));
        let busy = authenticator.hashing.lock(HERE).await;
        assert!(authenticator.check((HERE, 1).into(), "cassandra", b"wrong").now_or_never().is_none());
        assert_eq!(timed(&authenticator, HERE, "cassandra", "right").await, (true, 5));
        drop(busy);
    }

    #[tokio::test(start_paused = true)]
    async fn idle_keys_are_forgotten_and_held_ones_are_not() {
        let slots = KeyedMutex::<u32, ()>::default();
        let _held = slots.lock(0).await;
        for key in 1..1000 {
            drop(slots.lock(key).await);
            tokio::time::advance(FAILURE_WINDOW / 10).await;
        }
        assert!(slots.0.lock().await.len() < 100);
        assert!(slots.lock(0).now_or_never().is_none());
    }
}
