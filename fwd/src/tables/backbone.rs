//! The graph of gateways, and the cheapest way across it that meets a packet's Include and Exclude rules.
//!
//! Each gateway on the way runs the same search from where it stands. Costs are above zero and the packet records the
//! Includes that it has met, so what is left of the journey gets cheaper at each hop and it cannot loop. Among
//! neighbours that are equally good, each SA has its own order, and so keeps to one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap, HashSet};
use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use stitch_shared::id::NodeId;
use stitch_shared::state::{Gateway, Link};

use crate::drop::DropReason;
use crate::wire::geneve::{Rule, Transit};

/// The search runs on a worker, so it may take only so many steps along links. That is enough for 8 Includes on 20
/// gateways with 12 links each, or 2 on 1,024.
const MAX_STEPS: usize = 1 << 16;

/// What it costs to go on from a gateway that is draining, which is more than any way around it does.
const DRAINING: u64 = 1 << 44;

/// The most neighbours that share the load towards one gateway.
const MAX_EQUAL: usize = 16;

/// This gateway's index.
const HERE: usize = 0;

#[derive(Debug, PartialEq, Eq)]
struct Node {
    id: NodeId,
    region: Option<u32>,
    links: Vec<(usize, u64)>,
}

impl Node {
    fn is(&self, transit: Transit) -> bool {
        match transit {
            Transit::Region(region) => self.region == Some(region),
            Transit::Gateway(id) => self.id == id,
        }
    }

    /// The rules that name this node, as a bit for each.
    fn matches(&self, rules: &[Rule]) -> u16 {
        mask(rules, |rule| self.is(rule.transit))
    }
}

/// The rules that pass `test`, as a bit for each.
pub(crate) fn mask(rules: &[Rule], test: impl Fn(&Rule) -> bool) -> u16 {
    rules.iter().enumerate().filter(|(_, rule)| test(rule)).map(|(index, _)| 1 << index).sum()
}

/// Where a packet goes from here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// It leaves the backbone.
    Arrived,
    /// To this neighbour.
    Via(NodeId),
}

/// The backbone as this gateway knows it.
#[derive(Debug, PartialEq, Eq)]
pub struct Backbone {
    nodes: Vec<Node>,
    links: usize,
    draining: HashSet<NodeId>,
    /// For each gateway that can be reached, the cost of the cheapest paths and the first step of each.
    steps: HashMap<NodeId, (u64, Vec<usize>)>,
}

/// A path in the search. The order of the fields is the order of preference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Path {
    /// How often it goes against a preferred rule.
    misses: u32,
    cost: u64,
    /// It has ended at the egress, and `misses` counts the Includes that it left out.
    complete: bool,
    /// Its first step, behind the place that the SA gives that.
    first: (u64, usize),
    at: usize,
    /// The Includes still to meet.
    unmet: u16,
}

impl Backbone {
    /// Links to gateways that are not listed are left out.
    pub fn new(here: &Gateway, others: &BTreeMap<NodeId, Gateway>) -> Self {
        let all = || std::iter::once(here).chain(others.values().filter(|other| other.id != here.id));
        let index: HashMap<_, _> = all().enumerate().map(|(index, gateway)| (gateway.id, index)).collect();
        let nodes = all().map(|gateway| {
            let toll = if gateway.draining { DRAINING } else { 0 };
            let links =
                gateway.links.iter().filter_map(|link| Some((*index.get(&link.to)?, u64::from(link.cost) + toll)));
            Node { id: gateway.id, region: gateway.region, links: links.collect() }
        });
        let draining = all().filter(|gateway| gateway.draining).map(|gateway| gateway.id).collect();
        let mut backbone = Self {
            nodes: nodes.collect(),
            links: all().map(|it| it.links.len()).sum(),
            draining,
            steps: HashMap::new(),
        };

        let mut queue = BinaryHeap::from([Reverse((0, HERE, HERE))]);
        while let Some(Reverse((cost, first, at))) = queue.pop() {
            let (least, firsts) = backbone.steps.entry(backbone.nodes[at].id).or_insert((cost, Vec::new()));
            if cost == *least && firsts.len() < MAX_EQUAL && !firsts.contains(&first) {
                firsts.push(first);
                let onward = |&(to, link): &(usize, u64)| (cost + link, if at == HERE { to } else { first }, to);
                queue.extend(backbone.nodes[at].links.iter().map(onward).map(Reverse));
            }
        }
        backbone
    }

    fn step(&self, first: usize) -> Step {
        if first == HERE { Step::Arrived } else { Step::Via(self.nodes[first].id) }
    }

    /// This gateway's ID.
    pub fn here(&self) -> NodeId {
        self.nodes[HERE].id
    }

    /// Whether this gateway is `transit`, or lies in it.
    pub fn is_here(&self, transit: Transit) -> bool {
        self.nodes[HERE].is(transit)
    }

