//! Sessions against each other, and against a script, on a virtual clock.

mod pair;

use std::sync::Arc;
use std::time::{Duration, Instant};

use pair::{Pair, settings};

use super::*;
use crate::wire::{Announcement, Attributes, Capability, ErrorCode, Message, Nlri, NlriForm, Open, SdWanNlri};

fn pair(change: impl FnOnce(&mut [Settings; 2])) -> Pair {
    let mut both = [settings(0), settings(1)];
    change(&mut both);
    let mut pair = Pair::new(both, 1);
    pair.run(0);
    pair
}

fn states(pair: &Pair) -> [State; 2] {
    pair.sessions.each_ref().map(Session::state)
}

fn last_error(session: &Session) -> String {
    session.status().last_error.map(|error| error.to_string()).unwrap_or_default()
}

fn route(port: u32) -> Nlri {
    SdWanNlri::new([10, 0, 0, 9].into(), port, 100).into()
}

fn attributes() -> Attributes {
    Attributes::new([10, 0, 0, 9].into())
}

fn announcement(attributes: Attributes, nlri: Vec<Nlri>) -> Update {
    Announcement { attributes, nlri }.into()
}

/// A passive session that has been sent `script`.
fn scripted(script: &[Message]) -> Session {
    let now = Instant::now();
    let mut session = Session::new(settings(0), 1, now);
    session.handle_connected(Direction::Inbound, now).unwrap();
    for message in script {
        session.handle_input(Direction::Inbound, &message.to_vec(Dialect::default()).unwrap(), now);
    }
    session
}

fn open() -> Open {
    Open::new(65000, [10, 0, 0, 2].into(), 90, &Family::SDWAN)
}

#[test]
fn a_collision_leaves_one_connection_in_whatever_order_things_arrive() {
    for seed in 0..2000 {
        let mut both = [settings(0), settings(1)];
        if seed % 2 == 1 {
            // External peers may share an identifier.
            (both[1].router_id, both[1].asn, both[0].peer.asn) = (both[0].router_id, 70_000, 70_000);
        }
        let mut pair = Pair::new(both, seed);
        pair.run(0);
        assert_eq!(states(&pair), [State::Established; 2], "seed {seed}");
        pair.run(200);
        assert!(pair.sessions.iter().all(|session| session.status().counters.established == 1), "seed {seed}");
        assert_eq!(states(&pair), [State::Established; 2], "seed {seed}");
    }
}

#[test]
fn the_connection_opened_by_the_higher_identifier_wins() {
    for (their_id, loser) in [([10, 0, 0, 2], Direction::Outbound), ([9, 255, 255, 255], Direction::Inbound)] {
        let (mut session, now) = (scripted(&[]), Instant::now());
        session.handle_connected(Direction::Outbound, now).unwrap();
        let open = Message::Open(Open { router_id: their_id.into(), ..open() }).to_vec(Dialect::default()).unwrap();
        Direction::BOTH.into_iter().for_each(|direction| session.handle_input(direction, &open, now));
        assert!(matches!(session.poll_action(), Some(Action::Close(closed, _)) if closed == loser));
        assert_eq!((session.poll_action(), session.state()), (None, State::OpenConfirm));
    }
}

#[test]
fn passive_peers_only_wait() {
    let mut pair = pair(|both| both.iter_mut().for_each(|side| side.peer.passive = true));
    pair.run(600);
    assert_eq!(states(&pair), [State::Active; 2]);
    pair.sessions[0].reconfigure(settings(0), pair.now);
    pair.run(0);
    assert_eq!(states(&pair), [State::Established; 2]);
    assert_eq!(pair.sessions[1].handle_connected(Direction::Inbound, pair.now), Err(ErrorCode::COLLISION));
}

#[test]
fn keepalives_hold_a_session_up_and_silence_ends_it() {
    let mut pair = pair(|both| both[0].peer.hold_time = 30);
    pair.run(1000);
    let status = pair.sessions[1].status();
    assert_eq!(status.negotiated.unwrap().hold_time, 30);
    assert!((105..=134).contains(&status.counters.sent.keepalive), "every 7.5 to 10 s: {:?}", status.counters);

    pair.blocked = Some(1);
    pair.run(19);
    assert_eq!(states(&pair), [State::Established; 2]);
    pair.run(11);
    assert!(pair.events[0].contains(&Event::Down(ErrorCode::HOLD_TIMER_EXPIRED.into())));
    assert!(pair.events[1].contains(&Event::Down(Error::Received(ErrorCode::HOLD_TIMER_EXPIRED.into()))));

    pair.blocked = None;
    pair.run(5);
    assert_eq!(states(&pair), [State::Established; 2]);
}

