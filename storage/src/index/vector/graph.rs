//! Builds and walks Vamana graphs, with the `diskann` crate. This file adapts its traits, whose futures never wait here.

use std::convert::Infallible;
use std::future::ready;
use std::sync::LazyLock;

use diskann::graph::config::{Builder, MaxDegree, PruneKind};
use diskann::graph::glue::{self, CopyIds, HybridPredicate};
use diskann::graph::search::Knn;
use diskann::graph::{AdjacencyList, DiskANNIndex, workingset};
use diskann::provider::{self, DataProvider, DefaultContext, HasId, NoopGuard, SetElement};
use diskann::{ANNResult, neighbor};
use diskann_vector::DistanceFunction;
use futures_util::FutureExt;
use parking_lot::RwLock;

use super::{Codec, Probe};
use crate::error::Result;
use crate::prefetch::prefetch;

/// The most edges that a node has. Pruning leaves fewer, so that it is seldom needed.
pub(crate) const DEGREE: usize = 40;
const PRUNED_DEGREE: usize = 28;
/// Fills a node's unused edges.
pub(crate) const NO_NODE: u32 = u32::MAX;
/// How many candidates the search for a new node's edges keeps.
const BUILD_BEAM: usize = 64;
/// Walks start at the first nodes, which are a random sample.
const ENTRY_POINTS: u32 = 16;

/// A node and its distance.
pub(crate) type Neighbor = (u32, f32);

/// A graph, as one search sees it. Its nodes are numbered from zero.
pub(crate) trait Graph: Sync {
    /// Appends the edges of a node.
    fn edges(&self, node: u32, out: &mut Vec<u32>);
    /// Passes on each of these nodes with its distance.
    fn measure(&self, nodes: &[u32], take: impl FnMut(u32, f32));
}

/// Finds about `beam` near nodes, the nearest first. The graph has at least as many as a calibration asks for.
pub(crate) fn walk(graph: &impl Graph, beam: usize) -> Vec<Neighbor> {
    static WALKER: LazyLock<DiskANNIndex<Provider<()>>> = LazyLock::new(|| index(()));
    let (mut found, strategy) = (Vec::<neighbor::Neighbor<u32>>::with_capacity(beam), Walk(graph));
    let beam = Knn::new_default(beam.max(1)).expect("the beam is not zero");
    finish(WALKER.search_with(beam, &strategy, CopyIds, &DefaultContext, (), &mut found));
    found.into_iter().map(neighbor::Neighbor::as_tuple).collect()
}

/// Sorts these, and keeps the nearest `count`.
pub(crate) fn keep_nearest<T>(found: &mut Vec<(T, f32)>, count: usize) {
    if count < found.len() {
        found.select_nth_unstable_by(count, |a, b| a.1.total_cmp(&b.1));
        found.truncate(count);
    }
    found.sort_by(|a, b| a.1.total_cmp(&b.1));
}

fn index<T: Send + Sync + 'static>(data: T) -> DiskANNIndex<Provider<T>> {
    let config = Builder::new(PRUNED_DEGREE, MaxDegree::new(DEGREE), BUILD_BEAM, PruneKind::TriangleInequality).build();
    DiskANNIndex::new(
        config.expect("the constants fit one another"),
        Provider(data),
        std::thread::available_parallelism().ok(),
    )
}

fn finish<T>(work: impl Future<Output = ANNResult<T>>) {
    work.now_or_never().and_then(ANNResult::ok).expect("no accessor here waits or fails");
}

/// The codes of a part that is being written, and their edges.
pub(crate) struct MemoryGraph {
    pub codec: Codec,
    pub codes: Vec<u32>,
    edges: RwLock<Vec<[u32; DEGREE]>>,
}

impl MemoryGraph {
    pub fn new(codec: Codec) -> Self {
        Self { codec, codes: Vec::new(), edges: RwLock::default() }
    }

    pub fn len(&self) -> usize {
        self.codes.len() / self.codec.words()
    }

    #[inline]
    pub fn code(&self, node: u32) -> &[u32] {
        &self.codes[node as usize * self.codec.words()..][..self.codec.words()]
    }

    pub fn edges_of(&self, node: u32) -> [u32; DEGREE] {
        self.edges.read()[node as usize]
    }

