//! A part of vectors: a node for each, with its code and perhaps its edges in a graph.
//!
//! ```text
//! block  = node*, a power of two of them in all blocks but the last
//! node   = ordinal:u32 code [edge:u32 × DEGREE, the unused ones last]
//! layout = number of nodes:varint calibrated beam, or 0 if there is no graph:varint codec
//! ```

use std::sync::{Arc, OnceLock};

use super::PartInfo;
use super::info::SectionInfo;
use super::section::{Layout, Section, SectionWriter};
use crate::codec::Put;
use crate::error::{Error, Result};
use crate::index::Metric;
use crate::index::vector::{
    Codec, DEGREE, Graph, MemoryGraph, NO_NODE, Neighbor, Probe, SAMPLE, beam_for, calibrate, is_worth_a_walk,
    keep_nearest, walk,
};
use crate::prefetch::prefetch;
use crate::sstable::output::Output;
use crate::sstable::{Compression, Purpose, SsTableFile};

/// A block has at most this many words, unless one node has more.
const BLOCK_WORDS: usize = 8 << 10;

pub(super) struct VectorPartBuilder {
    metric: Metric,
    dimension: usize,
    /// The first vectors, until there are enough to fit a codec.
    sample: Vec<f32>,
    graph: Option<MemoryGraph>,
    ordinals: Vec<u32>,
    vector: Vec<f32>,
}

impl VectorPartBuilder {
    pub fn new(metric: Metric, dimension: usize) -> Self {
        Self { metric, dimension, sample: Vec::new(), graph: None, ordinals: Vec::new(), vector: Vec::new() }
    }

    /// Adds a term, if it is a vector that can be measured.
    pub fn add(&mut self, term: &[u8], ordinal: impl FnOnce() -> u32) {
        if self.dimension == 0 || !self.metric.parse(term, self.dimension, &mut self.vector) {
            return;
        }
        self.ordinals.push(ordinal());
        match &mut self.graph {
            Some(graph) => graph.codes.extend(graph.codec.code_of(&self.vector)),
            None => self.sample.extend_from_slice(&self.vector),
        }
        if self.ordinals.len() == SAMPLE {
            self.graph = Some(self.encode_sample());
        }
    }

    fn encode_sample(&mut self) -> MemoryGraph {
        let sample = std::mem::take(&mut self.sample);
        let mut graph = MemoryGraph::new(Codec::fit(self.metric, self.dimension, &sample));
        graph.codes = sample.chunks(self.dimension).flat_map(|vector| graph.codec.code_of(vector)).collect();
        graph
    }

    pub fn len(&self) -> usize {
        self.ordinals.len()
    }

    /// With what the graph will take.
    pub fn memory(&self) -> usize {
        let codes = self.graph.as_ref().map_or(0, |graph| graph.codes.len());
        size_of::<u32>() * (self.sample.len() + codes + (1 + DEGREE) * self.len())
    }

    pub fn wants_graph(&self) -> bool {
        is_worth_a_walk(0, self.len())
    }

    /// `link` is given if the part is to have a graph, and is as for [`MemoryGraph::link`].
    pub fn write(mut self, output: &mut Output<'_>, link: Option<impl Fn() -> Result<()>>) -> Result<SectionInfo> {
        let (mut graph, mut beam) = (self.graph.take().unwrap_or_else(|| self.encode_sample()), 0);
        if let Some(check) = link.filter(|_| self.wants_graph()) {
            graph = graph.link(check)?;
            beam = calibrate(&graph).unwrap_or(0);
        }
        let layout = VectorLayout::new(self.len(), beam, graph.codec.clone());
        let (mut section, mut block) = (SectionWriter::new(output), Vec::new());
        for (number, ordinals) in self.ordinals.chunks(1 << layout.shift).enumerate() {
            for (node, ordinal) in ((number as u32) << layout.shift..).zip(ordinals) {
                let edges = (beam > 0).then(|| graph.edges_of(node));
                [ordinal]
                    .into_iter()
                    .chain(graph.code(node))
                    .chain(edges.iter().flatten())
                    .for_each(|&it| block.put_u32(it));
            }
            section.block(&block, Compression::None)?;
            block.clear();
        }
        [layout.nodes, beam].into_iter().for_each(|number| block.put_varint(number as u64));
        layout.codec.encode(&mut block);
        section.finish(&block)
    }
}

struct VectorLayout {
    nodes: usize,
    beam: usize,
    codec: Codec,
    /// The words of a node, and the logarithm of the nodes in a block.
    stride: usize,
    shift: u32,
}

impl VectorLayout {
    fn new(nodes: usize, beam: usize, codec: Codec) -> Self {
        let stride = 1 + codec.words() + if beam > 0 { DEGREE } else { 0 };
        Self { nodes, beam, codec, stride, shift: (BLOCK_WORDS / stride).max(1).ilog2() }
    }

    #[inline]
    fn code_in<'n>(&self, node: &'n [u32]) -> &'n [u32] {
        &node[1..][..self.codec.words()]
    }
}

