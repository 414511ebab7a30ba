//! Exact distances. Smaller is nearer.

use diskann_vector::distance::{self, Distance};

/// How the distance between two vectors is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Metric {
    /// The square of the distance, once both have the length one.
    Cosine,
    /// The dot product, negated.
    DotProduct,
    /// The square of the distance.
    Euclidean,
}

impl Metric {
    /// Reads a term into `out`. False if it is not a vector of this many components that can be measured.
    pub(crate) fn parse(self, term: &[u8], dimension: usize, out: &mut Vec<f32>) -> bool {
        out.clear();
        out.extend(term.as_chunks().0.iter().map(|&bytes| f32::from_be_bytes(bytes)));
        if term.len() != size_of::<f32>() * dimension {
            return false;
        }
        let mut square = -self::kernel(distance::Metric::InnerProduct).call(out, out);
        if self == Self::Cosine {
            if !square.is_normal() {
                // Components that are very small or very large cannot be squared as they are.
                let greatest = out.iter().fold(0.0, |greatest, it| it.abs().max(greatest));
                out.iter_mut().for_each(|component| *component /= greatest);
                square = out.iter().map(|it| it * it).sum();
            }
            let factor = square.sqrt().recip();
            out.iter_mut().for_each(|component| *component *= factor);
        }
        square.is_finite()
    }

    pub(super) fn kernel(self) -> Distance<f32, f32> {
        kernel(if self == Self::DotProduct { distance::Metric::InnerProduct } else { distance::Metric::L2 })
    }
}

/// The kernel for this processor. That of the inner product negates it.
pub(super) fn kernel(metric: distance::Metric) -> Distance<f32, f32> {
    Distance::new(metric, None)
}

/// The vector that a search is for.
#[derive(Clone)]
pub(crate) struct Target {
    metric: Metric,
    pub vector: Vec<f32>,
    kernel: Distance<f32, f32>,
}

impl Target {
    pub fn new(metric: Metric, dimension: usize, term: &[u8]) -> Option<Self> {
        let mut vector = Vec::new();
        metric.parse(term, dimension, &mut vector).then(|| Self { metric, vector, kernel: metric.kernel() })
    }

    /// `None` if the term is no such vector.
    pub fn distance_to(&self, term: &[u8], scratch: &mut Vec<f32>) -> Option<f32> {
        self.metric.parse(term, self.vector.len(), scratch).then(|| self.kernel.call(&self.vector, scratch))
    }
}
