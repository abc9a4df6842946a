//! The WAN between the forwarders, and the clock.

use std::collections::{BTreeMap, HashSet};

use stitch_fwd::datapath::Fate;
use stitch_fwd::wire::fragment;
use stitch_shared::config::Config;

use super::{Forwarder, MARK, MILLISECOND, Nanos, SECOND, Seen, Translator, WAN, nat};

/// What every machine's clock says at time zero.
const DATE: Nanos = 1_800_000_000 * SECOND;

/// The way between two nodes.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub delay: Nanos,
    /// In percent, each way.
    pub loss: u8,
    pub mtu: usize,
}

impl Link {
    pub const GOOD: Self = Self { delay: 5 * MILLISECOND, loss: 0, mtu: 9000 };
    pub const CUT: Self = Self { loss: 100, ..Self::GOOD };
}

/// Nodes go by their indices.
#[derive(Default)]
pub struct Net {
    pub now: Nanos,
    pub configs: Vec<Config>,
    /// `None` while it does not run.
    pub forwarders: Vec<Option<Forwarder>>,
    pub nats: BTreeMap<usize, Translator>,
    /// What has crossed the WAN, outside any NAT, with its sender.
    pub captured: Vec<(usize, Seen)>,
    /// What has left by LAN ports, with the node and the port.
    pub delivered: Vec<(usize, usize, Seen)>,
    /// An IP protocol that the WAN does not carry.
    pub barred: Option<u8>,
    links: BTreeMap<[usize; 2], Link>,
    /// By the time of arrival, and then in the order of sending.
    flying: BTreeMap<(Nanos, u64), (usize, Seen)>,
    launched: u64,
    /// An edge, an SPI and an IV. The SPI stands for the key, with which it is derived.
    ivs: HashSet<(usize, Vec<u8>)>,
}

impl Net {
    /// `seed` decides all that is random on this thread, but for the keys.
    pub fn new(configs: impl IntoIterator<Item = Config>, seed: u64) -> Self {
        fastrand::seed(seed);
        let configs: Vec<_> = configs.into_iter().collect();
        let forwarders = configs.iter().map(|config| Some(Forwarder::start(config.clone(), 0, DATE))).collect();
        Self { configs, forwarders, ..Self::default() }
    }

    pub fn node(&mut self, node: usize) -> &mut Forwarder {
        self.forwarders[node].as_mut().unwrap()
    }

    /// Kills a forwarder if it runs, and starts another with its clock set back so far.
    pub fn restart(&mut self, node: usize, set_back: Nanos) {
        self.forwarders[node] = None;
        self.forwarders[node] =
            Some(Forwarder::start(self.configs[node].clone(), self.now, DATE + self.now - set_back));
    }

    pub fn set_link(&mut self, a: usize, b: usize, link: Link) {
        self.links.insert([a.min(b), a.max(b)], link);
    }

    pub fn mend(&mut self) {
        self.links.clear();
    }

    /// Gives a node a frame, and sends on what comes of it.
    pub fn receive(&mut self, node: usize, port: usize, frame: Vec<u8>) -> Option<Fate> {
        let (fate, frame) = self.forwarders[node].as_mut()?.burst(port, vec![frame], self.now).remove(0);
        match fate {
            Fate::Forward { port: 0 } => self.transmit(node, &frame),
            Fate::Forward { port } => self.delivered.push((node, port.into(), Seen::read(&frame))),
            Fate::Split { port, fits } => {
                fragment::split(&frame, fits.into(), None, |piece| _ = self.receive(node, port.into(), piece.into()))?;
            }
            _ => {}
        }
        Some(fate)
    }

    fn transmit(&mut self, node: usize, frame: &[u8]) {
        let packet = Seen::read(frame);
        let may_be_clear = packet.protocol == 47 && self.configs[node].ports[WAN].wan.trusted.is_some();
        assert!(
            may_be_clear || !frame.windows(MARK.len()).any(|part| part == MARK),
            "node {node} sends cleartext: {packet:?}"
        );
        if let Some(esp) = packet.esp().filter(|_| self.configs[node].site.is_some()) {
            let is_new = self.ivs.insert((node, [&esp[..4], &esp[8..16]].concat()));
            assert!(is_new, "node {node} uses a key and an IV again: {:02x?}", &esp[..16]);
        }
        let outside = match self.nats.get_mut(&node) {
            Some(nat) => nat.outbound(&packet),
            None => Some(packet),
        };
        if let Some(packet) = outside {
            self.launch(node, nat::stun(&packet).unwrap_or_else(|| packet.clone()));
            self.captured.push((node, packet));
        }
    }

    /// Puts a packet on the WAN beside the node `from`.
    pub fn launch(&mut self, from: usize, packet: Seen) {
        let owns = |&node: &usize| match self.nats.get(&node) {
            Some(nat) => nat.address == packet.to.ip(),
            None => self.configs[node].ports[WAN].addresses.iter().any(|net| net.addr() == packet.to.ip()),
        };
        let Some(to) = (0..self.configs.len()).find(owns) else { return };
        let link = self.links.get(&[from.min(to), from.max(to)]).unwrap_or(&Link::GOOD);
        if packet.size <= link.mtu && self.barred != Some(packet.protocol) && fastrand::u8(..100) >= link.loss {
            self.launched += 1;
            self.flying.insert((self.now + link.delay, self.launched), (to, packet));
        }
    }

    pub fn run(&mut self, time: Nanos) {
        let end = self.now + time;
        loop {
            let timeouts = self.forwarders.iter().flatten().map(Forwarder::timeout);
            let next = timeouts.chain(self.flying.keys().next().map(|&(at, _)| at)).min();
            let Some(next) = next.filter(|&next| next <= end) else { return self.now = end };
            self.now = self.now.max(next);
            while let Some(entry) = self.flying.first_entry().filter(|entry| entry.key().0 <= self.now) {
                let (to, packet) = entry.remove();
                let inside = self.nats.get(&to).map_or_else(|| Some(packet.clone()), |nat| nat.inbound(&packet));
                inside.map(|packet| self.receive(to, WAN, packet.frame));
            }
            for node in 0..self.forwarders.len() {
                let due = self.forwarders[node].as_mut().filter(|forwarder| forwarder.timeout() <= self.now);
                let frames = due.map(|forwarder| forwarder.run(self.now)).unwrap_or_default();
                frames.iter().for_each(|frame| self.transmit(node, frame));
            }
        }
    }
}
