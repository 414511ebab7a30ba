//! The codes of vectors: what is left of each once the mean of its part is taken off, in a byte for each component.
//!
//! ```text
//! code  = scale:f32 square of the length:f32 (component / scale:i8)* zeros to a multiple of 4  |  component:f32*
//! codec = is quantized:u8 mean:f32*
//! ```
//!
//! Bytes cannot tell near neighbours apart if vectors have few components, or lie in very tight clusters. A part whose
//! sample shows that keeps floats.

use diskann_vector::distance::{self, Distance};

use super::Metric;
use super::distance::kernel;
use crate::codec::{Put, Reader};

/// How many vectors a codec is fitted to. A file's first are a random sample, since it is in the order of tokens.
pub(crate) const SAMPLE: usize = 1024;
const MIN_QUANTIZED_DIMENSION: usize = 32;
/// For so many of the sample, the nearest other must be this many times as far away as its own code.
const TESTED: usize = 32;
const MIN_SEPARATION: f32 = 20.0;
/// No distance by codes is off by more than this share of the vectors' squared lengths.
const TOLERANCE: f32 = 0.01;
const HEAD_WORDS: usize = 2;

/// Makes and compares the codes of one part. A code is a fixed number of words.
#[derive(Clone)]
pub(crate) struct Codec {
    metric: Metric,
    is_quantized: bool,
    mean: Vec<f32>,
    bytes_kernel: Distance<i8, i8>,
    floats_kernel: Distance<f32, f32>,
}

/// A vector, made ready to be compared with one codec's codes.
pub(crate) struct Probe<'a> {
    codec: &'a Codec,
    code: Vec<u32>,
    /// For the dot product: the distance to the mean.
    offset: Option<f32>,
    floats_kernel: Distance<f32, f32>,
}

impl Codec {
    /// `sample` has the components of one vector or more.
    pub fn fit(metric: Metric, dimension: usize, sample: &[f32]) -> Self {
        let (vectors, mut mean) = (sample.chunks_exact(dimension), vec![0.0; dimension]);
        for vector in vectors.clone() {
            mean.iter_mut().zip(vector).for_each(|(sum, component)| *sum += component / vectors.len() as f32);
        }
        let mut codec = Self::new(metric, dimension >= MIN_QUANTIZED_DIMENSION, mean);
        let is_blurred = |vector: &&[f32]| {
            let others = vectors.clone().map(|other| codec.floats_kernel.call(vector, other));
            let nearest = others.filter(|&square| square > 0.0).fold(f32::INFINITY, f32::min);
            let error = codec.floats_kernel.call(vector, &codec.vector_of(&codec.code_of(vector)));
            nearest < MIN_SEPARATION * MIN_SEPARATION * error
        };
        let blurred = vectors.clone().take(TESTED).filter(is_blurred).count();
        codec.is_quantized &= blurred <= TESTED / 4;
        codec
    }

    fn new(metric: Metric, is_quantized: bool, mean: Vec<f32>) -> Self {
        let bytes_kernel = Distance::new(distance::Metric::InnerProduct, None);
        Self { metric, is_quantized, mean, bytes_kernel, floats_kernel: kernel(distance::Metric::L2) }
    }

    /// The length of a code.
    pub fn words(&self) -> usize {
        if self.is_quantized { HEAD_WORDS + self.mean.len().div_ceil(4) } else { self.mean.len() }
    }

    pub fn memory(&self) -> usize {
        size_of_val(&self.mean[..])
    }

    pub fn code_of(&self, vector: &[f32]) -> Vec<u32> {
        self.pack(&vector.iter().zip(&self.mean).map(|(component, mean)| component - mean).collect::<Vec<_>>())
    }

    fn pack(&self, vector: &[f32]) -> Vec<u32> {
        if !self.is_quantized {
            return vector.iter().map(|component| component.to_bits()).collect();
        }
        let scale = vector.iter().fold(0.0, |greatest, it| it.abs().max(greatest)) / f32::from(i8::MAX);
        let (factor, mut code, mut square) = (scale.recip(), vec![0; self.words()], 0);
        for (word, components) in code[HEAD_WORDS..].iter_mut().zip(vector.chunks(4)) {
            for (place, component) in components.iter().enumerate() {
                let byte = (component * factor + 0.5_f32.copysign(*component)) as i8;
                *word |= u32::from(byte.cast_unsigned()) << (8 * place);
                square += i64::from(byte).pow(2);
            }
        }
        (code[0], code[1]) = (scale.to_bits(), (square as f32 * scale * scale).to_bits());
        code
    }

