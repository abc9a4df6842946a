//! What a tap keeps of one packet. It is raw, and has no names: those are looked up when it is shown.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use stitch_shared::id::{NodeId, Vni, VpnId};
use stitch_shared::state::Key;

use crate::Nanos;
use crate::datapath::Fate;
use crate::decode::Layers;
use crate::drop::DropReason;
use crate::probe::Health;
use crate::tables::Tables;
use crate::tables::overlay::Target;
use crate::tables::underlay::Hop;

/// Enough of a frame for all its headers.
pub const HEADERS: usize = 512;

/// What a stage made of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The neighbour that sent it.
    Admit(Key),
    /// Its MAC has passed, in this mode.
    Authenticate(&'static str),
    /// The gateway sends it on.
    Steer {
        /// The edge that it is for, if it got as far as having headers for that.
        endpoint: Option<NodeId>,
        /// The address of the next hop.
        to: IpAddr,
    },
    /// The underlay's way to that address.
    Underlay(Hop),
    /// Its sequence number is new.
    Replay,
    /// It ends in a VPN that this gateway has for this tenant.
    Cloud(Vni),
    /// An SA with this edge has its SPI.
    Sa(NodeId),
    /// The route for a client's packet.
    Route {
        /// The VPN that it is in, and that one's tenant.
        vpn: (Vni, VpnId),
        /// Where the route leads, if there is one.
        target: Option<Target>,
        /// The edge that this is.
        edge: Option<NodeId>,
    },
    /// The policy with this index applies. If that has a path to the edge, how good it is.
    Policy(usize, Option<Health>),
}

/// Is told what the stages find. `()` is nobody, and compiles to nothing.
pub trait Witness {
    /// Whether there is any point in telling it.
    const IS_THERE: bool = true;

    /// A stage has dealt with the frame at `place` of the burst.
    fn step(&mut self, place: usize, step: Step);

    /// The IP packet that was inside that frame's tunnel.
    fn client(&mut self, place: usize, packet: &[u8]);

    /// What it has been told of that frame was a wrong guess.
    fn forget(&mut self, place: usize);
}

impl Witness for () {
    const IS_THERE: bool = false;

    fn step(&mut self, _: usize, _: Step) {}

    fn client(&mut self, _: usize, _: &[u8]) {}

    fn forget(&mut self, _: usize) {}
}

/// Where a frame came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    /// A port received it.
    #[default]
    Wire,
    /// The worker reassembled it, or cut it from a larger one, and then took it through the stages.
    Made,
    /// It is only sent: a probe, a twin's frame or an ICMP error.
    Own,
    /// It is a fragment of a tunnel's packet. All else in its record is that packet's.
    Piece,
}

/// The start of a frame.
#[derive(Debug, Default)]
pub struct Snap {
    pub data: Vec<u8>,
    /// The length of all of it.
    pub len: usize,
}

impl Snap {
    pub fn set(&mut self, frame: &[u8], most: usize) {
        frame[..frame.len().min(most)].clone_into(&mut self.data);
        self.len = frame.len();
    }
}

/// One packet's way through a worker.
#[derive(Debug)]
pub struct Record {
    /// Since the Unix epoch.
    pub time: Nanos,
    pub worker: usize,
    pub origin: Origin,
    /// The port that it came by, or for [`Origin::Own`] that it was to leave by.
    pub port: usize,
    pub arrived: Snap,
    /// What was in its ESP.
    pub client: Snap,
    /// Only of a frame that was to be sent. One that is dropped may hold what failed to decrypt.
    pub left: Snap,
    pub steps: ArrayVec<Step, 12>,
    pub fate: Fate,
    /// Why it was dropped, if an ICMP error has taken its place.
    pub answered: Option<DropReason>,
}

impl Record {
    /// One that holds frames of `room` octets without allocating.
    pub fn new(room: usize) -> Self {
        let [arrived, client, left] = [room, HEADERS, room].map(|room| Snap { data: Vec::with_capacity(room), len: 0 });
        let (origin, steps) = Default::default();
        Self { time: 0, worker: 0, origin, port: 0, arrived, client, left, steps, fate: Fate::Taken, answered: None }
    }

    /// Makes it `other`, with no more than `most` octets of each frame.
    pub fn copy(&mut self, other: &Self, most: usize) {
        let Self { arrived, client, left, .. } = self;
        for (own, other) in [(arrived, &other.arrived), (client, &other.client), (left, &other.left)] {
            own.set(&other.data, most);
            own.len = other.len;
        }
        self.steps.clone_from(&other.steps);
        (self.time, self.worker, self.origin, self.port) = (other.time, other.worker, other.origin, other.port);
        (self.fate, self.answered) = (other.fate, other.answered);
    }

    /// Why it was dropped, as the counters have it.
    pub fn dropped(&self) -> Option<DropReason> {
        self.answered.or(match self.fate {
            Fate::Drop(reason) => Some(reason),
            Fate::TooBig { .. } => Some(DropReason::TooBig),
            _ => None,
        })
    }

    /// The port by which it, or what answers it, has left.
    pub fn exit(&self) -> Option<usize> {
        match self.fate {
            Fate::Forward { port } | Fate::Cut { port } => Some(port.into()),
            _ => None,
        }
    }

    /// Whether it is to or from this node itself, and all is well with it.
    pub fn is_local(&self) -> bool {
        self.dropped().is_none() && (self.origin == Origin::Own || matches!(self.fate, Fate::Host | Fate::Taken))
    }

    /// The headers of the client's packet inside ESP, of the frame as it arrived, and as it left: those that it has.
    pub fn views<'a>(&'a self, tables: &Tables) -> [Option<Layers<'a>>; 3] {
        let is_lan = |port: usize| tables.underlay.ports()[port].is_lan;
        [
            (self.client.len > 0).then(|| Layers::of_packet(&self.client.data, true)),
            (self.origin != Origin::Own).then(|| Layers::of_frame(&self.arrived.data, is_lan(self.port))),
            (self.left.len > 0).then(|| Layers::of_frame(&self.left.data, is_lan(self.exit().unwrap_or(self.port)))),
        ]
    }
}
