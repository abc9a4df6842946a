//! On a reflector: the sessions of the two ends, what their grants let in, and who is sent whose routes.

use std::collections::BTreeSet;

use stitch_shared::config::PeerRole;
use stitch_shared::explain::{Answer, Explanation, Missing, Question, Unclear, join};
use stitch_shared::id::NodeId;

use super::ends::{End, Finder, VPN};
use super::{SESSION_FIX, targets};
use crate::agent::Agent;
use crate::reflect::{Held, Reflector, Unseen};
use crate::resolve::Advert;
use crate::rib::PeerId;
use crate::wire::Family;

/// An end, with all that it advertises.
struct Site<'a> {
    peer: PeerId,
    id: NodeId,
    /// Its SD-WAN routes, of which there is at least one, and the client routes that matter.
    routes: Vec<Held<'a>>,
    clients: Vec<Held<'a>>,
}

struct Walk<'a> {
    finder: Finder<'a>,
    explanation: Explanation,
}

pub fn explain(agent: &Agent, reflector: &Reflector, question: &Question, explanation: Explanation) -> Answer {
    let tenant =
        question.tenant.as_ref().map(|it| it.parse().map_err(|why| Unclear::Other(format!("--tenant is {why}"))));
    let finder = Finder { agent, reflector, tenant: tenant.transpose()? };
    let from = finder.find(&question.from, None)?;
    let to = finder.find(&question.to, from.as_ref().ok().copied())?;
    let mut walk = Walk { finder, explanation };
    let end = walk.run(from, to, question);
    walk.explanation.end(end);
    Ok(walk.explanation)
}

impl<'a> Walk<'a> {
    fn name(&self, peer: PeerId) -> String {
        self.finder.agent.peers[&peer].identity.to_string()
    }

    fn run(
        &mut self,
        from: Result<End<'a>, Missing>,
        to: Result<End<'a>, Missing>,
        question: &Question,
    ) -> Result<(), Missing> {
        let (from_end, to_end) = (from?, to);
        let from = self.site(from_end)?;
        self.explanation.path.push(from.id);
        let to_end = to_end?;
        let to = self.site(to_end)?;
        if (from.peer, from.id) == (to.peer, to.id) {
            self.explanation.note("site", "both ends are at one edge, so BGP has no part in it");
            return Ok(());
        }
        // The receiver needs the sender's keys, and takes nothing from an edge that none of the VPN's routes lead to.
        for (viewer, other) in [(&from, &to), (&to, &from)] {
            self.sees(viewer.peer, other)?;
        }
        let gateways = [(&from, &to), (&to, &from)].map(|(site, other)| self.gateway(site, other));
        if let [Some(ingress), Some(egress)] = gateways {
            self.explanation.path.extend([ingress, egress]);
            self.explanation.path.dedup();
            self.explanation.path_has_gaps = ingress != egress;
        }
        self.explanation.path.push(to.id);
        let word = |end: End<'_>, given: &String, id: NodeId| end.client.map_or(id.to_string(), |_| given.clone());
        let words = [word(from_end, &question.from, from.id), word(to_end, &question.to, to.id)].join(" ");
        self.explanation.next =
            Some(format!("on edge {}, which has the keys and the paths, stitch-fwd explain {words}", from.id));
        Ok(())
    }

