//! The similarity of two vectors of floats. Greater is closer.

use super::Function;
use super::resolve::Generic;
use crate::types::Type;
use crate::{Result, ensure, invalid};

/// A measure of how alike two vectors are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Similarity {
    /// `(1 + cosine of their angle) / 2`.
    Cosine,
    /// `1 / (1 + square of their distance)`.
    Euclidean,
    /// `(1 + dot product) / 2`.
    DotProduct,
}

impl Similarity {
    /// The similarity of two serialized vectors. The cosine with a vector of zeros is NaN.
    pub fn of(self, a: &[u8], b: &[u8]) -> f32 {
        let dot = |a, b| floats(a).zip(floats(b)).map(|(a, b)| a * b).sum::<f32>();
        match self {
            Similarity::Cosine => {
                let lengths = (f64::from(dot(a, a)) * f64::from(dot(b, b))).sqrt();
                (1.0 + (f64::from(dot(a, b)) / lengths) as f32) / 2.0
            }
            Similarity::Euclidean => {
                1.0 / (1.0 + floats(a).zip(floats(b)).map(|(a, b)| (a - b) * (a - b)).sum::<f32>())
            }
            Similarity::DotProduct => (1.0 + dot(a, b)) / 2.0,
        }
    }
}

fn floats(vector: &[u8]) -> impl Iterator<Item = f32> {
    vector.as_chunks().0.iter().map(|bytes| f32::from_be_bytes(*bytes))
}

pub(super) fn similarity(call: &Generic<'_>) -> Result<Function> {
    call.check_count(2..=2)?;
    let measure = match call.name {
        "similarity_cosine" => Similarity::Cosine,
        "similarity_euclidean" => Similarity::Euclidean,
        _ => Similarity::DotProduct,
    };
    let literal = |position: usize| Some(Type::vector(Type::Float, call.arguments[position].array_length()?));
    let mut types = (0..2).filter_map(|position| literal(position).or_else(|| call.known_type(position)));
    let ty = types.next().ok_or_else(|| invalid!("{} needs a hint, as in (vector<float, 3>) ?", call.name))?;
    let is_float_vector = matches!(&ty, Type::Vector { element, dimension: 1.. } if **element == Type::Float);
    ensure!(is_float_vector && types.all(|other| other == ty), "{} takes two float vectors of one size", call.name);
    Ok(Function::strict(call.name, &[ty.clone(), ty], Type::Float, move |function, vectors| {
        let has_zero = vectors.iter().any(|vector| floats(vector).all(|element| element == 0.0));
        ensure!(measure != Similarity::Cosine || !has_zero, "{} is not defined for a vector of zeros", function.name());
        Ok(measure.of(vectors[0], vectors[1]).to_be_bytes())
    }))
}
