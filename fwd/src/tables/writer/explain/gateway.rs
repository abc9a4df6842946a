//! On a gateway: the tenant, the sender and its key, the way across the backbone, and the next hop.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use stitch_shared::explain::{Answer, Explanation, Lack, Missing, Question, Unclear, join};
use stitch_shared::id::{NodeId, Vni};
use stitch_shared::state::{Delivery, GENEVE_PORT};

use super::journey::{Goal, Journey, ask_gateway};
use super::{Writer, authentication, dropped, quality, usual_ttl};
use crate::datapath::{Forecast, foresee};
use crate::drop::DropReason;
use crate::probe::{Far, Reading};
use crate::tables::edges::{Edge, Roaming};
use crate::tables::{Credentials, Tables};
use crate::wire::bfd::State;
use crate::wire::geneve::{Kind, Repr, Rule};

/// The lowest that is not reserved (RFC 4303 §2.1).
const ANY_SPI: u32 = 256;

struct Walk<'a> {
    writer: &'a Writer,
    tables: &'a Tables,
    readings: &'a [Reading],
    spi: Option<u32>,
    explanation: Explanation,
}

pub fn explain(writer: &Writer, question: &Question, readings: &[Reading], explanation: Explanation) -> Answer {
    let address = |name: &String| {
        let fix = "give an edge's ID or WAN address; only the reflector knows edges by name".into();
        name.parse::<IpAddr>().map_err(|_| Unclear::Name { name: name.clone(), fix })
    };
    let (from, to, tables) = (address(&question.from)?, address(&question.to)?, &writer.next);
    let vni = tenant(tables, question.tenant.as_deref(), [from, to])?;

    let kind = if question.egress.is_some() { Kind::NamedEgress } else { Kind::AnyEgress };
    let mut repr = Repr::new(vni.unwrap_or(Vni::from_octets([0; 3])), kind, to, question.ttl.unwrap_or(usual_ttl()));
    let too_many = || Unclear::Other("so many rules do not fit a GENEVE option (give fewer)".into());
    for rule in question.rules()? {
        let rule = Rule { include: rule.include, mandatory: rule.mandatory, visited: false, transit: rule.transit };
        repr.rules.try_push(rule).map_err(|_| too_many())?;
    }
    (repr.egress, repr.originator) = (question.egress, Some(from));
    repr.emit(None).map_err(|_| too_many())?;

    let mut walk = Walk { writer, tables, readings, spi: question.spi, explanation };
    let is_known = |vni| {
        !tables.tenants.contains_key(&vni) || [from, to].iter().any(|&end| tables.edges.named(vni, end).is_some())
    };
    if vni.is_some_and(is_known) {
        let end = walk.run(from, repr);
        walk.explanation.end(end);
    } else {
        // They are as likely to be clients, whose traffic may well pass.
        let text = format!("no edge here has the ID or the WAN address {from} or {to}, and a gateway sees no client's");
        walk.explanation.unsure("sender", text, "name the two edges, or ask one of them or the reflector");
        walk.explanation.lack = Some(Lack::Node(vni, from));
    }
    Ok(walk.explanation)
}

/// The tenant that is named, or else the one that has most of the two edges.
fn tenant(tables: &Tables, named: Option<&str>, ends: [IpAddr; 2]) -> Result<Option<Vni>, Unclear> {
    if let Some(name) = named {
        let by_name = tables.tenants.iter().find(|(_, tenant)| tenant.name == name).map(|(&vni, _)| vni);
        let vni = by_name.or_else(|| name.parse::<u32>().ok()?.try_into().ok());
        let unknown = || Unclear::Other(format!("there is no tenant {name:?} (`stitch-fwd show tenants` lists them)"));
        return vni.map(Some).ok_or_else(unknown);
    }
    let has = |vni| ends.map(|end| tables.edges.named(vni, end).is_some());
    let most = tables.tenants.keys().map(|&vni| has(vni)).max().unwrap_or_default();
    let mut found: Vec<_> = tables.tenants.iter().filter(|&(&vni, _)| has(vni) == most).collect();
    found.sort_by_key(|&(&vni, _)| vni);
    match found[..] {
        [(&vni, _)] => Ok(Some(vni)),
        _ if most == [false; 2] => Ok(None),
        _ => {
            let names = join(found.iter().map(|(_, tenant)| &tenant.name), ", ");
            Err(Unclear::Other(format!("several tenants have such an edge: {names} (choose one with --tenant)")))
        }
    }
}