    /// An end's session, and what has been let in from it.
    fn site(&mut self, End { peer, node, client }: End<'a>) -> Result<Site<'a>, Missing> {
        let (Finder { agent, reflector, .. }, name) = (&self.finder, self.name(peer));
        let mut routes: Vec<_> = reflector.held(Family::SDWAN, Some(peer)).collect();
        routes.sort_by_key(|held| held.nlri);
        let first = routes.first().and_then(|held| held.nlri.sdwan()).map(|route| route.node);
        // A client route's next hop may be the address of a port.
        let is_node = |id| routes.iter().any(|held| held.nlri.sdwan().is_some_and(|it| it.node == id));
        let id = node.filter(|&id| client.is_none() || is_node(id)).or(first);
        routes.retain(|held| held.nlri.sdwan().map(|route| route.node) == id);

        match (agent.peers[&peer].is_up(), agent.peers[&peer].standing()) {
            (true, standing) => self.explanation.ok("session", standing),
            (false, standing) if routes.is_empty() => return Err(Missing::new("session", standing, SESSION_FIX)),
            (false, standing) => {
                self.explanation.unsure("session", format!("{standing}; its routes are kept"), SESSION_FIX)
            }
        }
        let Some(id) = id.filter(|_| !routes.is_empty()) else {
            let text =
                format!("{name} advertises no SD-WAN route{}", node.map(|id| format!(" of {id}")).unwrap_or_default());
            return Err(Missing::new("routes", text, "run its forwarder, without which an edge advertises nothing"));
        };
        routes.iter().try_for_each(|held| admitted(&name, held))?;

        let is_shared = self.finder.grant(peer).is_some_and(|grant| grant.role == PeerRole::Reflector);
        let all = || {
            reflector.held(VPN, Some(peer)).filter(|it| !is_shared || it.path.attributes.next_hop.to_canonical() == id)
        };
        let clients: Vec<_> = client.map_or_else(|| all().collect(), |(_, held)| vec![held]);
        let refused: Vec<_> = clients.iter().filter(|held| held.slot.is_err()).collect();
        if refused.len() == clients.len() {
            refused.iter().try_for_each(|held| admitted(&name, held))?;
            let fix = "bring up its LAN port, and give its [[vpn]] a Route Target to export";
            return Err(Missing::new("routes", format!("{name} advertises no client route"), fix));
        }
        let what = match client {
            Some((address, held)) => format!("{}, which covers {address}", held.nlri),
            None => format!("{} client routes", clients.len() - refused.len()),
        };
        self.explanation
            .ok("grant", format!("{name} may advertise edge {id} under {}, and {what}", targets(routes[0].path)));
        if !refused.is_empty() {
            self.explanation.note("grant", format!("{} more are refused (`stitch-bgp show rejected`)", refused.len()));
        }
        Ok(Site { peer, id, routes, clients })
    }

    fn sees(&mut self, viewer: PeerId, other: &Site<'_>) -> Result<(), Missing> {
        let (name, id) = (self.name(viewer), other.id);
        if viewer == other.peer || self.finder.grant(viewer).is_some_and(|grant| grant.role == PeerRole::Reflector) {
            self.explanation.unsure(
                "sight",
                format!("who is sent edge {id} behind {name} is not known here"),
                "ask there",
            );
            return Ok(());
        }
        if !self.finder.agent.peers[&viewer].is_up() {
            return Ok(());
        }
        other.routes.iter().try_for_each(|&held| self.sight(viewer, held).map_err(missing))?;
        let clients = || other.clients.iter().copied().filter(|held| held.slot.is_ok());
        let seen = clients().filter(|&held| self.finder.reflector.sight(viewer, held).is_ok()).count();
        if seen == 0 {
            clients().try_for_each(|held| self.sight(viewer, held).map_err(missing))?;
        }
        self.explanation.ok("sight", format!("{name} is sent edge {id}, with {seen} of those client routes"));
        Ok(())
    }

    /// Why a peer has not been sent a route, and the fix.
    fn sight(&self, viewer: PeerId, held: Held<'_>) -> Result<(), (String, String)> {
        let Err(unseen) = self.finder.reflector.sight(viewer, held) else { return Ok(()) };
        let (name, targets) = (self.name(viewer), targets(held.path));
        let (why, fix) = match unseen {
            Unseen::Rejected(why) => (why.to_string(), "mend the sender's grant, and reload".into()),
            Unseen::NoSession => (self.finder.agent.peers[&viewer].standing(), SESSION_FIX.into()),
            Unseen::Family(family) => (format!("its session lacks {family}"), "have it offer that family".into()),
            Unseen::NotGranted => (
                format!("it may not receive Route Target {targets}"),
                format!("if the two are meant to meet, add {targets} to the import-targets of {name}"),
            ),
            Unseen::NotAsked => (
                format!("it has not asked for Route Target {targets}"),
                format!("import {targets} in the config of {name}"),
            ),
            Unseen::Meshed => {
                ("neither it nor the sender is a client".into(), "set client = true for one of them".into())
            }
            Unseen::Owed => {
                ("that is still owed, or does not fit its session".into(), "ask again, and see the log".into())
            }
        };
        Err((format!("{name} is not sent {}: {why}", held.nlri), fix))
    }

    /// The first of a site's gateways that it knows of, and that knows of both ends. A gateway may be configured by hand
    /// and the edges may have a direct path, so nothing here is certain to be missing.
    fn gateway(&mut self, site: &Site<'_>, other: &Site<'_>) -> Option<NodeId> {
        let advert =
            Advert::read(site.routes.iter().filter_map(|held| Some((held.nlri.sdwan()?, &*held.path.attributes))))?;
        let named: BTreeSet<_> = advert.gateways.iter().map(|named| named.gateway).collect();
        let is_named = |held: &Held<'_>| held.nlri.sdwan().is_some_and(|it| it.port == 0 && named.contains(&it.node));
        let known: Vec<_> = self.finder.reflector.held(Family::SDWAN, None).filter(is_named).collect();
        let is_direct = |peer| self.finder.grant(peer).is_some_and(|grant| grant.role != PeerRole::Reflector);
        let check = |id| {
            let absent =
                || (format!("gateway {id} advertises nothing here"), "start it, or see `stitch-bgp show peers`".into());
            let &held =
                known.iter().find(|held| held.nlri.sdwan().is_some_and(|it| it.node == id)).ok_or_else(absent)?;
            let pairs = [(site.peer, held), (held.path.peer, site.routes[0]), (held.path.peer, other.routes[0])];
            pairs
                .into_iter()
                .filter(|&(viewer, _)| is_direct(viewer))
                .try_for_each(|(viewer, held)| self.sight(viewer, held))
        };
        let checked: Vec<_> = advert.gateways.iter().map(|named| (named.gateway, check(named.gateway))).collect();
        let good: Vec<_> = checked.iter().filter(|(_, check)| check.is_ok()).map(|&(id, _)| id).collect();
        if checked.is_empty() {
            self.explanation.note("gateway", format!("edge {} names none, so it has only direct paths", site.id));
        } else if !good.is_empty() {
            self.explanation.ok("gateway", format!("edge {} is attached to {}", site.id, join(&good, ", ")));
        }
        for (text, fix) in checked.into_iter().filter_map(|(_, check)| check.err()) {
            if good.is_empty() {
                self.explanation.unsure("gateway", text, fix)
            } else {
                self.explanation.note("gateway", text)
            }
        }
        good.first().copied()
    }
}

fn admitted(name: &str, held: &Held<'_>) -> Result<(), Missing> {
    let refused = |why| {
        Missing::new(
            "grant",
            format!("{} from {name} is refused: {why}", held.nlri),
            "mend the grant or the peer's config, and reload",
        )
    };
    held.slot.map(drop).map_err(refused)
}

fn missing((text, fix): (String, String)) -> Missing {
    Missing::new("sight", text, fix)
}
