//! Whether the agent can do its job, for `/readyz`.

use stitch_shared::health::Check;

use super::Agent;

impl Agent {
    pub(super) fn readiness(&self) -> Vec<Check> {
        let up = self.peers.values().filter(|peer| peer.is_up()).count();
        let count = format!("{up} of {} are established", self.peers.len());
        // A reflector waits to be dialled, and one that nobody has dialled yet is as ready as it can be.
        let sessions = match self.role.node().and_then(|_| self.silence()) {
            Some(silence) => Check::new("sessions", false, silence),
            None => Check::new("sessions", true, count),
        };
        let view = match self.role.is_converged() {
            true => Check::new("view", true, "the peers have been heard out since the start"),
            false => Check::new("view", false, "some peers have yet to send all their routes"),
        };
        let forwarder = self.role.node().map(|node| match node.feed.load().clients {
            0 => Check::new("forwarder", false, "stitch-fwd is not on the ring (run it with the same config)"),
            _ => Check::new("forwarder", true, "stitch-fwd is on the ring"),
        });
        [sessions, view].into_iter().chain(forwarder).collect()
    }
}
