//! The combinations of one value from each of several lists, in order, made only as far as they are read.
//!
//! Every page of a query brings all its `IN` lists again. Finding the page's place in them takes one pass over each.
//! Only the values that the page reaches are sorted, and only its own combinations are made.

use std::cmp::Ordering;
use std::ops::Range;

/// The fewest values that are sorted at a time. Each time takes a pass over the rest of the list.
const MIN_SORTED: usize = 256;

/// How the values of each list sort. Of values that are equal, only the first that was written counts.
pub(super) trait ListOrder<T> {
    fn compare(&self, list: usize, a: &T, b: &T) -> Ordering;
}

/// A cursor over the combinations, in which the last list changes fastest.
pub(super) struct Product<T, O> {
    lists: Vec<List<T>>,
    order: O,
    is_done: bool,
}

struct List<T> {
    /// Each value, with its position as written.
    values: Vec<(T, u32)>,
    /// The values that are in their sorted places. All before them are less, and none after them is.
    sorted: Range<usize>,
    /// The position of the value in the current combination.
    at: usize,
}

impl<T, O: ListOrder<T>> Product<T, O> {
    pub fn new(lists: impl IntoIterator<Item = impl IntoIterator<Item = T>>, order: O) -> Self {
        let list = |values| List { values: std::iter::zip(values, 0..).collect(), sorted: 0..0, at: 0 };
        let lists: Vec<_> = lists.into_iter().map(list).collect();
        Self { is_done: lists.iter().any(|list| list.values.is_empty()), lists, order }
    }

    /// The values of each list, in no order.
    pub fn lists(&self) -> impl Iterator<Item = impl Iterator<Item = &T>> {
        self.lists.iter().map(|list| list.values.iter().map(|(value, _)| value))
    }

    /// Skips the combinations before a place. This must come before any is read.
    ///
    /// `locate` is called for each list in turn, with the values of the lists before it that are at the place, and
    /// says how a value of this list compares with the place.
    pub fn seek(&mut self, locate: impl Fn(&[&T], &T) -> Ordering) {
        for nth in 0..self.lists.len() * usize::from(!self.is_done) {
            let (earlier, later) = self.lists.split_at_mut(nth);
            let (list, earlier) = (&mut later[0], Vec::from_iter(earlier.iter().map(List::value)));
            list.skip(|value| locate(&earlier, value).is_lt());
            if !list.reach(|a, b| self.order.compare(nth, a, b)) {
                list.restart();
                return self.advance(nth);
            } else if locate(&earlier, list.value()).is_gt() {
                return;
            }
        }
    }

    /// Gives the values of the next combination to `make`.
    pub fn next<R>(&mut self, make: impl FnOnce(&mut dyn Iterator<Item = &T>) -> R) -> Option<R> {
        if self.is_done {
            return None;
        }
        for (nth, list) in self.lists.iter_mut().enumerate() {
            list.reach(|a, b| self.order.compare(nth, a, b));
        }
        let made = make(&mut self.lists.iter().map(List::value));
        self.advance(self.lists.len());
        Some(made)
    }

    /// Moves to the next combination of the first `count` lists.
    fn advance(&mut self, count: usize) {
        for (nth, list) in self.lists[..count].iter_mut().enumerate().rev() {
            if list.advance(|a, b| self.order.compare(nth, a, b)) {
                return;
            }
            list.restart();
        }
        self.is_done = true;
    }
}

impl<T> List<T> {
    fn value(&self) -> &T {
        &self.values[self.at].0
    }

    /// Moves the values that are to be skipped to the front, unsorted, and the position past them.
    fn skip(&mut self, is_skipped: impl Fn(&T) -> bool) {
        for position in 0..self.values.len() {
            if is_skipped(&self.values[position].0) {
                self.values.swap(self.at, position);
                self.at += 1;
            }
        }
        self.sorted = self.at..self.at;
    }

    fn restart(&mut self) {
        self.at = 0;
        if self.sorted.start > 0 {
            self.sorted = 0..0;
        }
    }

    /// Moves to the next value that is greater, if there is one.
    fn advance(&mut self, compare: impl Fn(&T, &T) -> Ordering) -> bool {
        let previous = self.at;
        loop {
            self.at += 1;
            if !self.reach(&compare) {
                return false;
            } else if compare(&self.values[previous].0, self.value()).is_ne() {
                return true;
            }
        }
    }

    /// Sorts as far as the position. False if that is the end.
    fn reach(&mut self, compare: impl Fn(&T, &T) -> Ordering) -> bool {
        let rest = &mut self.values[self.sorted.end..];
        if self.at == self.sorted.end && !rest.is_empty() {
            let compare = |a: &(T, u32), b: &(T, u32)| compare(&a.0, &b.0).then(a.1.cmp(&b.1));
            let count = (7 * self.sorted.len()).max(MIN_SORTED).min(rest.len());
            if count < rest.len() {
                rest.select_nth_unstable_by(count, compare);
            }
            rest[..count].sort_unstable_by(compare);
            self.sorted.end += count;
        }
        self.at < self.sorted.end
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// Compares the tens, so that values can be equal and yet differ.
    #[derive(Default)]
    struct ByTens(Cell<usize>);

    impl ListOrder<u32> for &ByTens {
        fn compare(&self, _: usize, a: &u32, b: &u32) -> Ordering {
            self.0.set(self.0.get() + 1);
            (a / 10).cmp(&(b / 10))
        }
    }

    fn read(lists: &[Vec<u32>], from: &[u32], count: usize, order: &ByTens) -> Vec<Vec<u32>> {
        let mut product = Product::new(lists.to_vec(), order);
        product.seek(|earlier, value| (value / 10).cmp(&(from[earlier.len()] / 10)));
        std::iter::from_fn(|| product.next(|values| values.copied().collect())).take(count).collect()
    }

    #[test]
    fn gives_what_sorting_all_combinations_gives() {
        let tens = |values: &[u32]| Vec::from_iter(values.iter().map(|value| value / 10));
        for seed in 0..400 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut sizes = Vec::from_iter((0..rng.usize(..3)).map(|_| rng.u32(..4)));
            sizes.insert(rng.usize(..=sizes.len()), if seed % 8 == 0 { 700 } else { 5 });
            let lists = Vec::from_iter(sizes.iter().map(|&n| Vec::from_iter((0..n).map(|_| rng.u32(..n * 10)))));
            let from = Vec::from_iter(sizes.iter().map(|n| rng.u32(..=n * 10)));

            let mut all = vec![Vec::new()];
            for list in &lists {
                all = all.iter().flat_map(|start| list.iter().map(|&it| [&start[..], &[it]].concat())).collect();
            }
            all.sort_by_cached_key(|values| tens(values));
            all.dedup_by_key(|values| tens(values));
            all.retain(|values| tens(values) >= tens(&from));
            assert!(read(&lists, &from, usize::MAX, &ByTens::default()) == all, "seed {seed}");
        }
    }

    /// A sort would take about 15 comparisons a value.
    #[test]
    fn a_page_takes_few_comparisons_for_each_value() {
        let (mut values, order) = (Vec::from_iter((0..20_000).map(|n| n * 10)), ByTens::default());
        fastrand::Rng::with_seed(1).shuffle(&mut values);
        assert_eq!(read(&[values], &[0], 100, &order).last(), Some(&vec![990]));
        assert!(order.0.get() < 4 * 20_000, "{}", order.0.get());
    }
}