#[test]
fn a_hold_time_of_zero_stops_both_timers() {
    let pair = pair(|both| both[1].peer.hold_time = 0);
    assert_eq!(states(&pair), [State::Established; 2]);
    assert_eq!(pair.sessions.each_ref().map(Session::poll_timeout), [None; 2]);
}

#[test]
fn failed_attempts_are_retried_with_jitter() {
    let mut now = Instant::now();
    let mut session = Session::new(settings(0), 1, now);
    let mut waits = Vec::new();
    for _ in 0..20 {
        session.handle_timeout(now);
        assert_eq!((session.poll_action(), session.state()), (Some(Action::Dial), State::Connect));
        session.handle_dial_failed("refused", now);
        waits.push(session.poll_timeout().unwrap() - now);
        now = session.poll_timeout().unwrap();
    }
    assert!(waits.iter().all(|wait| (Duration::from_millis(3750)..=Duration::from_secs(5)).contains(wait)));
    assert!(waits.windows(2).all(|pair| pair[0] != pair[1]));
    assert_eq!(last_error(&session), "cannot connect: refused");

    for _ in 0..2 {
        session.handle_timeout(session.poll_timeout().unwrap());
        assert_eq!(session.poll_action(), Some(Action::Dial));
    }
    assert_eq!(last_error(&session), "cannot connect: no answer");
}

#[test]
fn a_bad_open_or_a_message_out_of_turn_is_answered_and_remembered() {
    let (good, keepalive) = (Message::Open(open()), Message::Keepalive);
    let other_as = vec![Capability::FourOctetAs(70_000)];
    for (script, code, text) in [
        (vec![Message::Open(Open { capabilities: other_as, ..open() })], [2, 2], "in AS 70000, not 65000"),
        (vec![Message::Open(Open { router_id: [0; 4].into(), ..open() })], [2, 3], "0.0.0.0"),
        (vec![Message::Open(Open { router_id: settings(0).router_id, ..open() })], [2, 3], "10.0.0.1"),
        (vec![Message::Open(Open { hold_time: 2, ..open() })], [2, 6], "at least 3"),
        (vec![keepalive.clone()], [5, 1], "OpenSent"),
        (vec![good.clone(), Message::EndOfRib(Family::IPV4_SDWAN)], [5, 2], "OpenConfirm"),
        (vec![good.clone(), keepalive, good], [5, 3], "Established"),
    ] {
        let mut session = scripted(&script);
        assert!(matches!(session.poll_action(), Some(Action::Close(_, last)) if last.ends_with(&code)), "{text}");
        assert!(last_error(&session).contains(text), "{}", last_error(&session));
    }
}

#[test]
fn failed_retries_do_not_hide_the_notification_that_caused_them() {
    let mut session = scripted(&[Message::Notification(ErrorCode::UNSUPPORTED_CAPABILITY.into())]);
    session.handle_dial_failed("refused", Instant::now());
    assert_eq!(last_error(&session), "received unsupported capability (2/7)");
    session.handle_dial_failed("refused", Instant::now() + Duration::from_secs(300));
    assert_eq!(last_error(&session), "cannot connect: refused");
    assert_eq!(session.status().counters.connection_errors, 3);
}

#[test]
fn a_peer_that_never_sends_its_open_is_dropped() {
    let mut session = scripted(&[]);
    session.handle_timeout(Instant::now() + Duration::from_secs(240));
    assert_eq!(last_error(&session), "sent hold timer expired (4/0)");
}

