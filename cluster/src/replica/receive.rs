//! Takes what the other members send: Raft's messages, and the rows of a snapshot.

use std::time::Duration;

use tokio::time::timeout;

use super::{Replica, divergence};
use crate::journal::Stopped;
use crate::message::{Acknowledgement, Image, Notice};

/// By then the sender has given up, and has sent its message again.
const ABANDONED: Duration = Duration::from_secs(60);

impl Replica {
    pub async fn receive(&self, notice: Notice) -> Option<Acknowledgement> {
        match notice {
            _ if self.divergence.get().is_some() => None,
            Notice::Append { ballot, previous, ref entries, committed, acknowledged } => {
                let known = entries.iter().map(|entry| entry.id).chain(previous).chain(committed);
                if let Some(found) = self.book.with_standing(|own| divergence::find(own, ballot, acknowledged, known)) {
                    self.divergence.get_or_init(|| found);
                    return None;
                }
                self.note_arrivals(entries, committed);
                timeout(ABANDONED, notice.deliver(&self.raft)).await.ok()?
            }
            Notice::Begin | Notice::Stage(..) | Notice::Install { image: Image::Rows { .. }, .. } => {
                Box::pin(self.receive_rows(notice)).await
            }
            _ => timeout(ABANDONED, Box::pin(notice.deliver(&self.raft))).await.ok()?,
        }
    }

    /// Removes the rows of a snapshot that has not arrived whole. If it is still being sent, that starts again.
    pub async fn discard_partial_snapshot(&self) -> Result<(), Stopped> {
        match self.staging.lock().await.take() {
            Some(area) => self.book.depot.clear(area).await,
            None => Ok(()),
        }
    }

    /// A snapshot's rows go to an area of their own, which takes the place of the replica's in one step.
    async fn receive_rows(&self, notice: Notice) -> Option<Acknowledgement> {
        let (depot, mut staging) = (&self.book.depot, self.staging.lock().await);
        match notice {
            Notice::Begin => {
                self.set_behind(true);
                if let Some(abandoned) = staging.take() {
                    depot.clear(abandoned).await.ok()?;
                }
                Some(Acknowledgement::Begun(*staging.insert(depot.new_area(self.is_mirror()))))
            }
            Notice::Stage(area, mutation) if *staging == Some(area) => {
                depot.database.check_room().ok()?;
                depot.stage(area, mutation).await.ok().map(|()| Acknowledgement::Done)
            }
            Notice::Install { image: Image::Rows { area, .. }, .. } if *staging == Some(area) => {
                let answer = notice.deliver(&self.raft).await?;
                *staging = None;
                self.lag.note_snapshot();
                if self.book.area() != area {
                    depot.clear(area).await.ok()?;
                }
                Some(answer)
            }
            _ => None,
        }
    }
}
