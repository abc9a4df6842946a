//! Finds the route that would have brought what a forwarder lacks, and says what became of it.

use std::cmp::Reverse;

use stitch_shared::explain::Lack;
use stitch_shared::id::{NodeId, VpnId};
use stitch_shared::state::{EdgeKey, Key, RouteKey};

use super::{Node, View};
use crate::agent::explain::targets;
use crate::rib::Path;
use crate::wire::{Family, Nlri};

impl Node {
    /// Why something that BGP has brought is not used, if there is any such. `sender` names a path's peer.
    pub fn refusal(&self, lack: Lack, sender: impl Fn(&Path) -> String) -> Option<String> {
        let tell = |(nlri, path, why): (&Nlri, &Path, String)| {
            format!("{nlri} came from {} with Route Target {}, but {why}", sender(path), targets(path))
        };
        let of_client = |vpn, is_wanted: &dyn Fn(&Nlri, &Path) -> bool| {
            let wanted = self.rib.iter().filter(|(nlri, path)| nlri.prefix().is_some() && is_wanted(nlri, path));
            let unused = wanted.filter_map(|(nlri, path)| Some((nlri, path, self.unused(vpn, nlri, path)?)));
            unused.min_by_key(|&(nlri, ..)| (Reverse(nlri.prefix().map(|it| it.prefix_len())), *nlri)).map(tell)
        };
        let of_node = |id| {
            let refused = |(nlri, path)| Some((nlri, path, self.verdict(nlri, path).err()?.to_string()));
            self.describing(id).find_map(refused).map(tell)
        };
        match lack {
            Lack::Route(vpn, address) => of_node(address)
                .or_else(|| of_client(vpn, &|nlri, _| nlri.prefix().is_some_and(|it| it.contains(&address)))),
            Lack::RouteTo(vpn, id) => of_client(vpn, &|_, path| path.attributes.next_hop.to_canonical() == id),
            Lack::Node(tenant, id) => {
                let edge = tenant.map(|tenant| Key::Edge(EdgeKey { tenant, id }));
                let mut keys = edge.into_iter().chain([Key::Peer(id), Key::Gateway(id)]);
                keys.find_map(|key| self.objection(key)).or_else(|| of_node(id))
            }
        }
    }

    /// Whether any route describes the node that is lacking.
    pub fn has_heard_of(&self, lack: Lack) -> bool {
        matches!(lack, Lack::Node(_, id) if self.describing(id).next().is_some())
    }

    fn describing(&self, id: NodeId) -> impl Iterator<Item = (&Nlri, &Path)> {
        let slots = self.rib.family(if id.is_ipv4() { Family::IPV4_SDWAN } else { Family::IPV6_SDWAN });
        let routes = slots.iter().filter_map(|slot| self.rib.route(slot));
        let routes = routes.filter(move |route| route.nlri.sdwan().is_some_and(|it| it.node == id));
        routes.flat_map(|route| route.paths.iter().map(|path| (&route.nlri, path)))
    }

    /// Why a client route does nothing for `vpn`, unless it does.
    fn unused(&self, vpn: VpnId, nlri: &Nlri, path: &Path) -> Option<String> {
        let (overlay, _) = self.sites().find(|(_, site)| site.vpn(vpn).is_some())?;
        let key = RouteKey { vpn, prefix: nlri.prefix()? };
        match overlay.policy().admit(nlri, path) {
            Err(why) => Some(why.to_string()),
            Ok(keys) if keys.contains(&Key::Route(key)) => match overlay.resolve(vpn, nlri, path) {
                Err(why) => Some(why.to_string()),
                Ok(_) => self.objection_to(overlay, key),
            },
            // A router of another VPN is not meant to matter.
            Ok(_) if matches!(nlri, Nlri::Unicast(_)) => None,
            Ok(_) => Some("only another VPN imports it (add a target to this one's import-targets)".into()),
        }
    }

    /// What the forwarder or the agent has refused of a node that is otherwise taken.
    fn objection(&self, key: Key) -> Option<String> {
        let by_forwarder = self.objections.get(&key).map(|why| format!("the forwarder refused {key}: {why}"));
        by_forwarder.or_else(|| {
            let View::Gateway(resolver) = &self.view else { return None };
            let refusal = resolver.learned().get(&key)?.refused.first()?;
            Some(format!("{key} is refused {}: {}", refusal.locator, refusal.reason))
        })
    }
}
