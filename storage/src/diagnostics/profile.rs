//! Where the time of one request goes.
//!
//! A request's future is polled [within](Profile::scope) its profile, which is then the thread's current one. So code at any
//! depth can add to it without being given it, and does nothing when there is none.

use std::cell::RefCell;
use std::fmt;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// What a request counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Count {
    /// Reads that the memtables, the RAM tier or the filters answered.
    RamReads,
    /// Reads that the SSD tier answered.
    SsdReads,
    /// Reads, and pages of scans, that went to the SSTables.
    DiskReads,
    /// The most SSTables that one of those consulted.
    SsTables,
    /// The live rows that it passed.
    Rows,
    /// The tombstones that it passed.
    Tombstones,
}

/// What a request waits for. Waits may overlap, and one for a node includes what that node waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// The SSD tier.
    Ssd,
    /// The data disk, a thread that reads it, or another request's read of the same rows.
    Disk,
    /// A budget of memory.
    Memory,
    /// The latch of a partition.
    Latch,
    /// The delay of writes while flushes or compactions are behind.
    Throttle,
    /// The commit log, and in a cluster a majority of the replicas.
    Commit,
    /// The confirmation that a replica is current.
    Quorum,
    /// Another node.
    Node,
}

const COUNTS: [&str; 6] = ["ram_reads", "ssd_reads", "disk_reads", "sstables", "rows", "tombstones"];
const WAITS: [&str; 8] = ["ssd", "disk", "memory", "latch", "throttle", "commit", "quorum", "node"];
const FIELDS: usize = COUNTS.len() + WAITS.len();
const MAX_NODES: usize = 8;

thread_local!(static CURRENT: RefCell<Option<Profile>> = const { RefCell::new(None) });

/// The profile of one request. Clones share it. It displays as what is not zero.
#[derive(Clone, Default)]
pub struct Profile(Arc<Fields>);

#[derive(Default)]
struct Fields {
    /// The counts, and then the waits in microseconds.
    values: [AtomicU32; FIELDS],
    nodes: Mutex<SmallVec<[SocketAddr; 1]>>,
}

/// A profile's counts and waits, as one node tells them to another. Its size does not depend on them.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Breakdown([[u8; 4]; FIELDS]);

/// Adds the time until it is dropped to a profile.
#[must_use]
pub struct WaitTimer(Option<(Profile, Wait, Instant)>);

/// Puts the thread's earlier profile back when it is dropped. It must not be held across an `await`.
#[must_use]
pub struct ProfileGuard(Option<Profile>);

impl Profile {
    /// The profile of the request that this thread is working on.
    #[inline]
    pub fn current() -> Option<Self> {
        CURRENT.with_borrow(Clone::clone)
    }

    /// Runs `work` with this as the current profile.
    #[inline]
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        let _guard = self.make_current();
        work()
    }

    /// Makes this the current profile, for a while.
    #[inline]
    pub fn make_current(&self) -> ProfileGuard {
        ProfileGuard(CURRENT.replace(Some(self.clone())))
    }

    /// Polls `work` with this as the current profile.
    #[inline]
    pub fn scope<F: Future>(&self, mut work: Pin<&mut F>) -> impl Future<Output = F::Output> {
        poll_fn(move |cx| self.enter(|| work.as_mut().poll(cx)))
    }

    /// Adds to a count of the current profile.
    #[inline]
    pub fn count(count: Count, amount: usize) {
        let amount = amount.try_into().unwrap_or(u32::MAX);
        CURRENT.with_borrow(|current| current.iter().for_each(|profile| profile.add(count as usize, amount)));
    }

    /// Starts a wait of the current profile.
    #[inline]
    pub fn wait(wait: Wait) -> WaitTimer {
        WaitTimer(Self::current().map(|profile| (profile, wait, Instant::now())))
    }

    /// Notes that the request has asked another node.
    pub fn add_node(&self, node: SocketAddr) {
        let mut nodes = self.0.nodes.lock();
        if nodes.len() < MAX_NODES && !nodes.contains(&node) {
            nodes.push(node);
        }
    }

    /// Adds what another node has done for the request.
    pub fn absorb(&self, other: Breakdown) {
        other.0.into_iter().enumerate().for_each(|(field, value)| self.add(field, u32::from_le_bytes(value)));
    }

    /// The counts and waits so far.
    pub fn breakdown(&self) -> Breakdown {
        Breakdown(self.0.values.each_ref().map(|value| value.load(Relaxed).to_le_bytes()))
    }

    /// One count so far.
    #[inline]
    pub fn get(&self, count: Count) -> u64 {
        self.0.values[count as usize].load(Relaxed).into()
    }

    #[inline]
    fn add(&self, field: usize, amount: u32) {
        let combine = if field == Count::SsTables as usize { u32::max } else { u32::saturating_add };
        if amount > 0 {
            self.0.values[field].update(Relaxed, Relaxed, |value| combine(value, amount));
        }
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut values = self.0.values.iter().map(|value| value.load(Relaxed));
        let counts = COUNTS.iter().zip(&mut values).filter(|&(_, count)| count > 0);
        let mut parts: Vec<_> = counts.map(|(name, count)| format!("{name}={count}")).collect();
        let waits = WAITS.iter().zip(values).filter(|&(_, micros)| micros > 0);
        parts.extend(waits.map(|(name, micros)| format!("{name}_wait={:.2}ms", f64::from(micros) / 1e3)));
        parts.extend(self.0.nodes.lock().iter().map(|node| format!("node={node}")));
        out.write_str(&parts.join(" "))
    }
}

impl WaitTimer {
    /// Ends the wait, which counts only under this condition.
    #[inline]
    pub fn keep_if(mut self, counts: bool) {
        self.0.take_if(|_| !counts);
    }
}

impl Drop for WaitTimer {
    #[inline]
    fn drop(&mut self) {
        if let Some((profile, wait, start)) = &self.0 {
            let time = start.elapsed().min(Duration::from_micros(u32::MAX.into()));
            profile.add(COUNTS.len() + *wait as usize, time.as_micros() as u32);
        }
    }
}

impl Drop for ProfileGuard {
    #[inline]
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_go_to_the_innermost_profile_and_add_up_across_nodes() {
        let (coordinator, replica) = (Profile::default(), Profile::default());
        Profile::count(Count::Rows, 1);
        coordinator.enter(|| {
            replica.enter(|| [Count::DiskReads, Count::SsTables].map(|count| Profile::count(count, 3)));
            [Count::DiskReads, Count::SsTables].map(|count| Profile::count(count, 2))
        });
        coordinator.absorb(replica.breakdown());
        coordinator.add_node(([10, 0, 0, 1], 9042).into());
        assert_eq!(coordinator.to_string(), "disk_reads=5 sstables=3 node=10.0.0.1:9042");
    }
}
