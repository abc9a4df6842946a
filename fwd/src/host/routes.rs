//! A copy of the kernel's main routing table, and the best route of each prefix. It does no I/O.
//!
//! A notification says how the kernel edited a prefix's list of routes, so the whole list is kept, routes by other
//! interfaces too. Notifications that raced with a dump are applied after it, so every edit must be safe to repeat.
//! An edit costs in proportion to the prefixes that it touches.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::NextHop;

/// The port of each twin, by interface index.
pub type Ports = BTreeMap<u32, usize>;

/// A next hop as the kernel has it.
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    pub interface: u32,
    pub via: Option<IpAddr>,
    /// False if its link is down, or if it needs an encapsulation.
    pub usable: bool,
}

/// `usable` changes without notice, so it does not tell hops apart.
impl PartialEq for Hop {
    fn eq(&self, other: &Self) -> bool {
        (self.interface, self.via) == (other.interface, other.via)
    }
}

/// Where a route or a nexthop object leads.
#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Hops(Box<[Hop]>),
    /// IPv6 routes through routers, which the kernel merges: a prefix has one such set for each metric. An addition
    /// reports the whole set, and a removal only the hops that went.
    Siblings(Box<[Hop]>),
    /// Nexthop objects: a route names one, and a group several that are not groups.
    Objects(Box<[u32]>),
    Discard,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub metric: u32,
    pub protocol: u8,
    pub target: Target,
}

impl Route {
    fn has_siblings(&self) -> bool {
        matches!(self.target, Target::Siblings(_))
    }

    fn is(&self, other: &Self) -> bool {
        self == other || (self.metric == other.metric && self.has_siblings() && other.has_siblings())
    }

    fn objects(&self) -> &[u32] {
        if let Target::Objects(ids) = &self.target { ids } else { &[] }
    }
}

/// What happens to a route, among those of its prefix and metric.
#[derive(Clone, Copy, Debug)]
pub enum Edit {
    /// It is the only one.
    Create,
    Prepend,
    Append,
    /// It takes the place of the first.
    Replace,
    Remove,
}

#[derive(Default)]
pub struct Routes {
    pub ports: Ports,
    /// Whether each port has a best route of its own.
    by_port: bool,
    /// The most preferred first.
    table: BTreeMap<IpNet, Vec<Route>>,
    objects: BTreeMap<u32, Target>,
    /// The prefixes that name each object.
    users: BTreeMap<u32, BTreeSet<IpNet>>,
    /// The prefixes whose best route may differ from the reported one.
    dirty: BTreeSet<IpNet>,
    reported: BTreeMap<IpNet, Box<[NextHop]>>,
}

/// A prefix's best route, before and after.
#[derive(Debug, PartialEq)]
pub struct Change {
    pub prefix: IpNet,
    pub old: Option<Vec<NextHop>>,
    pub new: Option<Vec<NextHop>>,
}

impl Routes {
    pub fn new(ports: Ports, by_port: bool) -> Self {
        Self { ports, by_port, ..Self::default() }
    }

    /// Forgets the kernel's state ahead of a dump. What the dump brings back unchanged is not reported again.
    pub fn clear(&mut self) {
        self.dirty.extend(self.reported.keys());
        self.table.clear();
        self.objects.clear();
        self.users.clear();
    }

    pub fn edit(&mut self, prefix: IpNet, route: Route, edit: Edit) {
        self.update(prefix, |routes| match edit {
            Edit::Remove => remove(routes, &route),
            _ => insert(routes, route, edit),
        });
    }

    /// Sets or removes a nexthop object. The kernel drops the routes of a removed one, and for IPv4 does not say so.
    pub fn set_object(&mut self, id: u32, target: Option<Target>) {
        if let Some(target) = target {
            self.objects.insert(id, target);
        } else {
            self.objects.remove(&id);
            for prefix in self.users.remove(&id).unwrap_or_default() {
                self.update(prefix, |routes| routes.retain(|route| route.objects() != [id]));
            }
        }
        let groups =
            self.objects.iter().filter(|(_, group)| matches!(group, Target::Objects(ids) if ids.contains(&id)));
        for affected in groups.map(|(group, _)| group).chain([&id]) {
            self.dirty.extend(self.users.get(affected).into_iter().flatten());
        }
    }

    /// Whether [`Routes::poll_change`] has anything to look at.
    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// The next prefix whose best route is not the one last reported.
    pub fn poll_change(&mut self) -> Option<Change> {
        while let Some(prefix) = self.dirty.pop_first() {
            let new = self.table.get(&prefix).and_then(|routes| self.best(routes));
            if new.as_deref() != self.reported.get(&prefix).map(AsRef::as_ref) {
                let old = match &new {
                    Some(hops) => self.reported.insert(prefix, hops.as_slice().into()),
                    None => self.reported.remove(&prefix),
                };
                return Some(Change { prefix, old: old.map(Vec::from), new });
            }
        }
        None
    }

