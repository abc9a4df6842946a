//! What goes wrong, and for how long. Each fault is printed, so that a failure comes with its history.

use std::collections::BTreeMap;

use stitch_bgp::wire::ErrorCode;

use crate::system::{HIDDEN, LINKS, STEP, System};
use crate::world::*;

/// The mean time between two faults.
const GAP: Nanos = 800 * MILLISECOND;

/// Nodes go by their indices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    KillForwarder(usize),
    /// An agent or a reflector.
    KillSpeaker(usize),
    StallBgp([usize; 2]),
    DelayBgp([usize; 2]),
    /// A NOTIFICATION, with which the reflector withdraws the node's routes.
    ResetBgp([usize; 2]),
    /// The WAN between two nodes is cut, lossy or slow.
    Link([usize; 2]),
    /// An edge sees a port's link go down, and withdraws its routes.
    PortDown(usize, usize),
    RebootNat,
    Rekey(usize),
}

/// The faults in force, each with when it ends.
#[derive(Default)]
pub struct Faults {
    until: BTreeMap<Fault, Nanos>,
    pub count: usize,
}

impl Faults {
    pub fn step(&mut self, system: &mut System) {
        let now = system.net.now;
        self.until.extract_if(.., |_, until| *until <= now).for_each(|(fault, _)| fault.set(false, system));
        if fastrand::u64(..GAP) < STEP
            && let Some(fault) = Some(Fault::any(system)).filter(|fault| !self.until.contains_key(fault))
        {
            let time = fastrand::u64(..fastrand::choice([SECOND / 5, 2 * SECOND, 8 * SECOND]).unwrap());
            println!("{:6} ms: {fault:?} for {} ms", now / MILLISECOND, time / MILLISECOND);
            self.until.insert(fault, now + time);
            self.count += 1;
            fault.set(true, system);
        }
    }

    pub fn end(&mut self, system: &mut System) {
        std::mem::take(&mut self.until).into_keys().for_each(|fault| fault.set(false, system));
    }
}

impl Fault {
    fn any(system: &System) -> Self {
        let node = fastrand::usize(..system.net.configs.len());
        let pair = *fastrand::choice(system.connections.keys()).unwrap();
        match fastrand::u8(..13) {
            0 | 1 => Self::KillForwarder(node),
            2 => Self::KillSpeaker(node),
            3 => Self::KillSpeaker(pair[1]),
            4 => Self::StallBgp(pair),
            5 => Self::DelayBgp(pair),
            6 | 7 => Self::ResetBgp(pair),
            8 | 9 => Self::Link(fastrand::choice(LINKS).unwrap()),
            10 => Self::PortDown(node % system.edges.len(), fastrand::usize(WAN..=RED)),
            11 => Self::RebootNat,
            _ => Self::Rekey(node),
        }
    }

    fn set(self, on: bool, system: &mut System) {
        let now = system.now();
        match (self, on) {
            (Self::KillForwarder(node), true) => system.kill_forwarder(node),
            (Self::KillForwarder(node), false) => {
                system.net.restart(node, fastrand::choice([0, 0, 3600 * SECOND]).unwrap())
            }
            (Self::KillSpeaker(index), true) => system.kill_speaker(index),
            (Self::KillSpeaker(index), false) => system.start_speaker(index),
            (Self::StallBgp(pair), _) => system.connections.get_mut(&pair).unwrap().is_stalled = on,
            (Self::DelayBgp(pair), _) => {
                system.connections.get_mut(&pair).unwrap().delay = if on { fastrand::u64(..2 * SECOND) } else { 0 };
            }
            (Self::ResetBgp([node, reflector]), true) => {
                system.speakers[reflector].iter_mut().for_each(|it| it.session(node).reset(ErrorCode::RESET, now));
            }
            (Self::Link([a, b]), _) => {
                let bad = [Link::CUT, Link { loss: 20, ..Link::GOOD }, Link { delay: 300 * MILLISECOND, ..Link::GOOD }];
                system.net.set_link(a, b, if on { fastrand::choice(bad).unwrap() } else { Link::GOOD });
            }
            (Self::PortDown(node, port), _) => system.net.forwarders[node].iter_mut().for_each(|forwarder| {
                forwarder.writer.set_link(port, !on);
                forwarder.publish();
            }),
            (Self::RebootNat, true) => system.net.nats.get_mut(&HIDDEN).unwrap().reboot(),
            (Self::Rekey(node), true) => {
                system.net.forwarders[node].iter().for_each(|it| it.writer.keyring().ask_for_rekey())
            }
            (Self::ResetBgp(_) | Self::RebootNat | Self::Rekey(_), false) => {}
        }
    }
}
