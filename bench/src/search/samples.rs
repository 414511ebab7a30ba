//! The vectors of a benchmark, and the exact answers to its queries.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

/// Generated vectors lie around so many centres, in a space of so many dimensions, as embeddings of text roughly do.
const CENTRES: usize = 1000;
const LATENT: usize = 32;
const LANES: usize = 16;

/// Vectors of length 1.
pub struct Samples {
    dimension: usize,
    components: Vec<f32>,
}

impl Samples {
    /// The first vectors of a file of little-endian floats.
    pub fn read(path: &Path, dimension: usize, count: usize) -> Result<Self> {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let floats = bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes));
        ensure!(floats.len() >= count * dimension, "{} has fewer than {count} vectors", path.display());
        Ok(Self::normalized(dimension, floats.take(count * dimension).collect()))
    }

    pub fn generate(dimension: usize, count: usize) -> Self {
        let mut rng = Rng::with_seed(1);
        let mut noise = move || rng.f32() + rng.f32() - 1.0;
        let axes: Vec<f32> = (0..LATENT * dimension).map(|_| noise()).collect();
        let centres: Vec<f32> = (0..CENTRES * LATENT).map(|_| noise()).collect();
        let mut components = vec![0.0; count * dimension];
        for (vector, centre) in components.chunks_mut(dimension).zip(centres.chunks(LATENT).cycle()) {
            vector.fill_with(|| 0.5 * noise());
            for (axis, position) in axes.chunks(dimension).zip(centre) {
                let position = position + noise();
                vector.iter_mut().zip(axis).for_each(|(component, along)| *component += position * along);
            }
        }
        Self::normalized(dimension, components)
    }

    fn normalized(dimension: usize, mut components: Vec<f32>) -> Self {
        for vector in components.chunks_mut(dimension) {
            let length = dot(vector, vector).sqrt();
            vector.iter_mut().for_each(|component| *component /= length);
        }
        Self { dimension, components }
    }

    fn get(&self, sample: u32) -> &[f32] {
        &self.components[sample as usize * self.dimension..][..self.dimension]
    }

    /// A vector as CQL takes it.
    pub fn serialized(&self, sample: u32) -> Vec<u8> {
        self.get(sample).iter().flat_map(|component| component.to_be_bytes()).collect()
    }

    pub fn cosine(&self, a: u32, b: u32) -> f32 {
        dot(self.get(a), self.get(b))
    }

    /// For each query, the cosine of its `count`th nearest among some samples. Any that is as near is a right answer.
    pub fn thresholds(&self, queries: &[u32], among: impl Iterator<Item = u32>, count: usize) -> Vec<f32> {
        let mut best = vec![vec![f32::MIN; count]; queries.len()];
        for sample in among {
            for (best, &query) in best.iter_mut().zip(queries) {
                let cosine = self.cosine(sample, query);
                if cosine > best[0] {
                    best[0] = cosine;
                    best.sort_by(f32::total_cmp);
                }
            }
        }
        best.iter().map(|best| best[0]).collect()
    }
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    let ((a, a_rest), (b, b_rest), mut sums) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>(), [0.0; LANES]);
    for (a, b) in a.iter().zip(b) {
        (0..LANES).for_each(|lane| sums[lane] += a[lane] * b[lane]);
    }
    sums.into_iter().chain(a_rest.iter().zip(b_rest).map(|(a, b)| a * b)).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_threshold_is_the_cosine_of_the_last_right_answer() {
        let samples = Samples::normalized(2, vec![2.0, 0.0, 0.0, 5.0, 3.0, 4.0, 4.0, 3.0, -1.0, 0.0]);
        assert_eq!(samples.thresholds(&[0, 1], 2..5, 2), [0.6, 0.6]);
        assert_eq!(samples.thresholds(&[0, 1], 1..5, 1), [0.8, 1.0]);
    }
}
