//! Lets concurrent misses on a key share one read of a device.

use std::collections::{HashMap, hash_map};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::cache::{CacheGeneration, TableIncarnation};
use crate::cursor::{PartitionRange, WantedRange};
use crate::error::Result;
use crate::model::{Clustering, LogPosition, PartitionKey};
use crate::stripe::Padded;

const SHARDS: usize = 32;

/// The data under the memtables: what a read gets from the cache, the SSTables or an origin.
pub(super) enum BaseData {
    /// The memtables must be merged over this.
    Stored(Arc<PartitionRange>),
    /// An origin's answer, which has all the writes that came before the read. The memtables must not be merged over
    /// it, so it serves no later read.
    Complete(Arc<PartitionRange>),
}

/// Identifies a read. Reads with the same key can use each other's result, since their SSTables hold the same data.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct FlightKey {
    state: (TableIncarnation, LogPosition),
    key: PartitionKey,
    begins: (Clustering, bool),
}

impl FlightKey {
    pub fn new(generation: &CacheGeneration, key: &PartitionKey, want: WantedRange<'_>) -> Self {
        let bound = if want.reversed { want.span.end } else { want.span.start };
        Self {
            state: (generation.incarnation, generation.flushed),
            key: key.clone(),
            begins: (bound.into(), want.reversed),
        }
    }
}

/// `None` if the read failed, was given up, or has a result that cannot be shared.
type SharedResult = Arc<SetOnce<Option<Arc<PartitionRange>>>>;

type Shard = Mutex<HashMap<FlightKey, SharedResult>>;

#[derive(Default)]
pub(super) struct SingleFlight([Padded<Shard>; SHARDS]);

impl SingleFlight {
    /// Waits for the read that is in flight, if there is one, or else runs `read`. Says whether it waited.
    pub async fn share(
        &self,
        flight: FlightKey,
        read: impl Future<Output = Result<BaseData>>,
    ) -> Result<(BaseData, bool)> {
        let shard = &self.0[flight.key.token().0 as usize % SHARDS];
        let mut leader = loop {
            let shared = match shard.lock().entry(flight.clone()) {
                hash_map::Entry::Occupied(other) => other.get().clone(),
                hash_map::Entry::Vacant(free) => {
                    break Leader { shared: free.insert(SharedResult::default()).clone(), shard, flight, result: None };
                }
            };
            if let Some(stored) = shared.wait().await {
                return Ok((BaseData::Stored(stored.clone()), true));
            }
        };
        let base = read.await?;
        if let BaseData::Stored(stored) = &base {
            leader.result = Some(stored.clone());
        }
        Ok((base, false))
    }
}

/// Held by the caller that does the read. Dropping it wakes the waiters, however the read ends.
struct Leader<'a> {
    shard: &'a Shard,
    flight: FlightKey,
    shared: SharedResult,
    result: Option<Arc<PartitionRange>>,
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        self.shard.lock().remove(&self.flight);
        let _ = self.shared.set(self.result.take());
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};
    use std::task::{Context, Poll, Waker};

    use super::*;
    use crate::model::{Span, TableId};

    fn key() -> FlightKey {
        let generation =
            CacheGeneration::new(TableIncarnation { table: TableId(1), since: LogPosition(1) }, LogPosition(1));
        FlightKey::new(
            &generation,
            &PartitionKey::new(b"key"),
            WantedRange { span: Span::ALL, reversed: false, rows: 1 },
        )
    }

    /// Whether the read was shared, once it is done.
    fn poll(read: std::pin::Pin<&mut impl Future<Output = Result<(BaseData, bool)>>>) -> Poll<bool> {
        read.poll(&mut Context::from_waker(Waker::noop())).map(|result| result.unwrap().1)
    }

    #[test]
    fn a_second_miss_waits_for_the_first_and_reads_nothing() {
        let (single_flight, (done, disk)) = (SingleFlight::default(), tokio::sync::oneshot::channel());
        let mut first = Box::pin(single_flight.share(key(), async { Ok(disk.await.unwrap()) }));
        let mut second = Box::pin(single_flight.share(key(), pending()));
        assert_eq!((poll(first.as_mut()), poll(second.as_mut())), (Poll::Pending, Poll::Pending));
        assert!(done.send(BaseData::Stored(PartitionRange::absent().into())).is_ok());
        assert_eq!((poll(first.as_mut()), poll(second.as_mut())), (Poll::Ready(false), Poll::Ready(true)));
    }

    #[test]
    fn if_the_first_is_given_up_the_second_reads_for_itself() {
        let single_flight = SingleFlight::default();
        let mut first = Box::pin(single_flight.share(key(), pending()));
        let mut second =
            Box::pin(single_flight.share(key(), ready(Ok(BaseData::Stored(PartitionRange::absent().into())))));
        assert_eq!((poll(first.as_mut()), poll(second.as_mut())), (Poll::Pending, Poll::Pending));
        drop(first);
        assert_eq!(poll(second.as_mut()), Poll::Ready(false));
    }
}
