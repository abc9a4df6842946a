//! Starting and stopping beside a forwarder that goes on forwarding.

use rustix::process::Signal;
use stitch_bgp::wire::{ErrorCode, Message};
use stitch_shared::control::{self, Call, Program};
use stitch_shared::ring;
use stitch_shared::state::Change;

use crate::rig::*;

#[tokio::test]
async fn the_sweep_waits_for_every_peer() {
    let agent = Agent::start(CONFIG).await;
    let (mut first, mut second) = (Peer::establish(&agent, 2).await, Peer::establish(&agent, 3).await);
    let mut forwarder = Forwarder::connect(&agent).await;
    first.end_of_rib().await;
    first.send(announce(7, 1, "198.51.100.1:0")).await;
    forwarder.until_at(key(7, 1), &["198.51.100.1 esp"]).await;
    assert_eq!((forwarder.swept(), agent.metric("stitch_bgp_converged")), (false, 0));

    second.end_of_rib().await;
    assert_eq!(forwarder.next().await, [Change::Sweep]);
    let mut late = Forwarder::connect(&agent).await;
    late.until(Forwarder::swept).await;
    assert_eq!((late.table, late.markers), (forwarder.table, vec![Change::CaughtUp, Change::Sweep]));
}

#[tokio::test]
async fn a_quiet_peer_or_the_restart_time_also_brings_the_sweep() {
    let agent = Agent::start(&CONFIG.replace("3600s", "100ms")).await;
    Forwarder::connect(&agent).await.until(Forwarder::swept).await;

    let agent = Agent::start(CONFIG).await;
    let (mut first, mut second) = (Peer::establish(&agent, 2).await, Peer::establish(&agent, 3).await);
    first.end_of_rib().await;
    second.send(announce(7, 1, "198.51.100.1:0")).await;
    Forwarder::connect(&agent).await.until(Forwarder::swept).await;
}

#[tokio::test]
async fn sigterm_tells_the_peers_and_withdraws_nothing() {
    let mut agent = Agent::start(CONFIG).await;
    let (mut peer, mut forwarder) = (Peer::establish(&agent, 2).await, Forwarder::connect(&agent).await);
    peer.send(announce(7, 1, "198.51.100.1:0")).await;
    forwarder.next().await;

    agent.signal(Signal::TERM);
    assert_eq!(peer.notification().await, ErrorCode::SHUTDOWN);
    assert!(agent.wait().success());
    assert!(matches!(forwarder.batches.recv().await, Err(ring::Error::Closed)));
    assert!(agent.error(&["show", "peers"]).contains("is stitch-bgp running?"));
}

#[tokio::test]
async fn a_crash_does_not_reopen_the_race_for_an_address() {
    let mut agent = Agent::start(CONFIG).await;
    let (mut peer, mut forwarder) = (Peer::establish(&agent, 2).await, Forwarder::connect(&agent).await);
    peer.send(announce(7, 1, "198.51.100.1:0")).await;
    let Change::Edge(edge) = forwarder.next().await.remove(0) else { panic!("not an edge") };
    agent.signal(Signal::KILL);
    agent.wait();

    // The commands of `run` block this thread, so the forwarder's socket is served from another.
    let server = control::listen(&agent.dir, Program::Forwarder).unwrap();
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let serve = async {
        let (_guard, mut calls) = server.spawn::<String>();
        let Call { request, reply } = calls.recv().await.unwrap();
        reply.send(Ok([edge]));
        (request, stopped.await)
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let thread = std::thread::spawn(move || runtime.block_on(serve).0);
    agent.run().await;
    drop(stop);
    assert_eq!(thread.join().unwrap(), "learned");

    let (mut first, mut second) = (Peer::establish(&agent, 2).await, Peer::establish(&agent, 3).await);
    let mut forwarder = Forwarder::connect(&agent).await;
    second.send(announce(8, 2, "198.51.100.1:0")).await;
    forwarder.until_at(key(8, 2), &[]).await;
    first.end_of_rib().await;
    second.end_of_rib().await;
    assert_eq!(forwarder.next().await[0], Change::Sweep);
    forwarder.until_at(key(8, 2), &["198.51.100.1 esp"]).await;
}

#[tokio::test]
async fn only_the_last_session_leaves_its_routes_behind() {
    let agent = Agent::start(&CONFIG.replace("[bgp]", "[bgp]\nheadless-time = \"1h\"")).await;
    let (mut first, mut forwarder) = (Peer::establish(&agent, 2).await, Forwarder::connect(&agent).await);
    first.send(announce(7, 1, "198.51.100.1:0")).await;
    forwarder.next().await;
    let mut last = Peer::establish(&agent, 3).await;
    last.send(announce(7, 2, "198.51.100.2:0")).await;
    forwarder.next().await;

    // Neither has graceful restart.
    drop(first);
    assert_eq!(forwarder.next().await, [Change::Remove(key(7, 1))]);
    last.send(Message::Notification(ErrorCode::HOLD_TIMER_EXPIRED.into())).await;
    eventually("the agent to be headless", || agent.metric("stitch_bgp_headless") == 1).await;
    assert_eq!(agent.show("routes")[0]["stale"], true);

    // Either peer can end that.
    let mut first = Peer::establish(&agent, 2).await;
    assert_eq!(agent.show("status")["edges"], 1);
    first.end_of_rib().await;
    forwarder.until(|forwarder| forwarder.table.is_empty()).await;
}