#[test]
fn routes_cross_an_external_session_and_end_of_rib_follows() {
    let mut pair = pair(|both| (both[0].asn, both[1].peer.asn) = (70_000, 70_000));
    pair.events[1].clear();
    let shared = Arc::new(attributes());
    (1..=2).for_each(|port| pair.sessions[0].advertise(route(port), Some(Arc::clone(&shared))));
    pair.sessions[0].finish_advertising();
    pair.run(0);

    let mut expected = Attributes { local_pref: None, ..attributes() };
    expected.as_path.prepend(70_000);
    let update = Event::Update(announcement(expected, vec![route(1), route(2)]));
    assert_eq!(pair.events[1], [update, Event::EndOfRib(Family::IPV4_SDWAN), Event::EndOfRib(Family::IPV6_SDWAN)]);
}

#[test]
fn a_route_too_long_for_a_message_is_withdrawn() {
    let mut pair = pair(|_| ());
    pair.sessions[0].advertise(route(1), Some(Arc::new(Attributes { communities: vec![1; 16_384], ..attributes() })));
    pair.run(0);
    assert_eq!(pair.events[1].last(), Some(&Event::Update(Update::withdraw([route(1)]))));
    assert!(last_error(&pair.sessions[0]).contains("too long"));
}

#[test]
fn looped_routes_are_withdrawals_and_other_families_are_ignored() {
    let mut through_us = attributes();
    through_us.as_path.prepend(65000);
    let from_us = Attributes { originator_id: Some(settings(0).router_id), ..attributes() };
    let ipv6 = SdWanNlri::new("fd00::9".parse().unwrap(), 1, 100).into();
    let mut session = scripted(&[
        Message::Open(Open::new(65000, [10, 0, 0, 2].into(), 90, &[Family::IPV4_SDWAN])),
        Message::Keepalive,
        Message::Update(announcement(through_us, vec![route(1)])),
        Message::Update(announcement(from_us, vec![route(2)])),
        Message::Update(announcement(attributes(), vec![ipv6])),
        Message::EndOfRib(Family::IPV6_SDWAN),
    ]);
    let events: Vec<_> = std::iter::from_fn(|| session.poll_event()).skip(1).collect();
    assert_eq!(
        events,
        [Update::withdraw([route(1)]), Update::withdraw([route(2)]), Update::default()].map(Event::Update)
    );
    assert_eq!(session.status().counters.loops, 2);
}

#[test]
fn an_external_route_must_start_with_the_peers_as() {
    let mut pair = pair(|both| (both[0].asn, both[1].peer.asn, both[1].peer.passive) = (100, 100, true));
    let update = Message::Update(announcement(Attributes { local_pref: None, ..attributes() }, vec![route(1)]));
    pair.sessions[1].handle_input(Direction::Inbound, &update.to_vec(Dialect::default()).unwrap(), pair.now);
    pair.run(0);
    assert_eq!(pair.events[1].last(), Some(&Event::Update(Update::withdraw([route(1)]))));
    assert_eq!(pair.sessions[1].status().counters.treated_as_withdraw, 1);
}

#[test]
fn a_peer_that_stops_reading_costs_one_entry_per_route() {
    let (mut session, mut now) = (scripted(&[Message::Open(open()), Message::Keepalive]), Instant::now());
    let keepalive = Message::Keepalive.to_vec(Dialect::default()).unwrap();
    let unread = session.poll_output(Direction::Inbound).len();
    for round in 0..1000 {
        let changed = Arc::new(Attributes { med: Some(round), ..attributes() });
        (0..10).for_each(|port| session.advertise(route(port), Some(Arc::clone(&changed))));
        now += Duration::from_secs(30);
        session.handle_input(Direction::Inbound, &keepalive, now);
        session.handle_timeout(now);
        assert_eq!((session.poll_output(Direction::Inbound).len(), session.status().pending), (unread, 10));
    }
    session.handle_written(Direction::Inbound, unread);
    let latest = announcement(Attributes { med: Some(999), ..attributes() }, (0..10).map(route).collect());
    assert_eq!(
        Message::decode(session.poll_output(Direction::Inbound), Dialect::default()),
        Ok(Message::Update(latest))
    );
}

