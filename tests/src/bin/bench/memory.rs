//! The forwarder's memory for each edge, with no traffic, and so with no flows and no replay windows.

use std::fmt::Write;
use std::time::Instant;

use stitch_shared::table::Table;

use crate::gateway::Gateway;
use crate::resident;
use crate::workload::{Workload, edge_address, edge_id};

const EDGES: u32 = 100_000;
const LIMIT: &str = "rate-limit = { rate = \"1 Gbit/s\" }";

pub fn run(_: usize) {
    let start = |more: &str| Gateway::start(|run_dir| Workload::BASE.config(run_dir, "net_null0,no-rx=1", 1024, more));
    let learning = start(&format!("edge-{LIMIT}"));
    let (empty, started) = (resident(learning.forwarder.id()), Instant::now());
    let _peer = learning.teach(EDGES);
    let (seconds, learned) = (started.elapsed().as_secs_f64(), resident(learning.forwarder.id()));
    drop(learning);

    let mut edges = String::new();
    for edge in 0..EDGES {
        let (id, address) = (edge_id(edge), edge_address(edge).ip());
        writeln!(edges, "[[edge]]\nid = \"{id}\"\ntenant = \"acme\"\naddress = \"{address}\"\n{LIMIT}").unwrap();
        writeln!(edges, "auth = {{ mode = \"packet\", key = \"{edge:064x}\" }}").unwrap();
    }
    let configured = start(&edges);

    let mut table = Table::new(["100,000 edges, each with a rate limit", "Octets an edge"]);
    let per_edge = |octets: u64| ((octets - empty) / u64::from(EDGES)).to_string();
    table.row(["learned by BGP", &per_edge(learned)]);
    table.row(["configured, with a key each", &per_edge(resident(configured.forwarder.id()))]);
    println!("\n{table}Learning them took {seconds:.2} s.");
}