    /// The vector that a code stands for.
    pub fn vector_of(&self, code: &[u32]) -> Vec<f32> {
        let component = |index: usize| match self.is_quantized {
            true => f32::from((code[HEAD_WORDS + index / 4] >> (8 * (index % 4))) as i8) * f32::from_bits(code[0]),
            false => f32::from_bits(code[index]),
        };
        self.mean.iter().enumerate().map(|(index, mean)| mean + component(index)).collect()
    }

    /// The square of the distance between two codes. Graphs are built by this, whatever the metric.
    #[inline]
    pub fn between(&self, a: &[u32], b: &[u32]) -> f32 {
        match self.is_quantized {
            true => (f32::from_bits(a[1]) + f32::from_bits(b[1]) + 2.0 * self.negated_product(a, b)).max(0.0),
            false => self.floats_kernel.call(bytemuck::cast_slice(a), bytemuck::cast_slice(b)),
        }
    }

    #[inline]
    fn negated_product(&self, a: &[u32], b: &[u32]) -> f32 {
        let [a_bytes, b_bytes] = [a, b].map(|code| bytemuck::cast_slice(&code[HEAD_WORDS..]));
        f32::from_bits(a[0]) * f32::from_bits(b[0]) * self.bytes_kernel.call(a_bytes, b_bytes)
    }

    pub fn probe(&self, vector: &[f32]) -> Probe<'_> {
        let floats_kernel = self.metric.kernel();
        let offset = (self.metric == Metric::DotProduct).then(|| floats_kernel.call(vector, &self.mean));
        let code = if offset.is_some() { self.pack(vector) } else { self.code_of(vector) };
        Probe { codec: self, code, offset, floats_kernel }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(self.is_quantized.into());
        self.mean.iter().for_each(|component| out.put_u32(component.to_bits()));
    }

    pub fn decode(reader: &mut Reader<'_>, metric: Metric, dimension: usize) -> Option<Self> {
        let (is_quantized, mean) = (reader.u8()? != 0, reader.take(dimension.checked_mul(4)?)?);
        Some(Self::new(metric, is_quantized, mean.as_chunks().0.iter().map(|&it| f32::from_le_bytes(it)).collect()))
    }
}

impl Probe<'_> {
    /// About the distance to the vector with this code.
    #[inline]
    pub fn distance(&self, code: &[u32]) -> f32 {
        match (self.offset, self.codec.is_quantized) {
            (None, _) => self.codec.between(&self.code, code),
            (Some(offset), true) => offset + self.codec.negated_product(&self.code, code),
            (Some(offset), false) => {
                offset + self.floats_kernel.call(bytemuck::cast_slice(&self.code), bytemuck::cast_slice(code))
            }
        }
    }

    /// A bound on the exact distance to the vector with this code.
    pub fn greatest_distance(&self, code: &[u32]) -> f32 {
        let origin = vec![0; code.len()];
        let (own, other) = (self.codec.between(&self.code, &origin), self.codec.between(code, &origin));
        let size = if self.offset.is_some() { own.sqrt() * other.sqrt() } else { own + other };
        let (distance, share) =
            (self.distance(code), if self.codec.is_quantized { TOLERANCE } else { TOLERANCE.powi(3) });
        distance + share * size + TOLERANCE.powi(2) * (distance.abs() + self.offset.map_or(0.0, f32::abs))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Vectors around ten centres, each of which is within `1` of `1000` in every component.
    fn clusters(dimension: usize, radius: f32) -> Vec<f32> {
        let mut rng = fastrand::Rng::with_seed(1);
        let centres: Vec<f32> = (0..10 * dimension).map(|_| 1000.0 + rng.f32()).collect();
        centres.iter().cycle().take(200 * dimension).map(|centre| centre + radius * rng.f32()).collect()
    }

    #[test]
    fn bytes_are_used_only_where_they_tell_neighbours_apart() {
        for (dimension, radius, is_quantized) in [(63, 0.5, true), (63, 0.01, false), (8, 0.5, false)] {
            let codec = Codec::fit(Metric::Euclidean, dimension, &clusters(dimension, radius));
            assert_eq!(codec.is_quantized, is_quantized, "{dimension} {radius}");
        }
    }

    #[test]
    fn no_exact_distance_is_beyond_its_bound() {
        for (metric, dimension) in
            [Metric::Euclidean, Metric::DotProduct].into_iter().flat_map(|it| [(it, 8), (it, 63)])
        {
            let sample = clusters(dimension, 0.5);
            let (codec, target) = (Codec::fit(metric, dimension, &sample), &sample[..dimension]);
            for vector in sample.chunks(dimension) {
                let (exact, code, probe) =
                    (metric.kernel().call(target, vector), codec.code_of(vector), codec.probe(target));
                let margin = probe.greatest_distance(&code) - probe.distance(&code);
                assert!((exact - probe.distance(&code)).abs() <= margin, "{metric:?} {dimension}: {exact} {margin}");
            }
        }
    }
}