fn unknown(stage: &str, vni: Vni, name: IpAddr) -> Missing {
    let reason = if stage == "sender" { DropReason::UnknownSource } else { DropReason::UnknownEndpoint };
    let fix = "start that edge, or add an [[edge]]; a client's address is known only to its edge and the reflector";
    dropped(stage, reason, format!("no edge of the tenant has the ID or the WAN address {name}"), fix)
        .for_want_of(Lack::Node(Some(vni), name))
}

pub fn suspended(stage: &str, what: String, section: &str) -> Missing {
    dropped(
        stage,
        DropReason::Suspended,
        format!("{what} is suspended"),
        format!("remove enabled = false from its {section}"),
    )
}

fn keyless(stage: &str, reason: DropReason, what: String, lack: Lack) -> Missing {
    let text = format!("there is no key for {what}: none is configured, and it advertises none to derive one from");
    dropped(stage, reason, text, "run its forwarder and its agent, or configure auth at both ends").for_want_of(lack)
}

impl<'a> Walk<'a> {
    fn run(&mut self, from: IpAddr, repr: Repr) -> Result<(), Missing> {
        let (vni, here, backbone) = (repr.vni, self.writer.id, &self.tables.backbone);
        let (sender, endpoint) = self.ends(vni, from, repr.endpoint)?;
        let repr = Repr { originator: Some(sender.key.id), ..repr };
        let reachable = sender.gateways.iter().copied().filter(|&id| id != here);
        let elsewhere = reachable.min_by_key(|&id| (!backbone.reaches(id), backbone.is_draining(id)));
        let Some(ingress) = sender.attached.then_some(here).or(elsewhere) else {
            let text = format!("edge {} has no address that this gateway can use", sender.key.id);
            let missing = dropped("sender", DropReason::UnknownSource, text, "bring up a WAN port of that edge");
            return Err(missing.for_want_of(Lack::Node(Some(vni), sender.key.id)));
        };
        let (map, spi) = (backbone.map(), self.spi.unwrap_or(ANY_SPI));
        let goal = Goal { gateways: &endpoint.gateways, witness: Some((here, endpoint.attached)) };
        let journey = Journey::new(&map, ingress, repr.clone(), goal, spi);
        self.explanation.path = [sender.key.id].into_iter().chain(journey.gateways()).collect();
        self.explanation.path.extend(journey.end.map(|()| endpoint.key.id));
        let ask = |gateway| Some(ask_gateway(gateway, sender.key.id, &repr, self.spi));

        let Some(place) = journey.gateways().position(|id| id == here) else {
            self.explanation.next = ask(ingress);
            self.explanation.ok("sender", format!("edge {} is attached to gateway {ingress}", sender.key.id));
            if map.contains_key(&ingress) {
                self.explanation.ok("backbone", journey.tell(&map, goal)?);
            }
            self.explanation.unsure("backbone", "this gateway is not on the way", "ask one that is");
            return Ok(());
        };
        let (previous, next) = (journey.gateways().take(place).last(), journey.gateways().nth(place + 1));
        let then =
            next.map_or(Some(format!("on edge {0}, stitch-fwd explain {1} {0}", endpoint.key.id, sender.key.id)), ask);
        let forecast = self.admit(sender, previous, &journey.stops[place].1)?;
        let way = journey.tell(&map, goal).map_err(|missing| match forecast.verdict {
            Err(reason) if next.is_none() => missing.counted_as(reason.name()),
            _ => missing,
        });
        let way = way.inspect_err(|_| self.note_dead_links())?;
        self.explanation.ok("backbone", way);
        self.depart(endpoint, repr.endpoint, next, &forecast)?;
        self.explanation.next = then;
        Ok(())
    }