impl Layout for VectorLayout {
    type Block = Box<[u32]>;

    fn memory(&self) -> usize {
        self.codec.memory()
    }

    fn decode_block(&self, number: usize, text: &[u8]) -> Option<(Box<[u32]>, usize)> {
        let words: Box<[u32]> = text.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
        let mut edges = words.chunks_exact(self.stride).flat_map(|node| &node[1 + self.codec.words()..]);
        let is_whole = words.len() == (self.nodes - (number << self.shift)).min(1 << self.shift) * self.stride;
        (is_whole && edges.all(|&edge| edge == NO_NODE || (edge as usize) < self.nodes)).then_some((words, text.len()))
    }
}

/// Reads a part.
pub(crate) struct VectorPart<'a>(Section<'a, VectorLayout>);

impl<'a> VectorPart<'a> {
    /// The part is not empty.
    pub fn open(
        file: &'a Arc<SsTableFile>,
        (number, part): (usize, &PartInfo),
        (metric, dimension): (Metric, usize),
        purpose: Purpose,
    ) -> Result<Self> {
        let section = Section::open(file, (number, &part.section), purpose, |reader, blocks| {
            let (nodes, beam) = (reader.number::<u32>()? as usize, reader.number()?);
            let layout = VectorLayout::new(nodes, beam, Codec::decode(reader, metric, dimension)?);
            (blocks == nodes.div_ceil(1 << layout.shift) && nodes as u64 == part.entries).then_some(layout)
        });
        section.map(Self)
    }

    pub fn probe(&self, vector: &[f32]) -> Probe<'_> {
        self.0.codec.probe(vector)
    }

    /// How many nodes a search must keep if it is to yield so many candidates. That is all of them for a search that
    /// measures every code.
    pub fn beam_for(&self, candidates: usize) -> usize {
        let VectorLayout { nodes, beam: calibrated, .. } = *self.0;
        Some(beam_for(calibrated, candidates))
            .filter(|&beam| calibrated > 0 && is_worth_a_walk(beam, nodes))
            .unwrap_or(nodes)
    }

    /// Up to `most` near nodes, the nearest first. The `beam` is one that [`VectorPart::beam_for`] gave.
    pub fn nearest(&self, probe: &Probe<'_>, beam: usize, most: usize) -> Result<Vec<Neighbor>> {
        let Self(section) = self;
        if beam < section.nodes {
            let graph = PartGraph { part: self, probe, failure: OnceLock::new() };
            let found = walk(&graph, beam);
            return graph.failure.into_inner().map_or(Ok(found), Err);
        }
        let (mut found, mut radius) = (Vec::new(), f32::INFINITY);
        for number in 0..section.blocks() {
            section.with_block(number, |block| {
                let distances = block.chunks_exact(section.stride).map(|node| probe.distance(section.code_in(node)));
                found.extend(((number as u32) << section.shift..).zip(distances).filter(|&(_, it)| it < radius));
            })?;
            if found.len() / 2 > most {
                keep_nearest(&mut found, most);
                radius = found.last().map_or(radius, |&(_, distance)| distance);
            }
        }
        keep_nearest(&mut found, most);
        Ok(found)
    }

    /// The ordinal of a node's row, and a bound on the exact distance to its vector.
    pub fn resolve(&self, node: u32, probe: &Probe<'_>) -> Result<(u32, f32)> {
        self.with_node(node, |words| (words[0], probe.greatest_distance(self.0.code_in(words))))
    }

    #[inline]
    fn with_node<R>(&self, node: u32, mut look: impl FnMut(&[u32]) -> R) -> Result<R> {
        let (&VectorLayout { stride, shift, .. }, node) = (&*self.0, node as usize);
        self.0.with_block(node >> shift, |block| look(&block[(node & ((1 << shift) - 1)) * stride..][..stride]))
    }
}

/// After a read has failed, no node has edges, so the walk ends.
struct PartGraph<'a> {
    part: &'a VectorPart<'a>,
    probe: &'a Probe<'a>,
    failure: OnceLock<Error>,
}

impl PartGraph<'_> {
    #[inline]
    fn visit(&self, node: u32, look: impl FnMut(&[u32])) {
        if self.failure.get().is_none() {
            self.part.with_node(node, look).unwrap_or_else(|error| drop(self.failure.set(error)));
        }
    }
}

impl Graph for PartGraph<'_> {
    fn edges(&self, node: u32, out: &mut Vec<u32>) {
        self.visit(node, |words| out.extend(words[words.len() - DEGREE..].iter().take_while(|&&edge| edge != NO_NODE)));
    }

    fn measure(&self, nodes: &[u32], mut take: impl FnMut(u32, f32)) {
        let layout = &*self.part.0;
        nodes.iter().for_each(|&node| self.visit(node, |words| prefetch(layout.code_in(words))));
        nodes.iter().for_each(|&node| self.visit(node, |words| take(node, self.probe.distance(layout.code_in(words)))));
    }
}
