//! Agents and reflectors that go and come back, while the forwarders stay.

use rustix::process::Signal;

use super::*;
use crate::rig::eventually;

impl Site {
    /// Reads until edge `n` has rekeyed, and asserts that nothing else has changed on the way.
    async fn hears_only_the_rekey(&mut self, n: u8, counter: u64) {
        let mut before = self.forwarder.table.clone();
        let Some(Change::Peer(peer)) = before.get_mut(&Key::Peer(node(n.into()))) else { panic!("no such edge") };
        peer.security.offer = Some(offer(n, counter));
        assert_eq!(self.forwarder.next().await, [Change::Peer(peer.clone())]);
    }

    /// Runs a new agent beside the old forwarder, which must be told nothing but what it has.
    pub(super) async fn restart(&mut self) {
        let _forwarder = self.remember();
        self.agent.run().await;
        let (events, batches) = stitch_shared::ring::connect(&self.agent.dir).await.unwrap().split();
        (self.forwarder.events, self.forwarder.batches) = (events, batches);
        self.forwarder.markers.clear();
    }

    /// Reads as far as the sweep, by which all that the forwarder has must have been repeated, and nothing else said.
    pub(super) async fn resyncs_unchanged(&mut self) {
        let before = std::mem::take(&mut self.forwarder.table);
        while !self.forwarder.swept() {
            for change in self.forwarder.next().await {
                let is_marker = matches!(change, Change::CaughtUp | Change::Sweep);
                assert!(is_marker || before.values().any(|known| *known == change), "{change:?}");
            }
        }
        assert_eq!(self.forwarder.table, before);
    }
}

fn stale(agent: &Agent) -> usize {
    agent.show("routes").as_array().unwrap().iter().filter(|route| route["stale"] == true).count()
}

#[tokio::test]
async fn a_restarted_agent_changes_nothing_at_either_end() {
    let (reflector, mut first, mut second) = pair(|config| config).await;
    for (counter, signal) in [(2, Signal::KILL), (3, Signal::TERM)] {
        second.agent.signal(signal);
        second.agent.wait();
        eventually("the reflector to notice", || stale(&reflector) > 0).await;
        second.restart().await;
        // The view is complete a second after the reflector's End-of-RIB, and the forwarder has still not spoken.
        second.resyncs_unchanged().await;
        assert_eq!(stale(&reflector), 6);

        second.say(Local { offer: offer(2, counter - 1), ..local(2) }).await;
        eventually("its routes to be fresh", || stale(&reflector) == 0).await;
        second.say(Local { offer: offer(2, counter), ..local(2) }).await;
        first.hears_only_the_rekey(2, counter).await;
    }
}

#[tokio::test]
async fn a_restarted_reflector_withdraws_nothing() {
    let (mut reflector, mut first, mut second) = pair(|config| config).await;
    for (counter, signal) in [(2, Signal::KILL), (3, Signal::TERM)] {
        reflector.signal(signal);
        reflector.wait();
        eventually("the edge to notice", || first.agent.metric("stitch_bgp_headless") == 1).await;
        assert!(first.agent.text(&["show", "status"]).contains("headless, and kept for another 23h59m"));
        assert_eq!(stale(&first.agent), 6);

        reflector.run().await;
        for site in [&first, &second] {
            eventually("the reflector to be heard out", || site.agent.metric("stitch_bgp_headless") == 0).await;
        }
        assert_eq!(stale(&first.agent), 0);
        second.say(Local { offer: offer(2, counter), ..local(2) }).await;
        first.hears_only_the_rekey(2, counter).await;
    }
}

#[tokio::test]
async fn kept_routes_go_only_when_a_peer_has_sent_all_of_its_own() {
    let (mut reflector, mut first, mut second) = pair(|config| config).await;
    let is_up = |site: &Site| site.agent.show("status")["established"] == 1;
    // Twice the reflector comes back and waits for the second edge, which has gone, and so it sends no End-of-RIB.
    for round in 0..2 {
        reflector.signal(Signal::KILL);
        reflector.wait();
        if round == 0 {
            second.agent.signal(Signal::KILL);
        }
        eventually("the session to end", || !is_up(&first)).await;
        reflector.run().await;
        eventually("the session to return", || is_up(&first)).await;
        assert_eq!((stale(&first.agent), first.agent.metric("stitch_bgp_headless")), (6, 1));
    }
    second.agent.wait();
    reflector.reload(&std::fs::read_to_string(reflector.config()).unwrap().replace("3600s", "1s"));
    first.forwarder.until(|forwarder| forwarder.table.is_empty()).await;
}

#[tokio::test]
async fn headless_time_runs_out() {
    let (reflector, mut first, _second) = pair(|config| config.replace("[bgp]", "[bgp]\nheadless-time = '1s'")).await;
    drop(reflector);
    first.forwarder.until(|forwarder| forwarder.table.is_empty()).await;
    assert_eq!(first.agent.metric("stitch_bgp_headless"), 0);
    assert!(first.agent.log().contains("within headless-time"));
}

#[tokio::test]
async fn an_agent_that_restarts_without_a_reflector_sweeps_nothing() {
    let (mut reflector, mut first, _second) = pair(|config| config).await;
    first.agent.write_config(&config(1, &reflector).replace("3600s", "10ms"));
    for agent in [&mut reflector, &mut first.agent] {
        agent.signal(Signal::KILL);
        agent.wait();
    }
    first.restart().await;
    first.say(local(1)).await;
    eventually("restart-time to pass", || first.agent.metric("stitch_bgp_headless") == 1).await;
    assert_eq!(first.agent.metric("stitch_bgp_converged"), 0);
    reflector.run().await;
    first.resyncs_unchanged().await;
}
