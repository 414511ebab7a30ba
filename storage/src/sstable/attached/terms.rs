//! A part of terms: its *postings*, pairs of a term and an ordinal, in order. A posting's *rank* is its place among them.
//!
//! ```text
//! block  = (bytes shared with the term before:varint rest:bytes count:varint (ordinal - the one before:varint)*)*
//! layout = (number of postings:varint first term:bytes first ordinal:varint)*, for each block
//! ```
//!
//! A term's postings may run over many blocks. Two ranks give the exact number of postings in a range of terms.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::PartInfo;
use super::info::SectionInfo;
use super::section::{BlockRef, Layout, Section, SectionWriter};
use crate::codec::{Put, Reader};
use crate::error::Result;
use crate::index::TermRange;
use crate::sstable::output::Output;
use crate::sstable::{Compression, Purpose, SsTableFile};

/// A block ends at this many postings, or bytes.
const BLOCK_POSTINGS: usize = 2048;
const BLOCK_SIZE: usize = 4 << 10;

/// Byte strings, packed, by number.
#[derive(Default)]
struct Terms {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl Terms {
    fn push(&mut self, term: &[u8]) {
        self.bytes.extend_from_slice(term);
        self.ends.push(self.bytes.len() as u32);
    }

    fn get(&self, number: usize) -> &[u8] {
        &self.bytes[number.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..self.ends[number] as usize]
    }

    /// How many of the first numbers pass a test that holds for the lower ones.
    fn count_while(&self, holds: impl Fn(usize) -> bool) -> usize {
        let (mut low, mut high) = (0, self.ends.len());
        while low < high {
            let middle = low.midpoint(high);
            if holds(middle) { low = middle + 1 } else { high = middle }
        }
        low
    }

    fn memory(&self) -> usize {
        self.bytes.capacity() + size_of::<u32>() * self.ends.capacity()
    }
}

pub(super) struct TermPartBuilder {
    /// Each term once, with the last ordinal that had it.
    terms: Terms,
    last_ordinals: Vec<u32>,
    numbers: HashTable<u32>,
    seed: u64,
    /// The numbers of terms, with ordinals that never fall.
    postings: Vec<(u32, u32)>,
}

impl TermPartBuilder {
    pub fn new(seed: u64) -> Self {
        Self {
            terms: Terms::default(),
            last_ordinals: Vec::new(),
            numbers: HashTable::new(),
            seed,
            postings: Vec::new(),
        }
    }

    pub fn add(&mut self, term: &[u8], ordinal: u32) {
        let Self { terms, last_ordinals, numbers, seed, postings } = self;
        let hash = |term: &[u8]| xxh3_64_with_seed(term, *seed);
        let entry = numbers.entry(hash(term), |&it| terms.get(it as usize) == term, |&it| hash(terms.get(it as usize)));
        let number = *entry.or_insert(last_ordinals.len() as u32).get();
        match last_ordinals.get_mut(number as usize) {
            Some(last) if *last == ordinal => return,
            Some(last) => *last = ordinal,
            None => {
                terms.push(term);
                last_ordinals.push(ordinal);
            }
        }
        postings.push((number, ordinal));
    }

    pub fn len(&self) -> usize {
        self.postings.len()
    }

    /// With what sorting will take.
    pub fn memory(&self) -> usize {
        self.terms.bytes.len() + 32 * self.last_ordinals.len() + 12 * self.postings.len()
    }

    pub fn write(self, output: &mut Output<'_>, compression: Compression) -> Result<SectionInfo> {
        let Self { terms, last_ordinals: mut ends, postings, .. } = self;
        let mut order: Vec<_> =
            (0..ends.len()).map(|number| (leading_word(terms.get(number)), number as u32)).collect();
        order.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| terms.get(a.1 as usize).cmp(terms.get(b.1 as usize))));

        // A counting sort, which leaves where each term's ordinals end.
        ends.fill(0);
        postings.iter().for_each(|&(number, _)| ends[number as usize] += 1);
        order.iter().fold(0, |start, &(_, number)| start + std::mem::replace(&mut ends[number as usize], start));
        let mut ordinals = vec![0; postings.len()];
        for (number, ordinal) in postings {
            ordinals[ends[number as usize] as usize] = ordinal;
            ends[number as usize] += 1;
        }

        let (mut section, mut layout, mut block) = (SectionWriter::new(output), Vec::new(), Vec::new());
        let (mut rank, mut first, mut previous) = (0, (0, &[][..]), &[][..]);
        for (term, end) in order.iter().map(|&(_, number)| (terms.get(number as usize), ends[number as usize] as usize))
        {
            while rank < end {
                if block.is_empty() {
                    (first, previous) = ((rank, term), &[]);
                }
                let taken = &ordinals[rank..end.min(first.0 + BLOCK_POSTINGS)];
                let shared = term.iter().zip(previous).take_while(|(a, b)| a == b).count();
                block.put_varint(shared as u64);
                block.put_bytes(&term[shared..]);
                block.put_varint(taken.len() as u64);
                taken
                    .iter()
                    .zip([0].iter().chain(taken))
                    .for_each(|(it, before)| block.put_varint((it - before).into()));
                (rank, previous) = (rank + taken.len(), term);
                if block.len() >= BLOCK_SIZE || rank == ordinals.len().min(first.0 + BLOCK_POSTINGS) {
                    section.block(&block, compression)?;
                    block.clear();
                    layout.put_varint((rank - first.0) as u64);
                    layout.put_bytes(first.1);
                    layout.put_varint(ordinals[first.0].into());
                }
            }
        }
        section.finish(&layout)
    }
}

