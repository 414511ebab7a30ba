//! The names that earlier releases exported.

pub use crate::{
    HintOptions as Hints, HintRecipients as Audience, RecoveredNode as Recovered, convert_to_standalone as stand_alone,
};
