//! Vectors, for nearest-neighbour search.
//!
//! A part does not hold the vectors, which stay in the data blocks. It holds shorter `codes` of them, which give
//! distances nearly, and in a large part a `graph` that leads to the nearest codes. The rows that are found are then
//! ranked by their exact `distance`. A `calibration` measures how widely each graph must be searched.

mod calibration;
mod codes;
mod distance;
mod graph;

pub(crate) use calibration::{beam_for, calibrate, is_worth_a_walk};
pub(crate) use codes::{Codec, Probe, SAMPLE};
pub use distance::Metric;
pub(crate) use distance::Target;
pub(crate) use graph::{DEGREE, Graph, MemoryGraph, NO_NODE, Neighbor, keep_nearest, walk};
