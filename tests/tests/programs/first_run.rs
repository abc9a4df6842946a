//! From nothing to two sites that reach each other, by `init` and the steps that it prints.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use stitch_tests::daemon::{Daemon, complaint, program, stdout};
use stitch_tests::namespace::{Namespace, isolated, sh};
use stitch_tests::wait_until;

use crate::node::{CONFIG, Node, assert_says, counter};

/// Runs `init` and its steps for the certificate. Returns the lines that it says to add to the reflector's config.
fn init(home: &Path, name: &str, arguments: &str) -> String {
    let programs = program("stitch-bgp").with_file_name("");
    let run = |script: &str| sh(&format!("cd {}; PATH={}:$PATH; {script}", home.display(), programs.display()));
    let places = format!("--config {name}/node.toml --run-dir {name} --state-dir {name}");
    let steps = run(&format!("{arguments} --name {name} {places}"));
    let lines = || steps.lines().filter_map(|line| line.strip_prefix("    "));
    run(&lines().filter(|line| line.contains("pki")).collect::<Vec<_>>().join("\n"));
    lines().filter(|line| line.starts_with('[') || line.contains(" = ")).flat_map(|line| [line, "\n"]).collect()
}

#[test]
fn what_init_writes_joins_two_sites_through_a_gateway() {
    isolated(|| {
        let directory = tempfile::tempdir().unwrap();
        let home = directory.path();
        stdout(
            Command::new(program("stitch-bgp"))
                .current_dir(home)
                .args(["cert", "ca", "--dir", "pki"])
                .output()
                .unwrap(),
        );
        let second = "--id 10.0.0.2 --address 192.0.2.12/24 --lan-address 10.2.1.1/24";
        let admitted = [
            init(home, "rr", "stitch-bgp init reflector"),
            init(home, "gw1", "stitch-fwd init gateway"),
            init(home, "edge1", "stitch-fwd init edge"),
            init(home, "edge2", &format!("stitch-bgp init edge {second}")),
        ];
        let config = |name: &str| home.join(name).join("node.toml");
        fs::write(config("rr"), fs::read_to_string(config("rr")).unwrap() + &admitted.concat()).unwrap();

        sh("ip link add net up type bridge; ip address add 192.0.2.100/24 dev net");
        let _reflector = Daemon::start(&program("stitch-bgp"), &config("rr"));
        let hosts = [Namespace::new(), Namespace::new()];
        let nodes = [("gw1", None), ("edge1", Some(0)), ("edge2", Some(1))].map(|(name, host)| {
            let node = Namespace::new();
            sh(&format!("ip link add {name} up master net type veth peer name eth1 netns {}", node.path()));
            sh(&format!("ethtool --offload {name} tx off"));
            if let Some(index) = host {
                let (host, subnet) = (&hosts[index], format!("10.{}.1", index + 1));
                host.sh(&format!("ip link add eth0 up type veth peer name eth2 netns {}", node.path()));
                host.sh(&format!("ip address add {subnet}.2/24 dev eth0; ip route add default via {subnet}.1"));
            }
            node.enter(|| ["stitch-fwd", "stitch-bgp"].map(|it| Daemon::start(&program(it), &config(name))))
        });

        let (gateway, ping) = (&nodes[0][0], "ping -qn -c 5 -i 0.01 -W 0.3 10.2.1.2 || true");
        wait_until("pings to pass the gateway", || {
            let before = counter(gateway, "forwarded");
            hosts[0].sh(ping).contains(" 5 received") && counter(gateway, "forwarded") >= before + 10
        });
        for daemon in nodes.iter().flatten() {
            assert_eq!(String::from_utf8_lossy(&daemon.command(&["check"]).stderr), "");
        }
    });
}

#[test]
fn doctor_fails_until_the_device_is_there() {
    let node = Node::new(&CONFIG.replace("wan0", "absent0"));
    let output = node.run("doctor --json");
    let diagnosis: Value = serde_json::from_slice(&output.stdout).unwrap();
    let failed = diagnosis["findings"].as_array().unwrap().iter().filter(|finding| finding["status"] == "fail");
    assert_eq!(failed.map(|finding| &finding["check"]).collect::<Vec<_>>(), ["driver"]);
    assert_says(&complaint(output), &["1 of 7 checks failed"]);

    node.configure(&CONFIG.replace("wan0", "lo"));
    assert_says(&stdout(node.run("doctor")), &["ok    driver     lo goes through af_packet", "HMAC-SHA-256 uses"]);
}

#[test]
fn the_manual_and_the_completions_have_every_command() {
    let directory = tempfile::tempdir().unwrap();
    for name in ["stitch-fwd", "stitch-bgp"] {
        let run = |arguments: &[&str]| stdout(Command::new(program(name)).args(arguments).output().unwrap());
        run(&["manual", directory.path().to_str().unwrap()]);
        let (help, script) = (run(&["--help"]), directory.path().join("completions"));
        fs::write(&script, run(&["completions", "bash"])).unwrap();
        let complete = |command: &str| {
            let line = r#"source "$0"; COMP_WORDS=("$1" "$2" --h) COMP_CWORD=2
                $(complete -p "$1" | grep -o '_stitch[^ ]*') "$1" --h "$2"; echo "${COMPREPLY[@]}""#;
            stdout(Command::new("bash").args(["-c", line]).arg(&script).args([name, command]).output().unwrap())
        };
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
        let commands: Vec<_> = listed.filter_map(|line| line.split_whitespace().next()).collect();
        assert!(commands.contains(&"init"), "{help}");
        for command in commands.into_iter().filter(|&command| command != "help") {
            assert_says(
                &fs::read_to_string(directory.path().join(format!("{name}-{command}.1"))).unwrap(),
                &[".SH NAME"],
            );
            assert_says(&complete(command), &["--help"]);
        }
    }
}
