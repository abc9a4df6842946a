//! Damping, the meter, and the search for the MTU.

use std::time::Duration;

use proptest::prelude::*;
use stitch_shared::config::Class;

use crate::probe::damper::Damper;
use crate::probe::meter::Meter;
use crate::probe::mtu::Search;
use crate::{MILLISECOND, Nanos, SECOND};

#[test]
fn holds_double_up_to_a_minute_and_a_long_calm_pardons() {
    let (mut damper, mut now) = (Damper::SESSION, 0);
    assert!(damper.judge(true, 0));
    let holds = [0, 0, 0, 0, 0, 0, 0, 0, 0, 60].map(|calm| {
        now += calm;
        assert!(!damper.judge(false, now * SECOND));
        let hold = (0..).find(|&hold| damper.judge(true, (now + hold) * SECOND)).unwrap();
        now += hold;
        hold
    });
    assert_eq!(holds, [0, 0, 2, 4, 8, 16, 32, 60, 60, 0]);
}

/// After 300 echoes, half a second apart, with the delays that `delay` gives.
fn metered(delay: impl Fn(Nanos) -> Option<Nanos>) -> Meter {
    let mut meter = Meter::default();
    for index in 0..300 {
        let (sent, number) = (index * SECOND / 2, meter.ask(index * SECOND / 2));
        // A copy must not count again.
        (0..2).for_each(|_| _ = delay(index).map(|delay| meter.answer(number, sent + delay * MILLISECOND)));
    }
    meter
}

#[test]
fn the_meter_reads_loss_delay_and_jitter_and_holds_them_to_a_class() {
    let (steady, lossy) = (metered(|_| Some(40)), metered(|index| (index % 16 != 0).then_some(40)));
    let (slow, shaky) = (metered(|_| Some(160)), metered(|index| Some(20 + index % 2 * 40)));
    assert_eq!(steady.readings(), Some((0.0, 40 * MILLISECOND, 0)));
    assert_eq!(lossy.readings(), Some((0.0625, 40 * MILLISECOND, 0)));
    assert_eq!(shaky.readings().map(|(.., jitter)| jitter.div_ceil(MILLISECOND)), Some(40));

    let [delay, jitter] = [150, 30].map(|millis| Some(Duration::from_millis(millis)));
    let meters = [&steady, &lossy, &slow, &shaky];
    assert_eq!(meters.map(|it| it.meets(&Class { loss: Some(10_000), delay, jitter })), [true, false, false, false]);
    assert_eq!(meters.map(|it| it.meets(&Class::default())), [true, false, true, true]);
    assert!(meters[1..].iter().all(|meter| meter.badness() > steady.badness()));
}

/// Runs one search on a path that `carries` some requests and their answers. Returns the least that it said meanwhile.
fn run(search: &mut Search, ceiling: u16, mut carries: impl FnMut(u16) -> bool) -> u16 {
    let mut least = ceiling;
    for _ in 0..100 {
        search.poll(ceiling, 0).into_iter().filter(|&size| carries(size)).for_each(|size| search.answer(size));
        least = least.min(search.found.unwrap_or(ceiling));
        if search.timeout(1, 0) == 1 {
            return least;
        }
    }
    panic!("it does not end");
}

proptest! {
    #![proptest_config(crate::testing::seeded(500))]

    #[test]
    fn any_mtu_is_found_as_it_changes_even_with_loss(
        ceiling in prop_oneof![Just(1500), 576..=9600u16],
        mtus in prop::collection::vec(prop_oneof![576..1600u16, 576..10_000u16], 1..4),
        loss in prop_oneof![Just(0), Just(10u8)],
        seed: u64,
    ) {
        let (mut search, mut random) = (Search::default(), fastrand::Rng::with_seed(seed));
        for mtu in mtus.into_iter().map(|mtu| mtu.min(ceiling)) {
            let mut carries = |size| size <= mtu && random.u8(..100) >= loss;
            run(&mut search, ceiling, &mut carries);
            let found = search.found.unwrap_or(ceiling);
            prop_assert!(found <= mtu && mtu - found < 4, "{found} for {mtu}");
            // Clients remember a smaller MTU for minutes, so the next search must not dip.
            prop_assert!(run(&mut search, ceiling, &mut carries) >= found);
        }
    }
}

#[test]
fn a_dead_path_leaves_the_mtu_as_it_was() {
    let mut search = Search::default();
    assert_eq!(run(&mut search, 1500, |_| false), 1500);
    run(&mut search, 1500, |size| size <= 1400);
    assert_eq!(run(&mut search, 1500, |_| false), 1400);
}