/// A number that orders most terms without a look at their bytes.
fn leading_word(term: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| term.get(at).copied().unwrap_or(0)))
}

struct TermLayout {
    /// The first posting of each block.
    terms: Terms,
    ordinals: Vec<u32>,
    /// The rank of that posting, and the number of all postings.
    ranks: Vec<usize>,
}

#[derive(Default)]
struct TermBlock {
    terms: Terms,
    /// Where each term's ordinals start.
    starts: Vec<u32>,
    ordinals: Vec<u32>,
}

impl Layout for TermLayout {
    type Block = TermBlock;

    fn memory(&self) -> usize {
        self.terms.memory() + size_of_val(&self.ordinals[..]) + size_of_val(&self.ranks[..])
    }

    fn decode_block(&self, number: usize, text: &[u8]) -> Option<(TermBlock, usize)> {
        let (reader, count, mut term) =
            (&mut Reader::new(text), self.ranks[number + 1] - self.ranks[number], Vec::new());
        let mut block = TermBlock { ordinals: Vec::with_capacity(count), ..TermBlock::default() };
        while block.ordinals.len() < count {
            term.truncate(reader.number()?);
            term.extend_from_slice(reader.bytes().filter(|rest| term.len() + rest.len() <= u8::MAX.into())?);
            block.terms.push(&term);
            block.starts.push(block.ordinals.len() as u32);
            let (postings, mut ordinal) =
                (reader.number().filter(|it| (1..=count - block.ordinals.len()).contains(it))?, 0_u32);
            for _ in 0..postings {
                ordinal = ordinal.checked_add(reader.number()?)?;
                block.ordinals.push(ordinal);
            }
        }
        let memory = block.terms.memory() + size_of::<u32>() * (block.starts.capacity() + count);
        Some((block, memory))
    }
}

/// Reads a part, and holds on to the last block that it has used.
pub(crate) struct TermPart<'a> {
    section: Section<'a, TermLayout>,
    held: Option<(usize, BlockRef<TermLayout>)>,
}

impl<'a> TermPart<'a> {
    /// The part is not empty.
    pub fn open(file: &'a Arc<SsTableFile>, (number, part): (usize, &PartInfo), purpose: Purpose) -> Result<Self> {
        let section = Section::open(file, (number, &part.section), purpose, |reader, blocks| {
            let mut layout = TermLayout { terms: Terms::default(), ordinals: Vec::new(), ranks: vec![0] };
            for block in 0..blocks {
                layout
                    .ranks
                    .push(layout.ranks[block] + reader.number().filter(|it| (1..=BLOCK_POSTINGS).contains(it))?);
                layout.terms.push(reader.bytes()?);
                layout.ordinals.push(reader.number()?);
            }
            Some(layout)
        })?;
        Ok(Self { section, held: None })
    }

    /// The ranks of the postings in a range of terms.
    pub fn ranks(&mut self, range: &TermRange) -> Result<Range<usize>> {
        let start = self.rank_of(&range.start, 0)?;
        Ok(start..self.rank_of(&range.end, 0)?.max(start))
    }

    /// How many postings come before this one.
    pub fn rank_of(&mut self, term: &[u8], ordinal: u32) -> Result<usize> {
        let TermLayout { terms, ordinals, ranks } = &*self.section;
        let begun = terms.count_while(|block| (terms.get(block), ordinals[block]) < (term, ordinal));
        let Some((number, first)) = begun.checked_sub(1).map(|number| (number, ranks[number])) else { return Ok(0) };
        let TermBlock { terms, starts, ordinals } = self.block(number)?;
        let at = terms.count_while(|at| terms.get(at) < term);
        let [start, end] = [at, at + 1].map(|at| starts.get(at).map_or(ordinals.len(), |&start| start as usize));
        let own = if at < starts.len() && terms.get(at) == term { &ordinals[start..end] } else { &[] };
        Ok(first + start + own.partition_point(|&other| other < ordinal))
    }

    /// The ordinals of the first of these postings, as far as they lie in one block. There is at least one.
    pub fn ordinals(&mut self, ranks: Range<usize>) -> Result<&[u32]> {
        let number = self.section.ranks.partition_point(|&first| first <= ranks.start) - 1;
        let first = self.section.ranks[number];
        let ordinals = &self.block(number)?.ordinals;
        Ok(&ordinals[ranks.start - first..ordinals.len().min(ranks.end - first)])
    }

    fn block(&mut self, number: usize) -> Result<&TermBlock> {
        let block = match self.held.take().filter(|(held, _)| *held == number) {
            Some((_, block)) => block,
            None => self.section.block(number)?,
        };
        Ok(&self.held.insert((number, block)).1)
    }
}