    /// Gives all nodes their edges. `check` is called now and then, and ends the work if it fails.
    pub fn link(mut self, check: impl Fn() -> Result<()>) -> Result<Self> {
        let count = self.len() as u32;
        *self.edges.get_mut() = vec![[NO_NODE; DEGREE]; count as usize];
        let index = index(self);
        for node in 0..count {
            check()?;
            finish(index.insert(&Insert, &DefaultContext, &node, node));
        }
        Ok(index.data_provider.0)
    }

    /// The graph without one node, for a search by this probe.
    pub fn without<'a>(&'a self, node: u32, probe: &'a Probe<'_>) -> impl Graph {
        View { graph: self, hidden: node, distance: |code: &[u32]| probe.distance(code) }
    }

    fn set_edges(&self, node: u32, kept: usize, added: &[u32]) {
        let mut edges = self.edges.write();
        let free = edges[node as usize].iter_mut().enumerate().skip_while(|(at, it)| *at < kept && **it != NO_NODE);
        free.zip(added.iter().chain(std::iter::repeat(&NO_NODE))).for_each(|((_, edge), &target)| *edge = target);
    }
}

struct View<'a, F> {
    graph: &'a MemoryGraph,
    hidden: u32,
    distance: F,
}

impl<F: Fn(&[u32]) -> f32 + Sync> Graph for View<'_, F> {
    fn edges(&self, node: u32, out: &mut Vec<u32>) {
        out.extend(self.graph.edges_of(node).into_iter().take_while(|&edge| edge != NO_NODE));
    }

    fn measure(&self, nodes: &[u32], mut take: impl FnMut(u32, f32)) {
        nodes.iter().for_each(|&node| prefetch(self.graph.code(node)));
        let shown = nodes.iter().filter(|&&node| node != self.hidden);
        shown.for_each(|&node| take(node, (self.distance)(self.graph.code(node))));
    }
}

impl<G: Graph> Graph for &G {
    fn edges(&self, node: u32, out: &mut Vec<u32>) {
        G::edges(self, node, out);
    }

    fn measure(&self, nodes: &[u32], take: impl FnMut(u32, f32)) {
        G::measure(self, nodes, take);
    }
}

/// A node's new edges are found among the nodes before it.
struct Inserted<'a>(&'a MemoryGraph, u32);

impl Graph for Inserted<'_> {
    fn edges(&self, node: u32, out: &mut Vec<u32>) {
        out.extend(self.0.edges_of(node).into_iter().take_while(|&edge| edge != NO_NODE));
    }

    fn measure(&self, nodes: &[u32], mut take: impl FnMut(u32, f32)) {
        let &Self(graph, new) = self;
        nodes.iter().for_each(|&node| prefetch(graph.code(node)));
        let earlier = nodes.iter().filter(|&&node| node < new);
        earlier.for_each(|&node| take(node, graph.codec.between(graph.code(new), graph.code(node))));
    }
}

struct Provider<T>(T);

impl<T: Send + Sync + 'static> DataProvider for Provider<T> {
    type Context = DefaultContext;
    type InternalId = u32;
    type ExternalId = u32;
    type Error = diskann::ANNError;
    type Guard = NoopGuard<u32>;

    fn to_internal_id(&self, _: &DefaultContext, node: &u32) -> ANNResult<u32> {
        Ok(*node)
    }

    fn to_external_id(&self, _: &DefaultContext, node: u32) -> ANNResult<u32> {
        Ok(node)
    }
}

/// The codes are in place before the first node is inserted.
impl SetElement<u32> for Provider<MemoryGraph> {
    type SetError = diskann::ANNError;

    async fn set_element(&self, _: &DefaultContext, node: &u32, _: u32) -> ANNResult<NoopGuard<u32>> {
        Ok(NoopGuard::new(*node))
    }
}

/// A graph, and room for the edges of one step.
struct Searcher<G>(G, Vec<u32>);

impl<G> HasId for Searcher<G> {
    type Id = u32;
}

impl<G: Graph + Send> glue::SearchAccessor for Searcher<G> {
    async fn starting_points(&self) -> ANNResult<Vec<u32>> {
        Ok((0..ENTRY_POINTS).collect())
    }

    /// They are ordinary nodes, and need no room of their own in the beam.
    async fn num_starting_points(&self) -> ANNResult<usize> {
        Ok(0)
    }

    async fn start_point_distances<F: FnMut(u32, f32) + Send>(&mut self, take: F) -> ANNResult<()> {
        self.0.measure(&self.starting_points().await?, take);
        Ok(())
    }

