//! Open vSwitch with DPDK at the nearest thing that it can do: take GENEVE off, match the Endpoint in our option, and
//! put GENEVE on for that edge. It authenticates nothing.

use std::path::Path;
use std::process::{Command, Stdio};

use stitch_tests::daemon::stdout;
use stitch_tests::{pcap, wait_until};
use tempfile::TempDir;

use crate::race::Contender;
use crate::workload::{GATEWAY, ROUTER, VNI, Workload, edge_address, edge_id, looping};
use crate::{Process, WORKER_CPU};

const DAEMON: &str = "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk";
/// Where GENEVE's Protocol Type is in a frame, and Ethernet's, which is the only payload that it takes.
const PROTOCOL_TYPE: usize = 44;
const ETHERNET: [u8; 2] = [0x65, 0x58];

pub struct Ovs {
    switch: Process,
    _database: Process,
    directory: TempDir,
}

/// A command that keeps all its files in `directory`. No argument has a space.
fn command(directory: &Path, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(directory);
    command.envs(["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "RUNTIME_DIRECTORY"].map(|name| (name, directory)));
    command
}

impl Ovs {
    pub fn start(workload: &Workload, hugepages: bool) -> Self {
        let directory = TempDir::new().unwrap();
        let (path, shown) = (directory.path(), directory.path().display());
        let run = |line: &str| stdout(command(path, line).output().unwrap());
        let start = |line: &str| Process::start(command(path, line).stdout(Stdio::null()).stderr(Stdio::null()));

        let frames = workload.frames().map(|mut frame| {
            frame[PROTOCOL_TYPE..][..2].copy_from_slice(&ETHERNET);
            frame
        });
        pcap::write(&path.join("in.pcap"), frames);
        let rules = (0..workload.edges).map(|edge| {
            let id: String = edge_id(edge).to_string().split('.').map(|octet| format!("{:02x}", octet.parse::<u8>().unwrap())).collect();
            let (before, after, to) = ("0".repeat(12), "0".repeat(20), edge_address(edge).ip());
            format!("tun_id={VNI},tun_metadata0=0x{before}{id}{after}/0x{before}ffffffff{after},actions=set_field:{to}->tun_dst,in_port\n")
        });
        std::fs::write(path.join("rules"), rules.collect::<String>()).unwrap();

        run("ovsdb-tool create conf.db /usr/share/openvswitch/vswitch.ovsschema");
        let database = start(&format!("ovsdb-server conf.db --remote=punix:{shown}/db.sock"));
        let memory = if hugepages { "--in-memory" } else { "--no-shconf --no-huge --legacy-mem -m 2048" };
        let mut configure = command(path, "ovs-vsctl --retry --timeout=60 --no-wait init -- set Open_vSwitch .");
        configure.args(["other_config:dpdk-init=true", "other_config:per-port-memory=true"]);
        configure.arg(format!("other_config:pmd-cpu-mask={:#x}", 1 << WORKER_CPU));
        stdout(configure.arg(format!("other_config:dpdk-extra={memory} --no-pci --no-telemetry")).output().unwrap());

        // In a network namespace of its own, because it makes TAP devices.
        let switch = start(&format!("unshare --net {DAEMON} --unixctl={shown}/switch.ctl --log-file"));
        let device = looping(&path.join("in.pcap"));
        run(&format!(
            "ovs-vsctl --timeout=60 add-br wan -- set bridge wan datapath_type=netdev other_config:hwaddr=02:00:00:00:00:01
             -- add-port wan pcap -- set interface pcap type=dpdk options:dpdk-devargs={device}
             -- add-br overlay -- set bridge overlay datapath_type=netdev fail_mode=secure
             -- add-port overlay tunnel -- set interface tunnel type=geneve options:remote_ip=flow options:key=flow"
        ));
        let inside = format!("nsenter --net --target {}", switch.0.id());
        run(&format!("{inside} ip address add {GATEWAY}/24 dev wan"));
        run(&format!("{inside} ip link set wan up"));
        run(&format!("{inside} ip route add default via {ROUTER}"));
        run(&format!("ovs-appctl -t {shown}/switch.ctl tnl/neigh/set wan {ROUTER} 02:00:00:00:00:fe"));
        run("ovs-ofctl add-tlv-map overlay {class=0x163,type=0x83,len=20}->tun_metadata0");
        run("ovs-ofctl add-flows overlay rules");

        let mut ovs = Self { switch, _database: database, directory };
        wait_until("Open vSwitch to forward", || ovs.count() > 100 * u64::from(workload.packets()));
        ovs
    }
}

impl Contender for Ovs {
    fn process(&self) -> u32 {
        self.switch.0.id()
    }

    fn count(&mut self) -> u64 {
        let ports = stdout(command(self.directory.path(), "ovs-ofctl dump-ports wan pcap").output().unwrap());
        ports.split_once("tx pkts=").and_then(|(_, rest)| rest.split(',').next()?.parse().ok()).expect("a count")
    }
}