    fn ends(&mut self, vni: Vni, from: IpAddr, to: IpAddr) -> Result<(&'a Edge, &'a Edge), Missing> {
        let lacks =
            || dropped("tenant", DropReason::WrongTenant, format!("no tenant has VNI {vni}"), "add a [[tenant]]");
        let tenant = self.tables.tenants.get(&vni).ok_or_else(lacks)?;
        if !tenant.enabled {
            return Err(suspended("tenant", format!("tenant {}", tenant.name), "[[tenant]]"));
        }
        let limit = if tenant.limiter.is_some() { ", with a rate limit" } else { "" };
        self.explanation.ok("tenant", format!("{}, VNI {vni}{limit}", tenant.name));

        let find = |stage, name| match self.tables.edges.named(vni, name) {
            None => Err(unknown(stage, vni, name)),
            Some(edge) if !edge.enabled => Err(suspended(stage, format!("edge {}", edge.key.id), "[[edge]]")),
            Some(edge) => Ok(edge),
        };
        let (sender, endpoint) = (find("sender", from)?, find("endpoint", to)?);
        if sender.key == endpoint.key {
            let text = format!("both ends are edge {}, and a gateway sends nothing back", sender.key.id);
            return Err(dropped("endpoint", DropReason::UnknownEndpoint, text, "name two different edges"));
        }
        Ok((sender, endpoint))
    }

