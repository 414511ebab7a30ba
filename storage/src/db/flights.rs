//! Lets concurrent misses on a key share one read of a device.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::read::Base;
use crate::cache::{Pass, Space};
use crate::cursor::{Covered, Want};
use crate::error::Result;
use crate::model::{Clustering, LogPosition, PartitionKey};

/// What is being read. Reads with the same can use each other's result, since their SSTables hold the same.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Flight {
    state: (Space, LogPosition),
    key: PartitionKey,
    begins: (Clustering, bool),
}

impl Flight {
    pub fn new(pass: &Pass, key: &PartitionKey, want: Want<'_>) -> Self {
        let bound = if want.reversed { want.span.end } else { want.span.start };
        Self { state: (pass.space, pass.flushed), key: key.clone(), begins: (bound.into(), want.reversed) }
    }
}

/// `None` if the read failed, was given up, or has a result that cannot be shared.
type Landing = Arc<SetOnce<Option<Arc<Covered>>>>;

#[derive(Default)]
pub(super) struct Flights(Mutex<HashMap<Flight, Landing>>);

impl Flights {
    /// Waits for the read that is in flight, if there is one, or else runs `read`. Says whether it waited.
    pub async fn share(&self, flight: Flight, read: impl Future<Output = Result<Base>>) -> Result<(Base, bool)> {
        let mut pilot = loop {
            let landing = match self.0.lock().entry(flight.clone()) {
                Entry::Occupied(other) => other.get().clone(),
                Entry::Vacant(free) => {
                    break Pilot {
                        landing: free.insert(Landing::default()).clone(),
                        flights: self,
                        flight,
                        result: None,
                    };
                }
            };
            if let Some(stored) = landing.wait().await {
                return Ok((Base::Stored(stored.clone()), true));
            }
        };
        let base = read.await?;
        if let Base::Stored(stored) = &base {
            pilot.result = Some(stored.clone());
        }
        Ok((base, false))
    }
}

/// Ends a flight however its read does.
struct Pilot<'a> {
    flights: &'a Flights,
    flight: Flight,
    landing: Landing,
    result: Option<Arc<Covered>>,
}

impl Drop for Pilot<'_> {
    fn drop(&mut self) {
        self.flights.0.lock().remove(&self.flight);
        let _ = self.landing.set(self.result.take());
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};
    use std::task::{Context, Poll, Waker};

    use super::*;
    use crate::model::{Span, TableId};

    fn flight() -> Flight {
        let pass = Pass::new(Space { table: TableId(1), born: LogPosition(1) }, LogPosition(1));
        Flight::new(&pass, &PartitionKey::new(b"key"), Want { span: Span::ALL, reversed: false, rows: 1 })
    }

    /// Whether the read was shared, once it is done.
    fn poll(read: std::pin::Pin<&mut impl Future<Output = Result<(Base, bool)>>>) -> Poll<bool> {
        read.poll(&mut Context::from_waker(Waker::noop())).map(|result| result.unwrap().1)
    }

    #[test]
    fn a_second_miss_waits_for_the_first_and_reads_nothing() {
        let (flights, (done, disk)) = (Flights::default(), tokio::sync::oneshot::channel());
        let mut first = Box::pin(flights.share(flight(), async { Ok(disk.await.unwrap()) }));
        let mut second = Box::pin(flights.share(flight(), pending()));
        assert_eq!((poll(first.as_mut()), poll(second.as_mut())), (Poll::Pending, Poll::Pending));
        assert!(done.send(Base::Stored(Covered::absent().into())).is_ok());
        assert_eq!((poll(first.as_mut()), poll(second.as_mut())), (Poll::Ready(false), Poll::Ready(true)));
    }

    #[test]
    fn if_the_first_is_given_up_the_second_reads_for_itself() {
        let flights = Flights::default();
        let mut first = Box::pin(flights.share(flight(), pending()));
        let mut second = Box::pin(flights.share(flight(), ready(Ok(Base::Stored(Covered::absent().into())))));
        assert_eq!((poll(first.as_mut()), poll(second.as_mut())), (Poll::Pending, Poll::Pending));
        drop(first);
        assert_eq!(poll(second.as_mut()), Poll::Ready(false));
    }
}