    /// Every change to a prefix's list goes through here, which keeps `users` and `dirty` true.
    fn update(&mut self, prefix: IpNet, change: impl FnOnce(&mut Vec<Route>)) {
        let routes = self.table.entry(prefix).or_insert_with(|| Vec::with_capacity(1));
        for id in routes.iter().flat_map(Route::objects) {
            if let Some(users) = self.users.get_mut(id) {
                users.remove(&prefix);
            }
        }
        change(routes);
        for id in routes.iter().flat_map(Route::objects) {
            self.users.entry(*id).or_default().insert(prefix);
        }
        if routes.is_empty() {
            self.table.remove(&prefix);
        }
        // A prefix that comes and goes between two polls leaves nothing behind, so a slow reader costs no memory.
        if self.table.contains_key(&prefix) || self.reported.contains_key(&prefix) {
            self.dirty.insert(prefix);
        } else {
            self.dirty.remove(&prefix);
        }
    }

    fn best(&self, routes: &[Route]) -> Option<Vec<NextHop>> {
        let mut usable = routes.iter().filter_map(|route| self.follow(route));
        let mut best = usable.next()?;
        if self.by_port && !best.is_empty() {
            for hops in usable.take_while(|hops| !hops.is_empty()) {
                let others: Vec<_> =
                    hops.into_iter().filter(|hop| best.iter().all(|own| own.port != hop.port)).collect();
                best.extend(others);
            }
            best.sort_unstable();
        }
        Some(best)
    }

    /// A route's hops by the twins: empty if it discards, and `None` if it is of no use to the forwarder.
    fn follow(&self, route: &Route) -> Option<Vec<NextHop>> {
        let mut hops = Vec::new();
        let discards = self.collect(&route.target, 0, &mut hops);
        hops.sort_unstable();
        hops.dedup();
        (discards || !hops.is_empty()).then_some(hops)
    }

    /// Returns whether the target discards.
    fn collect(&self, target: &Target, depth: u8, into: &mut Vec<NextHop>) -> bool {
        match target {
            Target::Discard => return true,
            Target::Hops(hops) | Target::Siblings(hops) => {
                let usable = hops.iter().filter(|hop| hop.usable);
                into.extend(
                    usable.filter_map(|hop| Some(NextHop { port: *self.ports.get(&hop.interface)?, via: hop.via })),
                );
            }
            // Groups do not nest, but IDs that were reused during a dump could make it seem so.
            Target::Objects(_) if depth > 1 => {}
            Target::Objects(ids) => {
                // A blackhole is always alone in its group.
                return ids
                    .iter()
                    .filter_map(|id| self.objects.get(id))
                    .any(|next| self.collect(next, depth + 1, into));
            }
        }
        false
    }
}

fn insert(routes: &mut Vec<Route>, route: Route, edit: Edit) {
    let start = routes.partition_point(|other| other.metric < route.metric);
    let end = routes.partition_point(|other| other.metric <= route.metric);
    let place = match (edit, routes.iter().position(|other| other.is(&route))) {
        (Edit::Create, _) => start..end,
        (_, Some(known)) => known..known + 1,
        (Edit::Replace, None) => {
            // IPv6 replaces a route of the same sort if there is one.
            let first = (start..end).find(|&at| routes[at].has_siblings() == route.has_siblings()).unwrap_or(start);
            first..end.min(first + 1)
        }
        (Edit::Prepend, None) => start..start,
        (_, None) => end..end,
    };
    routes.splice(place, [route]);
}

fn remove(routes: &mut Vec<Route>, route: &Route) {
    let Some(at) = routes.iter().position(|other| other.is(route)) else { return };
    if let (Target::Siblings(hops), Target::Siblings(gone)) = (&mut routes[at].target, &route.target) {
        *hops = hops.iter().filter(|hop| !gone.contains(hop)).copied().collect();
        if !hops.is_empty() {
            return;
        }
    }
    routes.remove(at);
}

#[cfg(test)]
mod tests {
    use super::*;

    const FOREIGN: u32 = 9;

    fn routes() -> Routes {
        Routes::new([(1, 0), (2, 1)].into(), false)
    }

    fn prefix() -> IpNet {
        "198.51.100.0/24".parse().unwrap()
    }

    fn hops(interfaces: &[u32]) -> Box<[Hop]> {
        interfaces.iter().map(|&interface| Hop { interface, via: None, usable: true }).collect()
    }

    fn edit(routes: &mut Routes, edit: Edit, metric: u32, target: Target) {
        routes.edit(prefix(), Route { metric, protocol: 0, target }, edit);
    }