    /// Takes the packet in, from the edge itself or from the `previous` gateway.
    fn admit(&mut self, edge: &Edge, previous: Option<NodeId>, repr: &Repr) -> Result<Forecast<'a>, Missing> {
        let id = edge.key.id;
        let (source, far, what, lack) = match previous {
            Some(gateway) => {
                let adjacency = self.tables.adjacencies.by_id.get(&gateway).ok_or_else(|| {
                    let text = format!("the traffic comes from gateway {gateway}, which is no neighbour of this one");
                    dropped("sender", DropReason::UnknownSource, text, "give it a [[gateway]] with its address")
                })?;
                let source = SocketAddr::new(adjacency.address, GENEVE_PORT);
                (source, Far::Gateway(gateway), format!("gateway {gateway}"), Lack::Node(None, gateway))
            }
            None => {
                let at = edge.destination(id).map(|at| SocketAddr::new(at.address, at.port));
                let source = at.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into());
                (source, Far::Edge(edge.key), format!("edge {id}"), Lack::Node(Some(edge.key.tenant), id))
            }
        };
        let forecast = foresee(self.tables, source, repr, self.spi.unwrap_or(ANY_SPI)).map_err(|reason| {
            let text = format!("{what} at {} is refused: {}", source.ip(), reason.cause());
            dropped("sender", reason, text, "`stitch-fwd show edges` tells who else has that address").for_want_of(lack)
        })?;
        let text = match previous {
            Some(_) => format!("edge {id}, by way of {what} at {}", source.ip()),
            None => {
                let limit = if edge.limiter.is_some() { ", with a rate limit" } else { "" };
                let learned = if edge.learned { "BGP" } else { "the config" };
                format!("{what} at {}, attached here by {learned}{limit}", source.ip())
            }
        };
        self.explanation.ok("sender", text);
        if let Credentials::Missing = forecast.credentials {
            return Err(keyless("auth", DropReason::AuthFailed, what, lack));
        }
        self.explanation.ok("auth", authentication(forecast.credentials));
        self.session(far, &what, previous.is_none() && probes(edge));
        Ok(forecast)
    }

    /// Sends the packet on, to the `next` gateway or else to the endpoint, which the packet calls `name`.
    fn depart(
        &mut self,
        endpoint: &Edge,
        name: IpAddr,
        next: Option<NodeId>,
        it: &Forecast<'_>,
    ) -> Result<(), Missing> {
        let (id, adjacency) = (endpoint.key.id, next.and_then(|id| self.tables.adjacencies.by_id.get(&id)));
        let locator = endpoint.destination(name).filter(|_| endpoint.attached);
        let (what, far, lack, address, credentials) = match (adjacency, locator) {
            (Some(to), _) => {
                let (far, lack) = (Far::Gateway(to.id), Lack::Node(None, to.id));
                (format!("gateway {}", to.id), far, lack, to.address, Some(&to.credentials))
            }
            (None, Some(at)) => {
                let (far, lack) = (Far::Edge(endpoint.key), Lack::Node(Some(endpoint.key.tenant), id));
                let credentials = (at.deliver == Delivery::Geneve).then_some(&endpoint.credentials);
                (format!("edge {id}"), far, lack, at.address, credentials)
            }
            (None, None) => {
                let text = format!("the traffic leaves the backbone here, where edge {id} has no address");
                let fix = "attach that edge to this gateway, and bring up a WAN port of it";
                let lack = Lack::Node(Some(endpoint.key.tenant), id);
                return Err(dropped("delivery", DropReason::NoPath, text, fix).for_want_of(lack));
            }
        };
        let stage = if next.is_some() { "forward" } else { "delivery" };
        let room = match (it.verdict, credentials) {
            (Ok(room), _) => format!(", up to {room} octets of ESP"),
            (Err(DropReason::NoNeighbor), _) => String::new(),
            (Err(reason), Some(Credentials::Missing)) => return Err(keyless(stage, reason, what, lack)),
            (Err(reason @ DropReason::NoRoute), _) => {
                let text = format!("the underlay has no route to {what} at {address}, or no address to send from");
                return Err(dropped("next hop", reason, text, "add a [[route]], or have the kernel learn one"));
            }
            (Err(reason), _) => {
                return Err(dropped(stage, reason, reason.cause(), "see the drop reasons in docs/wire.md"));
            }
        };
        let at = locator.filter(|_| next.is_none()).map_or(address.to_string(), |locator| locator.to_string());
        let signed = credentials.map(|it| format!("; {}", authentication(it))).unwrap_or_default();
        self.explanation.ok(stage, format!("to {what} at {at}{room}{signed}"));
        it.hop.map_or(Ok(()), |hop| self.writer.explain_hop(hop, &mut self.explanation))?;
        self.session(far, &what, next.is_none() && probes(endpoint));
        Ok(())
    }

    /// BFD passes both ways under the keys that traffic uses, so a session that is up proves them and the link.
    fn session(&mut self, far: Far, what: &str, is_expected: bool) {
        let sessions = || self.readings.iter().filter(|reading| reading.path.far == far);
        if let Some(up) = sessions().filter(|it| it.state == State::Up).max_by_key(|it| it.quality.is_some()) {
            self.explanation.ok("link", format!("BFD with {what} is up{}", quality(Some(up))));
        } else if is_expected || sessions().next().is_some() {
            let fix = format!("check that {what} runs, has the same key, and can reach UDP port {GENEVE_PORT} here");
            self.explanation.unsure("link", format!("no BFD session with {what} is up"), fix);
        }
    }

    fn note_dead_links(&mut self) {
        let dead: Vec<_> = self.writer.settings.adjacencies.keys().filter(|&&id| !self.writer.is_live(id)).collect();
        if !dead.is_empty() {
            self.explanation.note("link", format!("BFD is not up from here to {}", join(dead, ", ")));
        }
    }
}

/// Whether an edge is one of ours, which always runs BFD with its gateways.
fn probes(edge: &Edge) -> bool {
    edge.roaming != Roaming::Never && edge.credentials.mode() == "derived"
}