#[test]
fn new_settings_reset_a_session_only_if_they_must() {
    let resets = |side: u8, change: fn(&mut Settings)| {
        let mut pair = pair(|both| both[1].peer.passive = true);
        let session = &mut pair.sessions[usize::from(side)];
        let mut settings = session.settings().clone();
        change(&mut settings);
        session.reconfigure(settings, pair.now);
        pair.run(0);
        assert_eq!(states(&pair), [State::Established; 2]);
        pair.events[usize::from(1 - side)]
            .contains(&Event::Down(Error::Received(ErrorCode::CONFIGURATION_CHANGE.into())))
    };
    assert!(resets(0, |settings| settings.peer.hold_time = 30));
    assert!(resets(0, |settings| settings.router_id = [10, 0, 0, 3].into()));
    assert!(resets(0, |settings| settings.peer.port = 1790));
    assert!(!resets(1, |settings| settings.peer.port = 1790), "the peer opened this connection");
    assert!(!resets(0, |settings| settings.peer.nlri = NlriForm::Typed));
    assert!(!resets(0, |settings| settings.peer.passive = true));
    assert!(!resets(0, |settings| settings.peer.route_targets = Some(Vec::new())));
}

#[test]
fn a_stopped_session_says_why_and_stays_down() {
    let mut pair = pair(|_| ());
    pair.sessions[0].stop(ErrorCode::SHUTDOWN, pair.now);
    pair.run(60);
    assert_eq!(states(&pair), [State::Idle, State::Active]);
    assert!(pair.events[1].contains(&Event::Down(Error::Received(ErrorCode::SHUTDOWN.into()))));
}

#[test]
fn a_new_connection_replaces_the_session_of_a_peer_that_can_restart() {
    for graceful in [true, false] {
        let mut pair = pair(|both| both[1].peer.graceful_restart = graceful);
        pair.run(3);
        assert_eq!(pair.sessions[0].handle_connected(Direction::Inbound, pair.now).is_ok(), graceful);
        assert_eq!(matches!(pair.sessions[0].poll_event(), Some(Event::Down(Error::Transport(_)))), graceful);
    }
}

#[test]
fn the_send_hold_timer_runs_only_while_nothing_is_taken() {
    let mut session = scripted(&[Message::Open(Open { hold_time: 0, ..open() }), Message::Keepalive]);
    let (start, patience) = (Instant::now(), Duration::from_mins(8));
    session.handle_blocked(Direction::Inbound, start);
    session.handle_written(Direction::Inbound, 1);
    assert_eq!(session.poll_timeout(), None);
    [1, 2].into_iter().for_each(|n| session.handle_blocked(Direction::Inbound, start + n * patience));
    assert_eq!(session.poll_timeout(), Some(start + 2 * patience));
    session.handle_timeout(start + 2 * patience);
    assert_eq!(last_error(&session), "sent send hold timer expired (8/0)");
}

#[test]
fn encoded_updates_go_only_to_the_session_that_they_were_made_for() {
    let mut pair = pair(|_| ());
    let octets = Message::Update(announcement(attributes(), vec![route(1)])).to_vec(Dialect::default()).unwrap();
    pair.sessions[0].reset(ErrorCode::RESET, pair.now);
    pair.run(10);
    assert!(!pair.sessions[0].send_updates(1, &octets));
    let sent = 1 + (0..).take_while(|_| pair.sessions[0].send_updates(2, &octets)).count();
    pair.run(0);
    assert_eq!(pair.events[0].last(), Some(&Event::Writable));
    assert_eq!(pair.events[1].iter().filter(|event| matches!(event, Event::Update(_))).count(), sent);
}

#[tokio::test]
async fn keepalives_go_on_while_the_owner_takes_no_events() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let listener = tokio::net::TcpListener::bind("127.0.0.2:0").await.unwrap();
    let mut settings = settings(0);
    (settings.peer.port, settings.peer.hold_time) = (listener.local_addr().unwrap().port(), 3);
    let (events, _unread) = tokio::sync::mpsc::channel(1);
    let handle = Handle::spawn(settings, Default::default(), (), events);
    let (mut stream, _) = listener.accept().await.unwrap();
    for message in [Message::Open(open()), Message::Keepalive, Message::EndOfRib(Family::IPV4_SDWAN)] {
        stream.write_all(&message.to_vec(Dialect::default()).unwrap()).await.unwrap();
    }
    // These take longer than the hold time, in which nothing is read.
    while handle.status().counters.sent.keepalive < 5 {
        assert_ne!(
            tokio::time::timeout(Duration::from_secs(120), stream.read(&mut [0; 256])).await.unwrap().unwrap(),
            0
        );
    }
    assert_eq!(handle.status().state, State::Established);
}
