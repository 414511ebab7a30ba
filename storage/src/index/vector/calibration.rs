//! Measures how wide a beam a graph needs. That depends on the vectors far more than on their number, and for some, such
//! as uniform noise, no walk is quicker than measuring every code.

use super::{MemoryGraph, Neighbor, keep_nearest, walk};

/// A walk must find this share of the nearest so many codes, for so many of the graph's own vectors.
const RECALL: f64 = 0.98;
const NEAREST: usize = 10;
const QUERIES: usize = 64;
/// The number of candidates that a search for [`NEAREST`] rows takes.
const CANDIDATES: f64 = 14.0;
/// The beam grows by this power of the number of candidates that it is to yield.
const GROWTH: f64 = 0.6;
const MIN_BEAM: usize = 24;
/// A walk takes as long, for each place in its beam, as this many codes take in a row.
const CODES_PER_PLACE: usize = 96;

/// Whether a walk of this width beats a pass over all nodes.
pub(crate) fn is_worth_a_walk(beam: usize, nodes: usize) -> bool {
    beam.max(2 * MIN_BEAM).saturating_mul(CODES_PER_PLACE) < nodes
}

/// The beam for a walk that is to yield so many candidates, in a graph that was calibrated to `calibrated`.
pub(crate) fn beam_for(calibrated: usize, candidates: usize) -> usize {
    let scaled = calibrated as f64 * (candidates.max(2) as f64 / CANDIDATES).powf(GROWTH);
    (scaled as usize).max(candidates.saturating_add(candidates / 4 + 8))
}

/// The narrowest beam that is good enough, unless it is not worth a walk. Each vector is looked for with its own node hidden.
pub(crate) fn calibrate(graph: &MemoryGraph) -> Option<usize> {
    let nodes = (1..=QUERIES).map(|query| (query * graph.len() / (QUERIES + 1)) as u32);
    let queries = nodes.map(|node| {
        let probe = graph.codec.probe(&graph.codec.vector_of(graph.code(node)));
        let others = (0..graph.len() as u32).filter(|&other| other != node);
        let mut all: Vec<Neighbor> = others.map(|other| (other, probe.distance(graph.code(other)))).collect();
        keep_nearest(&mut all, NEAREST);
        (node, probe, all.last().map_or(0.0, |&(_, radius)| radius))
    });
    let queries: Vec<_> = queries.collect();
    let is_enough = |&beam: &usize| {
        let found = queries.iter().map(|(node, probe, radius)| {
            walk(&graph.without(*node, probe), beam).iter().take(NEAREST).filter(|(_, it)| it <= radius).count()
        });
        found.sum::<usize>() as f64 >= RECALL * (QUERIES * NEAREST) as f64
    };
    let beams = std::iter::successors(Some(MIN_BEAM), |beam| Some(beam + beam / 4));
    beams.take_while(|&beam| is_worth_a_walk(beam, graph.len())).find(is_enough)
}
