//! The state machine and timers of RFC 5880.

use crate::probe::bfd::Session;
use crate::wire::bfd::Control;
use crate::wire::bfd::State::{self, *};
use crate::{MILLISECOND, Nanos, SECOND};

const INTERVAL: Nanos = 100 * MILLISECOND;

fn says(state: State) -> Control {
    let (diagnostic, poll, fin, demand) = Default::default();
    let (multiplier, mine, yours, send_every, receive_every) = (3, 2, 1, 100_000, 100_000);
    Control { diagnostic, state, poll, fin, demand, multiplier, mine, yours, send_every, receive_every }
}

/// A session that has heard these states, and has no Poll Sequence under way and nothing to send at time zero.
fn after(heard: &[State]) -> Session {
    let mut session = Session::new(1, false, INTERVAL, 3);
    for control in heard.iter().flat_map(|&state| [says(state), Control { fin: true, ..says(state) }, says(state)]) {
        session.handle(control, 0);
    }
    session.poll(0, 0);
    session
}

/// §6.2.
#[test]
fn every_transition() {
    let table: [(&[State], _); 3] =
        [(&[], [Down, Init, Up, Down]), (&[Down], [Down, Init, Up, Up]), (&[Init], [Down, Down, Up, Up])];
    for (before, row) in table {
        for (heard, expected) in [AdminDown, Down, Init, Up].into_iter().zip(row) {
            let mut session = after(before);
            let has_changed = session.state() != expected;
            session.handle(says(heard), 1);
            assert_eq!(session.state(), expected, "{before:?}, {heard:?}");
            assert_eq!(session.poll(1, 0).map(|control| control.state), has_changed.then_some(expected));
        }
    }
}

/// §6.8.4, §6.8.1 and §6.8.3.
#[test]
fn silence_takes_it_down_after_the_other_ends_multiplier_of_the_slower_interval() {
    for (send_every, multiplier, millis) in [(10_000, 3, 300), (250_000, 2, 500)] {
        let mut session = after(&[Init]);
        session.handle(Control { send_every, multiplier, ..says(Up) }, 0);
        assert_eq!(session.poll(millis * MILLISECOND - 1, 0).unwrap().state, Up);
        assert_eq!(session.timeout(), Some(millis * MILLISECOND));
        let down = session.poll(millis * MILLISECOND, 0).unwrap();
        assert_eq!((down.state, down.diagnostic, down.yours, down.send_every), (Down, 1, 0, 1_000_000));
        assert_eq!(session.timeout(), Some(millis * MILLISECOND + SECOND));
    }
}

/// §6.8.7.
#[test]
fn it_sends_no_faster_than_either_end_allows_less_a_quarter() {
    for (receive_every, jitter, micros) in [(1, 0, 100_000), (200_000, 0, 200_000), (1, u8::MAX, 75_097)] {
        let mut session = after(&[Init]);
        session.handle(Control { receive_every, ..says(Up) }, SECOND);
        session.poll(SECOND, jitter).unwrap();
        assert_eq!((session.timeout().unwrap() - SECOND) / 1000, micros);
    }
    for quiet in [Control { receive_every: 0, ..says(Up) }, Control { demand: true, ..says(Up) }] {
        let mut session = after(&[Init]);
        session.handle(quiet, 0);
        assert_eq!(session.poll(2 * INTERVAL, 0), None);
        session.handle(Control { poll: true, ..quiet }, 2 * INTERVAL);
        assert!(session.poll(2 * INTERVAL, 0).is_some_and(|answer| answer.fin && !answer.poll));
    }
    assert_eq!(Session::new(1, true, INTERVAL, 3).timeout(), None, "a passive end waits");
}

/// §6.8.3.
#[test]
fn new_timers_wait_for_the_final_where_the_other_end_could_miss_a_packet() {
    let mut slower = after(&[Init]);
    slower.configure(2 * INTERVAL, 3);
    assert!(slower.poll(INTERVAL, 0).is_some_and(|control| control.poll && control.send_every == 200_000));
    assert_eq!(slower.timeout(), Some(2 * INTERVAL));
    slower.handle(Control { fin: true, ..says(Up) }, INTERVAL);
    assert_eq!(slower.timeout(), Some(3 * INTERVAL));

    let (mut faster, eager) = (after(&[Init]), Control { send_every: 1000, ..says(Up) });
    faster.configure(INTERVAL / 10, 3);
    faster.handle(eager, 0);
    assert_eq!(faster.detection_time(), Some(3 * INTERVAL));
    faster.handle(Control { fin: true, ..eager }, 0);
    assert_eq!(faster.detection_time(), Some(3 * INTERVAL / 10));
}

/// While a hop's key changes, every packet comes twice.
#[test]
fn a_second_final_does_not_end_the_next_poll_sequence() {
    let mut session = after(&[Init]);
    session.configure(2 * INTERVAL, 3);
    session.configure(SECOND, 3);
    session.poll(INTERVAL, 0);
    for fin in [true, true, false] {
        session.handle(Control { fin, ..says(Up) }, INTERVAL);
    }
    assert!(session.poll(3 * INTERVAL, 0).is_some_and(|control| control.poll && control.send_every == 1_000_000));
}

/// §6.8.6.
#[test]
fn packets_that_no_session_may_take_are_refused() {
    let mut good = Vec::new();
    says(Up).emit(&mut good);
    assert_eq!(hex::encode(&good), "20c003180000000200000001000186a0000186a000000000");
    assert_eq!(Control::parse(&good), Some((says(Up), &[][..])));
    for (at, octet) in [(0, 0x40), (1, 0xc4), (1, 0xc1), (2, 0), (3, 23), (3, 25), (7, 0), (11, 0)] {
        let mut bad = good.clone();
        bad[at] = octet;
        assert_eq!(Control::parse(&bad), None, "{octet} at {at}");
    }
}