    fn expand_beam<I, P, F>(&mut self, nodes: I, mut is_new: P, take: F) -> impl Future<Output = ANNResult<()>> + Send
    where
        I: Iterator<Item = u32> + Send,
        P: HybridPredicate<u32> + Send + Sync,
        F: FnMut(u32, f32) + Send,
    {
        let Self(graph, edges) = self;
        edges.clear();
        nodes.for_each(|node| graph.edges(node, edges));
        edges.retain(|node| is_new.eval_mut(node));
        graph.measure(edges, take);
        ready(Ok(()))
    }
}

struct Walk<'g, G>(&'g G);

impl<'a, G: Graph + 'a> glue::SearchStrategy<'a, Provider<()>, ()> for Walk<'_, G> {
    type SearchAccessorError = Infallible;
    type SearchAccessor = Searcher<&'a G>;

    fn search_accessor(&'a self, _: &Provider<()>, _: &DefaultContext, (): ()) -> Result<Searcher<&'a G>, Infallible> {
        Ok(Searcher(self.0, Vec::with_capacity(DEGREE)))
    }
}

struct Insert;

impl<'a> glue::InsertStrategy<'a, Provider<MemoryGraph>, u32> for Insert {
    type SearchAccessor = Searcher<Inserted<'a>>;
    type SearchAccessorError = Infallible;
    type PruneStrategy = Self;

    fn insert_search_accessor(
        &'a self,
        provider: &'a Provider<MemoryGraph>,
        _: &'a DefaultContext,
        node: u32,
    ) -> Result<Self::SearchAccessor, Infallible> {
        Ok(Searcher(Inserted(&provider.0, node), Vec::with_capacity(DEGREE)))
    }

    fn prune_strategy(&self) -> Self {
        Self
    }
}

impl glue::PruneStrategy<Provider<MemoryGraph>> for Insert {
    type PruneAccessor<'a> = Pruner<'a>;
    type PruneAccessorError = Infallible;

    fn prune_accessor<'a>(
        &'a self,
        provider: &'a Provider<MemoryGraph>,
        _: &'a DefaultContext,
        _: usize,
    ) -> Result<Pruner<'a>, Infallible> {
        Ok(Pruner(&provider.0))
    }
}

#[derive(Clone, Copy)]
struct Pruner<'a>(&'a MemoryGraph);

impl HasId for Pruner<'_> {
    type Id = u32;
}

impl glue::PruneAccessor for Pruner<'_> {
    type Neighbors<'a>
        = Self
    where
        Self: 'a;
    type ElementRef<'a> = &'a [u32];
    type View<'a>
        = Self
    where
        Self: 'a;
    type Distance<'a>
        = Self
    where
        Self: 'a;

    fn neighbors(&mut self) -> Self {
        *self
    }

    fn fill<I>(
        &mut self,
        nodes: I,
    ) -> impl diskann_utils::future::SendFuture<ANNResult<(Self::View<'_>, Self::Distance<'_>)>>
    where
        I: ExactSizeIterator<Item = u32> + Clone + Send + Sync,
    {
        nodes.for_each(|node| prefetch(self.0.code(node)));
        ready(Ok((*self, *self)))
    }
}

impl workingset::View<u32> for Pruner<'_> {
    type ElementRef<'a> = &'a [u32];
    type Element<'a>
        = &'a [u32]
    where
        Self: 'a;

    fn get(&self, node: u32) -> Option<&[u32]> {
        Some(self.0.code(node))
    }
}

impl DistanceFunction<&[u32], &[u32], f32> for Pruner<'_> {
    #[inline]
    fn evaluate_similarity(&self, a: &[u32], b: &[u32]) -> f32 {
        self.0.codec.between(a, b)
    }
}

impl provider::NeighborAccessor for Pruner<'_> {
    async fn get_neighbors(&mut self, node: u32, out: &mut AdjacencyList<u32>) -> ANNResult<()> {
        let edges = self.0.edges_of(node);
        out.overwrite_trusted(&edges[..edges.partition_point(|&edge| edge != NO_NODE)]);
        Ok(())
    }
}

impl provider::NeighborAccessorMut for Pruner<'_> {
    async fn set_neighbors(&mut self, node: u32, edges: &[u32]) -> ANNResult<()> {
        self.0.set_edges(node, 0, edges);
        Ok(())
    }

    async fn append_vector(&mut self, node: u32, edges: &[u32]) -> ANNResult<()> {
        self.0.set_edges(node, DEGREE, edges);
        Ok(())
    }
}
