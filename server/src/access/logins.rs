//! Checks passwords, so that guessing is slow and keeps nobody else out.
//!
//! - The attempts of one client on one role go one at a time, at a bounded rate. That bounds guessing, even by a client
//!   that does not wait to be refused.
//! - One client computes one hash at a time, so it holds one place in the queue for the hashing threads. A password
//!   that has passed before needs no hash, and does not queue.
//! - The answer to a failure is held back, for longer with each failure. Nothing else waits for that.
//!
//! A client is an IPv4 address or an IPv6 /64. Nobody is ever locked out, because anyone could bring that about.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, counter, describe_counter};
use terrace_cql::Engine;
use terrace_cql::access::Login;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::{Instant, sleep_until};
use tracing::warn;

/// The least time from an attempt that does not succeed to the next on the same role.
const PACE: Duration = Duration::from_millis(50);
/// How long after it began a first failure is answered. It is more than a hash takes, so that hides a hash's cost.
const FIRST_DELAY: Duration = Duration::from_millis(100);
/// How often that doubles. Drivers wait some five seconds for the answer.
const DOUBLINGS: u32 = 5;
/// How long a client's failures count against it.
const MEMORY: Duration = Duration::from_secs(60);

/// The way in, for every connection.
pub struct Logins {
    /// How long a connection has to log in.
    pub timeout: Duration,
    engine: Arc<Engine>,
    /// By client, and by a digest of the role's name, which can be long.
    attempts: Turns<(IpAddr, u64), Record>,
    names: RandomState,
    hashing: Turns<IpAddr, ()>,
    successes: Counter,
    failures: Counter,
}

/// How one client has fared with one role.
#[derive(Default)]
struct Record {
    /// When its last attempt began, unless that succeeded.
    unsettled: Option<Instant>,
    failures: u32,
    last_failure: Option<Instant>,
}

impl Logins {
    pub fn new(engine: Arc<Engine>, timeout: Duration) -> Self {
        describe_counter!("terrace_logins_total", "Passwords checked, by whether they passed.");
        let [successes, failures] = ["success", "failure"].map(|it| counter!("terrace_logins_total", "result" => it));
        let (attempts, names, hashing) = Default::default();
        Self { timeout, engine, attempts, names, hashing, successes, failures }
    }

    /// Checks a password. The future may be dropped at any point.
    pub async fn check(&self, address: IpAddr, role: &str, password: &[u8]) -> Option<Arc<Login>> {
        let client = client_of(address);
        let mut record = self.attempts.take((client, self.names.hash_one(role))).await;
        if let Some(last) = record.unsettled {
            sleep_until(last + PACE).await;
        }
        let began = *record.unsettled.insert(Instant::now());
        let mut login = self.engine.recall_login(role, password);
        if login.is_none() {
            let _turn = self.hashing.take(client).await;
            login = self.engine.log_in(role, password).await;
        }
        if login.is_some() {
            record.unsettled = None;
            self.successes.increment(1);
            return login;
        }

        let is_recent = record.last_failure.replace(began).is_some_and(|last| began < last + MEMORY);
        let failures = if is_recent { record.failures.saturating_add(1) } else { 1 };
        record.failures = failures;
        drop(record);
        self.failures.increment(1);
        if failures.is_power_of_two() {
            // A name that is no role's could be a password in the wrong field.
            let role = if self.engine.has_role(role) { role } else { "(unknown)" };
            warn!(client = %address, ?role, failures, "a login failed");
        }
        sleep_until(began + FIRST_DELAY * (1 << DOUBLINGS.min(failures - 1))).await;
        None
    }
}

pub(super) fn client_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// A fair lock and a value for each key. A key that nobody has asked for lately is forgotten.
struct Turns<K, V>(Mutex<HashMap<K, Turn<V>>>);

/// When it was last asked for, and the lock.
type Turn<V> = (Instant, Arc<Mutex<V>>);

impl<K, V> Default for Turns<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Hash + Eq, V: Default> Turns<K, V> {
    async fn take(&self, key: K) -> OwnedMutexGuard<V> {
        let turn = {
            let (mut turns, now) = (self.0.lock().await, Instant::now());
            if turns.len() == turns.capacity() {
                turns.retain(|_, (asked, turn)| now < *asked + MEMORY || Arc::strong_count(turn) > 1);
                // So that it takes as many new keys as there are old ones to get here again.
                let kept = turns.len();
                turns.reserve(kept);
            }
            let (asked, turn) = turns.entry(key).or_insert_with(|| (now, Arc::default()));
            *asked = now;
            turn.clone()
        };
        turn.lock_owned().await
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
    async fn logins() -> Logins {
        let engine = Engine::open(Arc::new(Database::in_memory().unwrap()), NodeInfo::default()).await.unwrap();
        let options = LoginOptions { superuser_password: Some("right".into()), reset_superuser: false, hash_cost: 4 };
        engine.require_logins(options).await.unwrap();
        tokio::time::pause();
        Logins::new(engine, MEMORY)
    }

    /// Whether it passed, and after how many hundredths of a second.
    async fn timed(logins: &Logins, address: IpAddr, role: &str, password: &str) -> (bool, u128) {
        let start = Instant::now();
        (logins.check(address, role, password.as_bytes()).await.is_some(), start.elapsed().as_millis() / 10)
    }

    #[tokio::test]
    async fn failures_are_answered_later_and_later_whether_or_not_the_role_exists() {
        let logins = logins().await;
        for role in ["cassandra", "nobody"] {
            for delay in [10, 20, 40, 80, 160, 320, 320] {
                assert_eq!(timed(&logins, HERE, role, "wrong").await, (false, delay));
            }
        }
        assert_eq!(timed(&logins, HERE, "cassandra", "right").await, (true, 0));
        tokio::time::advance(MEMORY).await;
        assert_eq!(timed(&logins, HERE, "cassandra", "wrong").await, (false, 10));
    }

    #[tokio::test]
    async fn guesses_queue_at_a_fixed_pace_and_hold_up_no_other_client() {
        let logins = logins().await;
        let guesses = join_all((0..20).map(|_| logins.check(HERE, "cassandra", b"wrong")));
        let (here, there) = (timed(&logins, HERE, "cassandra", "right"), timed(&logins, THERE, "cassandra", "right"));
        let (_, here, there) = tokio::join!(biased; guesses, here, there);
        assert!(here.0 && (100..110).contains(&here.1), "{here:?}");
        assert_eq!(there, (true, 0));
    }

    #[tokio::test]
    async fn a_guess_counts_even_if_it_is_abandoned() {
        let logins = logins().await;
        assert_eq!(timed(&logins, HERE, "cassandra", "right").await, (true, 0));
        let busy = logins.hashing.take(HERE).await;
        assert!(logins.check(HERE, "cassandra", b"wrong").now_or_never().is_none());
        assert_eq!(timed(&logins, HERE, "cassandra", "right").await, (true, 5));
        drop(busy);
    }

    #[tokio::test(start_paused = true)]
    async fn idle_keys_are_forgotten_and_held_ones_are_not() {
        let turns = Turns::<u32, ()>::default();
        let _held = turns.take(0).await;
        for key in 1..1000 {
            drop(turns.take(key).await);
            tokio::time::advance(MEMORY / 10).await;
        }
        assert!(turns.0.lock().await.len() < 100);
        assert!(turns.take(0).now_or_never().is_none());
    }
}