    /// The ports of the next change.
    fn change(routes: &mut Routes) -> Option<Vec<usize>> {
        routes.poll_change().expect("a change").new.map(|hops| hops.iter().map(|hop| hop.port).collect())
    }

    #[test]
    fn the_lowest_metric_by_a_twin_wins() {
        let mut routes = routes();
        edit(&mut routes, Edit::Create, 0, Target::Hops(hops(&[FOREIGN])));
        assert_eq!(routes.poll_change(), None);
        edit(&mut routes, Edit::Create, 20, Target::Hops(hops(&[1])));
        edit(&mut routes, Edit::Create, 10, Target::Hops(hops(&[2, FOREIGN])));
        assert_eq!(change(&mut routes), Some(vec![1]));
        edit(&mut routes, Edit::Remove, 10, Target::Hops(hops(&[2, FOREIGN])));
        assert_eq!(change(&mut routes), Some(vec![0]));
        edit(&mut routes, Edit::Replace, 20, Target::Hops(hops(&[FOREIGN])));
        assert_eq!(change(&mut routes), None);
    }

    #[test]
    fn on_an_edge_each_port_has_its_own_best() {
        let mut routes = Routes::new([(1, 0), (2, 1)].into(), true);
        edit(&mut routes, Edit::Create, 10, Target::Hops(hops(&[2])));
        edit(&mut routes, Edit::Create, 20, Target::Hops(hops(&[1])));
        assert_eq!(change(&mut routes), Some(vec![0, 1]));
        edit(&mut routes, Edit::Create, 15, Target::Discard);
        assert_eq!(change(&mut routes), Some(vec![1]));
    }

    #[test]
    fn replace_takes_the_first_of_its_metric() {
        let mut routes = routes();
        edit(&mut routes, Edit::Create, 0, Target::Hops(hops(&[1])));
        edit(&mut routes, Edit::Prepend, 0, Target::Hops(hops(&[FOREIGN])));
        edit(&mut routes, Edit::Replace, 0, Target::Discard);
        assert_eq!(change(&mut routes), Some(vec![]));
        edit(&mut routes, Edit::Remove, 0, Target::Discard);
        assert_eq!(change(&mut routes), Some(vec![0]));
    }

    #[test]
    fn siblings_come_together_and_go_one_by_one() {
        let mut routes = routes();
        edit(&mut routes, Edit::Create, 0, Target::Siblings(hops(&[1])));
        edit(&mut routes, Edit::Append, 0, Target::Siblings(hops(&[2, 1])));
        assert_eq!(change(&mut routes), Some(vec![0, 1]));
        edit(&mut routes, Edit::Remove, 0, Target::Siblings(hops(&[1])));
        assert_eq!(change(&mut routes), Some(vec![1]));
        edit(&mut routes, Edit::Remove, 0, Target::Siblings(hops(&[2])));
        assert_eq!(change(&mut routes), None);
    }

    #[test]
    fn a_route_follows_its_group_and_goes_with_it() {
        let mut routes = routes();
        routes.set_object(1, Some(Target::Hops(hops(&[1]))));
        routes.set_object(2, Some(Target::Hops(hops(&[FOREIGN]))));
        routes.set_object(3, Some(Target::Objects([1, 2].into())));
        edit(&mut routes, Edit::Create, 0, Target::Objects([3].into()));
        assert_eq!(change(&mut routes), Some(vec![0]));
        routes.set_object(2, Some(Target::Hops(hops(&[2]))));
        assert_eq!(change(&mut routes), Some(vec![0, 1]));
        routes.set_object(3, None);
        routes.set_object(3, Some(Target::Discard));
        assert_eq!(change(&mut routes), None);
    }

    #[test]
    fn a_dump_and_the_notifications_that_raced_with_it_change_nothing() {
        let mut routes = routes();
        let history = |routes: &mut Routes| {
            edit(routes, Edit::Create, 0, Target::Hops(hops(&[1])));
            edit(routes, Edit::Replace, 0, Target::Hops(hops(&[2])));
        };
        history(&mut routes);
        assert_eq!(change(&mut routes), Some(vec![1]));
        routes.clear();
        edit(&mut routes, Edit::Append, 0, Target::Hops(hops(&[2])));
        history(&mut routes);
        assert_eq!(routes.poll_change(), None);
        routes.clear();
        assert_eq!(change(&mut routes), None);
    }

    #[test]
    fn a_route_that_came_and_went_leaves_nothing() {
        let mut routes = routes();
        edit(&mut routes, Edit::Create, 0, Target::Discard);
        edit(&mut routes, Edit::Remove, 0, Target::Discard);
        assert!(!routes.is_dirty() && routes.table.is_empty());
    }
}
