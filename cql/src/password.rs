//! bcrypt hashes in Cassandra's form, and the threads that make and check them.
//!
//! A hash takes some 60 ms of a core on purpose, so it is never computed on a thread that serves connections, and at
//! most half of the cores compute them. No error and no `Debug` output here shows a password or a hash.

use std::fmt;
use std::num::NonZero;
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use bcrypt::{HashParts, Version};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::sync::{Mutex, Semaphore};

use crate::syntax::ast::Password;
use crate::{Error, Result, invalid};

/// The costs that a hash may have; each step doubles the work. Any role can set its own hash, so without a ceiling
/// any role could keep a hashing thread for days.
pub const HASH_COSTS: RangeInclusive<u32> = 4..=14;
/// The cost that Cassandra uses.
pub const DEFAULT_HASH_COST: u32 = 10;

/// The salted hash of a password.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Hash {
    text: String,
    /// A fast digest of the password once it has been verified, kept only in memory: a driver opens many connections.
    #[serde(skip)]
    verified: OnceLock<[u8; 32]>,
}

impl Hash {
    fn new(text: String) -> Arc<Self> {
        Arc::new(Self { text, verified: OnceLock::new() })
    }

    /// Checks a hash that was made elsewhere.
    fn parse(text: &str) -> Result<Arc<Self>> {
        let is_usable = text.is_ascii()
            && ["$2a$", "$2b$", "$2y$"].iter().any(|version| text.starts_with(version))
            && text.parse::<HashParts>().is_ok_and(|parts| HASH_COSTS.contains(&parts.get_cost()));
        is_usable.then(|| Self::new(text.to_owned())).ok_or_else(|| {
            let (least, most) = HASH_COSTS.into_inner();
            invalid!("a HASHED PASSWORD is a bcrypt hash of 60 characters, with a cost from {least} to {most}")
        })
    }

    /// The hash as Cassandra stores it.
    pub fn reveal(&self) -> &str {
        &self.text
    }

    /// Whether this password has been verified before. The check takes a microsecond.
    pub(crate) fn is_cached_match(&self, password: &[u8]) -> bool {
        // The digests depend on a salt that the client does not know, so the time to compare them tells it nothing.
        self.verified.get() == Some(&self.digest(password))
    }

    fn digest(&self, password: &[u8]) -> [u8; 32] {
        Sha256::new().chain_update(&self.text).chain_update(password).finalize().into()
    }
}

impl PartialEq for Hash {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Hash(..)")
    }
}

/// Makes and checks hashes, first come first served.
pub(crate) struct Hasher {
    cost: u32,
    threads: Arc<Semaphore>,
    /// Statements queue here first, so that no number of them keeps a login waiting for more than one.
    statements: Mutex<()>,
}

impl Hasher {
    pub fn new(cost: u32) -> Self {
        let threads = std::thread::available_parallelism().map_or(1, NonZero::get).div_ceil(2);
        Self { cost, threads: Arc::new(Semaphore::new(threads)), statements: Mutex::default() }
    }

    pub async fn hash(&self, password: &Password) -> Result<Arc<Hash>> {
        let (password, cost) = match password {
            Password::Hashed(text) => return Hash::parse(text),
            Password::Plain(password) => (password.clone(), self.cost),
        };
        let _turn = self.statements.lock().await;
        let parts = self.run(move || bcrypt::hash_with_result(password, cost).ok()).await.flatten();
        let parts = parts.ok_or_else(|| Error::Server("the password could not be hashed".into()))?;
        // The only version that Cassandra reads.
        Ok(Hash::new(parts.format_for_version(Version::TwoA)))
    }

    /// Whether `password` matches `hash`. With no hash, the refusal takes just as long.
    pub async fn verify(&self, password: &[u8], hash: Option<Arc<Hash>>) -> bool {
        let (password, cost) = (password.to_vec(), self.cost);
        let verify = move || {
            let Some(hash) = hash else {
                drop(std::hint::black_box(bcrypt::hash_with_salt(&password, cost, [0; 16])));
                return false;
            };
            // The password may have been verified while this waited, as when many clients connect after a restart.
            let is_correct = hash.is_cached_match(&password) || bcrypt::verify(&password, &hash.text).unwrap_or(false);
            if is_correct {
                hash.verified.get_or_init(|| hash.digest(&password));
            }
            is_correct
        };
        self.run(verify).await.unwrap_or(false)
    }

    /// The work keeps its permit to its end, even if this future is dropped.
    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let permit = self.threads.clone().acquire_owned().await.ok()?;
        tokio::task::spawn_blocking(move || (work(), permit).0).await.ok()
    }
}
