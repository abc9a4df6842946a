//! A port forwards again after its device has been reset, or its interface deleted and made anew.

use stitch_tests::daemon::{complaint, stdout};
use stitch_tests::wait_until;

use crate::lab::{Far, Lab, isolated, sh};
use crate::node::{CONFIG, Edit, assert_says, packet_to};
use crate::wire::lossless;
use crate::workers::two_workers;

fn gauge(lab: &Lab, name: &str, port: &str) -> u64 {
    lab.forwarder.metrics().sum_where(name, &[("port", port)])
}

#[track_caller]
fn is_back(lab: &Lab, port: &str, resets: u64) {
    wait_until("the reset", || gauge(lab, "stitch_port_resets_total", port) == resets);
    wait_until("the link", || gauge(lab, "stitch_port_up", port) == 1);
}

/// Deletes the router's cable and lays another.
fn recable(lab: &mut Lab) {
    sh("ip link del wan0");
    wait_until("the link to go", || gauge(lab, "stitch_port_up", "wan") == 0);
    lab.far.cable("wan0", "far0");
    ["192.0.2.254/24", "2001:db8::fe/64"].into_iter().for_each(|address| lab.far.add_address(address));
    lab.wire = lab.far.wire("far0", 0);
}

#[test]
fn an_interface_that_is_made_anew_is_taken_up_and_muted_again() {
    isolated(|| {
        let mut lab = Lab::start(&two_workers());
        for round in 1..=2 {
            recable(&mut lab);
            is_back(&lab, "wan", round.into());
            lab.far.ping("192.0.2.1");
            assert_says(&sh("ip link show wan0"), &["muted by stitch-fwd"]);
            lab.finds("192.0.2.254");
            lab.wire.forwards(&packet_to("10.0.0.2").numbered(round));
        }
    });
}

#[test]
fn so_is_one_that_is_its_own_twin() {
    isolated(|| {
        let far = Far::router();
        sh("ip link set wan0 address 02:00:00:00:00:01 up; ip address add 192.0.2.77/24 dev wan0");
        let mut lab = Lab::behind(far, CONFIG);
        recable(&mut lab);
        wait_until("a complaint", || lab.forwarder.log().contains("its reset will be tried again"));
        sh("ip link set wan0 address 02:00:00:00:00:01");
        is_back(&lab, "wan", 1);
        lab.far.ping("192.0.2.1");
        lab.finds("192.0.2.254");
        lab.wire.forwards(&packet_to("10.0.0.2"));
    });
}

#[test]
fn the_operator_resets_one_port_while_another_loses_nothing() {
    isolated(|| {
        let far = Far::router();
        far.cable("wan1", "far1");
        far.sh("ip address add 203.0.113.254/24 dev far1");
        let lab =
            Lab::behind(far, &CONFIG.and("[[port]]\nname = 'lte'\ndevice = 'wan1'\naddresses = ['203.0.113.1/24']"));
        assert_says(&complaint(lab.forwarder.command(&["reset", "let"])), &["no port \"let\"", "wan, lte"]);

        let traffic = lossless(lab.far.wire("far0", 0), packet_to("10.0.0.2"));
        stdout(lab.forwarder.command(&["reset", "lte"]));
        is_back(&lab, "lte", 1);
        lab.far.ping("203.0.113.1");
        traffic.end();
        assert_eq!(gauge(&lab, "stitch_port_resets_total", "wan"), 0);
    });
}
