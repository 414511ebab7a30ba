//! Lets a new view wait for the writes that began before it, without holding up any that begin later.

use std::collections::VecDeque;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::{Mutex, oneshot};

/// An epoch ends when the last write that began in it drops it.
pub(super) type Epoch = oneshot::Sender<()>;

pub(super) struct Epochs {
    current: ArcSwap<Epoch>,
    /// Signal the ends of the epochs that are not known to have ended, the current one last.
    ends: Mutex<VecDeque<oneshot::Receiver<()>>>,
}

impl Epochs {
    pub fn new() -> Self {
        let (epoch, end) = oneshot::channel();
        Self { current: ArcSwap::from_pointee(epoch), ends: Mutex::new([end].into()) }
    }

    /// Returns the guard that a write holds while it runs.
    pub fn enter(&self) -> Arc<Epoch> {
        self.current.load_full()
    }

    /// Starts a new epoch, and waits until the guards of all earlier ones are dropped.
    pub async fn advance(&self) {
        let (mut ends, (epoch, end)) = (self.ends.lock().await, oneshot::channel());
        self.current.store(Arc::new(epoch));
        ends.push_back(end);
        while ends.len() > 1 {
            // Nothing is ever sent: the error says that the sender is gone.
            let _ = (&mut ends[0]).await;
            ends.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Waker};

    use super::*;

    #[test]
    fn every_waiter_waits_for_earlier_writes_and_the_first_for_no_later_one() {
        let (epochs, cx) = (Epochs::new(), &mut Context::from_waker(Waker::noop()));
        let earlier = epochs.enter();
        let (mut first, mut second) = (pin!(epochs.advance()), pin!(epochs.advance()));
        assert!(first.as_mut().poll(cx).is_pending() && second.as_mut().poll(cx).is_pending());
        let later = epochs.enter();
        drop(earlier);
        assert!(first.poll(cx).is_ready() && second.as_mut().poll(cx).is_pending());
        drop(later);
        assert!(second.poll(cx).is_ready());
    }
}
