//! Seeded random choices. They take `&self`, so that one can be made while the arguments of another are.

use std::cell::RefCell;
use std::ops::RangeInclusive;

use fastrand::Rng;

use crate::value::Scalar;

pub(super) struct Random(RefCell<Rng>);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(RefCell::new(Rng::with_seed(seed)))
    }

    pub fn bits(&self) -> u64 {
        self.0.borrow_mut().u64(..)
    }

    pub fn below(&self, end: usize) -> usize {
        (self.bits() % end as u64) as usize
    }

    pub fn within(&self, range: RangeInclusive<usize>) -> usize {
        range.start() + self.below(range.end() - range.start() + 1)
    }

    pub fn chance(&self, percent: usize) -> bool {
        self.below(100) < percent
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// One of `choices`, if there are any.
    pub fn any<T>(&self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        let mut choices: Vec<_> = choices.into_iter().collect();
        (!choices.is_empty()).then(|| choices.swap_remove(self.below(choices.len())))
    }

    /// One of the space-separated `words`.
    pub fn word(&self, words: &'static str) -> &'static str {
        self.any(words.split(' ')).unwrap_or_default()
    }

    /// Some of `choices`, each at most once, in any order.
    pub fn some<T>(&self, count: RangeInclusive<usize>, choices: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut choices: Vec<_> = choices.into_iter().collect();
        let count = self.within(count).min(choices.len());
        (0..count).map(|_| choices.swap_remove(self.below(choices.len()))).collect()
    }

    /// What `make` gives, or else nothing.
    pub fn maybe<T: Into<String>>(&self, percent: usize, make: impl FnOnce() -> T) -> String {
        if self.chance(percent) { make().into() } else { String::new() }
    }

    /// A comma-separated list of what `make` gives.
    pub fn list(&self, count: RangeInclusive<usize>, make: impl Fn() -> String) -> String {
        commas((0..self.within(count)).map(|_| make()))
    }

    /// A scalar type other than `counter`.
    pub fn scalar(&self) -> Scalar {
        match self.pick(&Scalar::all()) {
            _ if self.chance(25) => self.pick(&[Scalar::Int, Scalar::Text]),
            Scalar::Counter => Scalar::Bigint,
            scalar => scalar,
        }
    }
}

pub(super) fn commas<T: Into<String>>(parts: impl IntoIterator<Item = T>) -> String {
    parts.into_iter().map(Into::into).collect::<Vec<String>>().join(", ")
}
