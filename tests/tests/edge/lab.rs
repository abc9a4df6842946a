//! `scripts/lab`, as a user runs it, but with `/run` and the process IDs to itself.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use stitch_tests::daemon::{complaint, program, stdout};
use stitch_tests::lab::{STATE, command, forwarded, lab, node};
use stitch_tests::namespace::{contained, sh};
use stitch_tests::{wait_for, wait_until};

use crate::capture::{Capture, is_cleartext};
use crate::flow::{BURST, Flow};
use crate::node::{AGENT, FORWARDER, Server};

fn run(words: &str) -> Output {
    command(words).output().unwrap()
}

/// The names of the other processes that are alive. This one inherits the dead, and leaves them be.
fn processes() -> Vec<String> {
    let stats = fs::read_dir("/proc").unwrap().filter_map(|it| fs::read_to_string(it.ok()?.path().join("stat")).ok());
    let name = |stat: String| {
        let ((id, name), state) =
            stat.rsplit_once(") ").and_then(|(start, state)| Some((start.split_once(" (")?, state)))?;
        (id != "1" && !state.starts_with('Z')).then(|| name.to_owned())
    };
    // `thread-self` is this thread, by an ID of its own.
    let own = fs::read_to_string("/proc/thread-self/comm").unwrap();
    stats.filter_map(name).filter(|name| name != own.trim_end()).collect()
}

/// What `status` prints once all is well. Its own ping has little patience.
fn status() -> String {
    wait_for("the lab to be well", || Some(run("status")).filter(|output| output.status.success()).map(stdout))
}

#[track_caller]
fn nothing_is_left() {
    // iproute2 keeps its directory.
    assert_eq!(sh("find /run -mindepth 1 -not -path /run/netns"), "");
    assert_eq!(processes(), [""; 0]);
    assert_eq!(sh("ip -brief link").lines().count(), 1);
}

#[test]
fn the_hosts_meet_through_three_gateways() {
    contained(|| {
        assert!(lab("up").contains("The lab is up"));
        // On a loaded machine the lab's own timers would take links away, and each time for longer.
        for name in ["edge1", "edge2", "gw1", "gw2", "gw3"] {
            sh(&format!("sed -i '/^.probes.$/a multiplier = 20' {STATE}/{name}.toml"));
            lab(&format!("{name} fwd reload"));
        }
        assert!(status().contains("host1 reaches host2"));
        for name in ["edge1", "edge2", "gw1", "gw2", "gw3", "rr"] {
            let check = run(&format!("{name} bgp check"));
            assert!(check.status.success() && !format!("{check:?}").contains("warning"), "{check:?}");
        }
        wait_until("the NAT to be known", || lab("edge2 show sockets").contains("port-restricted"));
        assert!(!lab("edge1 show paths").contains("direct"));

        let (host1, host2) = (node("host1"), node("host2"));
        lab("host1 ping -c 1 -w 90 10.2.1.2");
        lab("host2 ping -c 1 -w 90 fd00:1::2");
        let directory = tempfile::tempdir().unwrap();
        let server = host2.enter(|| Server::start(directory.path(), "iperf3 --server"));
        wait_until("iperf3 to listen", || host2.sh("ss -Hltn").contains(":5201"));
        let report = lab("host1 iperf3 --client 10.2.1.2 --bytes 4M --bitrate 40M --json");
        let received = &serde_json::from_str::<Value>(&report).unwrap()["end"]["sum_received"]["bytes"];
        assert!(received.as_u64().unwrap() > 0, "{report}");
        drop(server);

        let mut flow = Flow::new(&host1, &host2, "10.2.1.2:0");
        let mut goes_by = |link: &str, gateways: &[&str]| {
            wait_until(&format!("traffic on the link to {link}"), || {
                let (capture, before) =
                    (Capture::on(&node(link), "gw1"), Vec::from_iter(gateways.iter().map(|it| forwarded(it))));
                (0..BURST).for_each(|_| flow.opens());
                assert!(!capture.frames().iter().any(|frame| is_cleartext(frame)));
                let counted =
                    gateways.iter().zip(before).all(|(it, before)| forwarded(it) >= before + u64::from(BURST));
                counted && capture.data().len() >= BURST as usize
            });
        };
        goes_by("gw2", &["gw1", "gw2", "gw3"]);

        let running = status();
        assert!(lab("up").contains("already up"));
        assert_eq!(status(), running);

        lab("kill gw2 fwd");
        assert_eq!(run("status").status.code(), Some(1));
        goes_by("gw3", &["gw1", "gw3"]);
        lab("start gw2 fwd");
        goes_by("gw2", &["gw1", "gw2", "gw3"]);

        // A program of the user's own, in one of the lab's namespaces.
        let bystander = host1.enter(|| Server::start(directory.path(), "sleep 600"));
        lab("down");
        assert_eq!(processes(), ["sleep"]);
        drop(bystander);
        nothing_is_left();
        lab("down");
        assert!(complaint(run("status")).contains("the lab is down"));
    });
}

#[test]
fn down_clears_up_after_an_interrupted_up() {
    contained(|| {
        for sign in ["/run/netns/stitch-gw2", "/run/stitch-lab/gw1.fwd.pid"] {
            let mut up = command("up").stdout(Stdio::null()).spawn().unwrap();
            wait_until(sign, || Path::new(sign).exists());
            up.kill().and_then(|()| up.wait()).unwrap();
            lab("down");
            nothing_is_left();
        }
    });
}

#[test]
fn a_failed_up_says_why_and_touches_nothing_of_others() {
    contained(|| {
        sh("ip netns add stitch-gw2");
        assert!(complaint(run("up")).contains("a namespace stitch-gw2 exists"));
        lab("down");
        sh("ip netns delete stitch-gw2");
        nothing_is_left();

        let programs = tempfile::tempdir().unwrap();
        let up = || complaint(command("up").env("STITCH_PROGRAMS", programs.path()).output().unwrap());
        assert!(up().contains("stitch-fwd is missing"));
        symlink(program(AGENT), programs.path().join(AGENT)).unwrap();
        symlink("/bin/false", programs.path().join(FORWARDER)).unwrap();
        assert!(up().contains(".fwd has ended"));

        // Another process has come by the ID of one that ended.
        let mut heir = Command::new("sleep").arg("600").spawn().unwrap();
        let noted = fs::read_to_string("/run/stitch-lab/gw1.fwd.pid").unwrap();
        fs::write("/run/stitch-lab/gw1.fwd.pid", format!("{} {}", heir.id(), noted.split_once(' ').unwrap().1))
            .unwrap();
        lab("down");
        assert_eq!(processes(), ["sleep"]);
        heir.kill().and_then(|()| heir.wait()).unwrap();
        nothing_is_left();
    });
}