    /// Where an SA puts a neighbour in its order (Thaler and Ravishankar, 1998). One that comes or goes then moves only
    /// its own SAs. Each gateway has another order, or the second of two in a row would never use all its links.
    fn place(&self, sa: u64, first: usize) -> (u64, usize) {
        (FixedState::default().hash_one((sa, self.here(), self.nodes[first].id)), first)
    }

    /// Every other gateway, with its region and the first hop of each cheapest path towards it.
    pub fn gateways(&self) -> impl Iterator<Item = (NodeId, Option<u32>, Vec<NodeId>)> {
        self.nodes.iter().skip(1).map(|node| {
            let firsts = self.steps.get(&node.id).into_iter().flat_map(|(_, firsts)| firsts);
            (node.id, node.region, firsts.map(|&first| self.nodes[first].id).collect())
        })
    }

    /// The gateways that it was made of, from which [`Backbone::new`] makes the same as another one sees it.
    pub fn map(&self) -> BTreeMap<NodeId, Gateway> {
        let link = |&(to, cost): &(usize, u64)| Link { to: self.nodes[to].id, cost: (cost % DRAINING) as u32 };
        let gateway = |&Node { id, region, ref links }: &Node| {
            let (links, draining) = (links.iter().map(link).collect(), self.is_draining(id));
            (id, Gateway { region, links, draining, ..Gateway::new(id) })
        };
        self.nodes.iter().map(gateway).collect()
    }

    /// Whether `gateway` asks that traffic avoid it.
    pub fn is_draining(&self, gateway: NodeId) -> bool {
        self.draining.contains(&gateway)
    }

    /// Whether any path leads to `gateway`.
    pub fn reaches(&self, gateway: NodeId) -> bool {
        self.steps.contains_key(&gateway)
    }

    /// How many steps along links [`Backbone::route`] may take for a packet with these rules.
    pub fn most_steps(&self, rules: &[Rule]) -> u64 {
        let includes = rules.iter().filter(|rule| rule.include).count();
        if rules.is_empty() { 0 } else { (self.links << includes).min(MAX_STEPS) as u64 }
    }

    /// The first step towards `egress` for the SA with this hash. The Includes that this gateway meets must already be
    /// marked as visited.
    pub fn route(&self, egress: NodeId, rules: &[Rule], sa: u64) -> Result<Step, DropReason> {
        let firsts = self.steps.get(&egress).into_iter().flat_map(|(_, firsts)| firsts);
        let (_, first) = firsts.map(|&first| self.place(sa, first)).min().ok_or(DropReason::NoPath)?;
        if rules.iter().all(|rule| rule.visited) { Ok(self.step(first)) } else { self.search(egress, rules, sa) }
    }

    /// Dijkstra's search over pairs of a gateway and the Includes still to meet. A path may pass a gateway twice.
    fn search(&self, egress: NodeId, rules: &[Rule], sa: u64) -> Result<Step, DropReason> {
        let mandatory = mask(rules, |rule| rule.mandatory);
        let excludes = mask(rules, |rule| !rule.include);
        let matches: Vec<u16> = self.nodes.iter().map(|node| node.matches(rules)).collect();
        let allowed = |node: usize| matches[node] & excludes & mandatory == 0;

        // Giving up at once on Includes that no path can meet saves searching every path for them.
        let usable = (0..self.nodes.len()).filter(|&node| allowed(node) && self.reaches(self.nodes[node].id));
        let possible = usable.fold(0, |possible, node| possible | matches[node]);
        let unmet = mask(rules, |rule| rule.include && !rule.visited);
        if !allowed(HERE) || unmet & mandatory & !possible != 0 {
            return Err(DropReason::TransitPolicy);
        }

        let start = Path { misses: 0, cost: 0, complete: false, first: (0, HERE), at: HERE, unmet: unmet & possible };
        let (mut queue, mut settled, mut steps) = (BinaryHeap::from([Reverse(start)]), HashSet::new(), 0);
        while let Some(Reverse(path)) = queue.pop() {
            if path.complete {
                return Ok(self.step(path.first.1));
            }
            if !settled.insert((path.at, path.unmet)) {
                continue;
            }
            let node = &self.nodes[path.at];
            if node.id == egress && path.unmet & mandatory == 0 {
                queue.push(Reverse(Path { misses: path.misses + path.unmet.count_ones(), complete: true, ..path }));
            }
            steps += node.links.len();
            if steps > MAX_STEPS {
                return Err(DropReason::TooManyRules);
            }
            queue.extend(node.links.iter().filter(|&&(to, _)| allowed(to)).map(|&(to, cost)| {
                Reverse(Path {
                    misses: path.misses + (matches[to] & excludes).count_ones(),
                    cost: path.cost + cost,
                    complete: false,
                    first: if path.first.1 == HERE { self.place(sa, to) } else { path.first },
                    at: to,
                    unmet: path.unmet & !matches[to],
                })
            }));
        }
        Err(DropReason::TransitPolicy)
    }
}
