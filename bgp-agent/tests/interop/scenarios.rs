//! What every daemon is put through, once as Stitch's client and once as its reflector.

use serde_json::Value;
use stitch_bgp::wire::{Family, Nlri};

use crate::lab::{FAR, NEAR, OTHER, PASSWORD, Part, STITCH, stitch};
use crate::rig::{Agent, eventually};
use crate::site::{Seen, Site, route};

/// Another project's BGP speaker.
pub trait Daemon {
    const FAMILIES: &[Family];
    /// Whether it uses TCP MD5. As a client it then also opens the session, so that both ends of ours are tried.
    const MD5: bool;

    fn start(part: Part) -> Self;

    /// Has it announce its own route of each family, under the target 65000:7.
    fn announce(&self);

    fn withdraw(&self);

    /// What its table holds.
    fn seen(&self, route: Nlri) -> Option<Seen>;
}

/// Starts both, and waits for their session.
pub async fn pair<D: Daemon>(part: Part) -> (Agent, D) {
    let passive = part == Part::Client;
    let keys = if D::MD5 { format!("password = {PASSWORD:?}\npassive = {passive}") } else { String::new() };
    let (agent, daemon) = (stitch(part, &keys).await, D::start(part));
    established(&agent).await;
    assert_eq!(session(&agent)["transport"], if D::MD5 { "md5" } else { "tcp" });
    (agent, daemon)
}

pub async fn as_client<D: Daemon>((agent, daemon): (Agent, D)) {
    let mut near = Site::connect(NEAR, STITCH).await;
    near.announce(D::FAMILIES, 7).await;
    near.end_of_rib(D::FAMILIES).await;
    gains(&daemon, NEAR, D::FAMILIES, &[STITCH]).await;

    daemon.announce();
    near.gains(OTHER, D::FAMILIES, &[STITCH]).await;

    near.withdraw(D::FAMILIES).await;
    loses(&daemon, NEAR, D::FAMILIES).await;
    daemon.withdraw();
    near.loses(OTHER, D::FAMILIES).await;
    assert_untroubled(&agent);
}

pub async fn as_reflector<D: Daemon>((agent, daemon): (Agent, D)) {
    let (mut near, mut far) = (Site::connect(NEAR, STITCH).await, Site::connect(FAR, OTHER).await);
    for site in [&mut near, &mut far] {
        site.announce(D::FAMILIES, 7).await;
        site.end_of_rib(D::FAMILIES).await;
    }
    gains(&daemon, NEAR, D::FAMILIES, &[STITCH]).await;
    far.gains(NEAR, D::FAMILIES, &[OTHER, STITCH]).await;
    near.gains(FAR, D::FAMILIES, &[STITCH, OTHER]).await;

    near.withdraw(D::FAMILIES).await;
    far.loses(NEAR, D::FAMILIES).await;
    far.withdraw(D::FAMILIES).await;
    near.loses(FAR, D::FAMILIES).await;
    assert_untroubled(&agent);
}

/// Waits until the daemon has a party's routes, and checks that they came through these reflectors.
pub async fn gains(daemon: &impl Daemon, host: u8, families: &[Family], by: &[u8]) {
    for &family in families {
        let route = route(host, family);
        eventually(&format!("the daemon to gain {route}"), || daemon.seen(route).is_some()).await;
        assert_eq!(daemon.seen(route), Some(Seen::reflected(host, family, by)), "{route}");
    }
}

pub async fn loses(daemon: &impl Daemon, host: u8, families: &[Family]) {
    for route in families.iter().map(|&family| route(host, family)) {
        eventually(&format!("the daemon to lose {route}"), || daemon.seen(route).is_none()).await;
    }
}

/// What `show peers` says of the other daemon.
pub fn session(agent: &Agent) -> Value {
    agent.show("peers").as_array().unwrap().iter().find(|peer| peer["peer"] == "10.0.0.2").unwrap().clone()
}

pub async fn established(agent: &Agent) {
    eventually("the session with the daemon", || session(agent)["state"] == "established").await;
}

/// A reset would also have withdrawn the routes, and so passed for success.
pub fn assert_untroubled(agent: &Agent) {
    let session = session(agent);
    assert_eq!(session["state"], "established", "{session}");
    for (counter, value) in [("established", 1), ("treated_as_withdraw", 0), ("attributes_discarded", 0)] {
        assert_eq!(session["counters"][counter], value, "{session}");
    }
}
