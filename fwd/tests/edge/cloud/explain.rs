//! `explain` on a gateway that ends tunnels, beside the packets that it speaks of.

use stitch_fwd::drop::DropReason;
use stitch_shared::explain::{Outcome, Question};

use super::private::PRIVATE;
use super::*;
use crate::explain::{answer, says};

#[test]
fn a_question_about_a_vpn_goes_to_its_tenant() {
    let edges = [Plan::attached(1, 1), Plan::attached(2, 1), Plan { tenant: 2, ..Plan::site(1) }].map(|it| it.config());
    let mut lab = Clouds::new([cloud_gateway(&[], "")].into_iter().chain(edges));
    lab.run(2 * SECOND);
    let (to_cloud, to_site) = (Question::new("10.1.1.2", "10.9.1.2"), Question::new("10.9.1.2", "10.1.1.2"));
    assert!(answer(&mut lab, GATEWAY, &to_site).unwrap_err().to_string().contains("t1, t2"));
    for (tenant, cloud, node) in [("t1", CLOUD[0], 1), ("t2", CLOUD[1], 3)] {
        lab.meets(node, 1, cloud);
        let spi = |packet: Seen| format!("SPI 0x{}", hex::encode(&packet.esp().unwrap()[..4]));
        let out = spi(lab.sealed(GATEWAY, cloud, Client::v4(9, 1).numbered(cloud, 1)));
        let into = spi(lab.sealed(node, RED, Client::v4(1, 9).numbered(RED, 1)));
        let of_tenant = |question: &Question| Question { tenant: Some(tenant.into()), ..question.clone() };
        let path = says(&mut lab, GATEWAY, of_tenant(&to_site), Outcome::Passes, &[&out, "% loss"]).path;
        assert_eq!(path, ["10.255.0.1", "10.0.0.1"].map(ip));
        says(&mut lab, GATEWAY, of_tenant(&to_cloud), Outcome::Passes, &[&into]);
        says(&mut lab, node, to_cloud.clone(), Outcome::Passes, &[&into]);
    }
    says(&mut lab, GATEWAY, Question::new("c1", "10.7.1.2"), Outcome::Blocked, &["no_vpn_route"]);
    says(&mut lab, GATEWAY, Question::new("10.0.0.1", "10.0.0.2"), Outcome::Passes, &["delivery"]);
}

#[test]
fn a_private_edge_has_cleartext() {
    let mut lab = Clouds::new([cloud_gateway(&[], PRIVATE)]);
    assert_eq!(lab.trip(GATEWAY, CLOUD[0], Client::v4(9, 5).numbered(CLOUD[0], 1)), [(GATEWAY, DIRECT)]);
    for [from, to] in [["10.9.1.2", "10.5.1.2"], ["10.0.0.5", "v1"]] {
        says(&mut lab, GATEWAY, Question::new(from, to), Outcome::Passes, &["private, in clear, on port direct"]);
    }
}

#[test]
fn the_command_that_an_edge_gives_for_its_gateway_is_answered() {
    let mut lab = Clouds::new([cloud_gateway(&[], PRIVATE), Plan::attached(1, 1).config()]);
    lab.run(2 * SECOND);
    let next = says(&mut lab, 1, Question::new("10.1.1.2", "10.9.1.2"), Outcome::Passes, &[]).next.unwrap();
    let (start, spi) = next.split_once(" --spi 0x").unwrap();
    assert!(start.ends_with("explain 10.0.0.1 10.255.0.1 --tenant 1"), "{next}");
    let ask = |to, spi| Question { tenant: Some("1".into()), spi: Some(spi), ..Question::new("10.0.0.1", to) };
    let own = u32::from_str_radix(spi, 16).unwrap();
    says(&mut lab, GATEWAY, ask("10.255.0.1", own), Outcome::Passes, &[&format!("{spi} in")]);
    says(&mut lab, GATEWAY, ask("10.255.0.1", 4096), Outcome::Blocked, &["unknown_spi"]);
    says(&mut lab, GATEWAY, Question { ttl: Some(0), ..ask("10.255.0.1", own) }, Outcome::Unsure, &["left out"]);
    // The SPI decides whether what is for a private edge is decrypted.
    says(&mut lab, GATEWAY, ask("10.0.0.5", own), Outcome::Passes, &["private, in clear"]);
    says(&mut lab, GATEWAY, ask("10.0.0.5", 4096), Outcome::Passes, &["delivery"]);
    says(&mut lab, GATEWAY, Question::new("10.0.0.5", "10.0.0.1"), Outcome::Passes, &["private, in clear", " out, "]);
}

#[test]
fn one_tenants_default_route_does_not_answer_for_anothers_edges() {
    let default = "[[route]]\nvpn = 'v1'\nprefix = '0.0.0.0/0'\nvia = '10.9.1.254'";
    let edges = [1, 2].map(|site| Plan { tenant: 2, ..Plan::attached(site, 1) }.config());
    let mut lab = Clouds::new([cloud_gateway(&[], default)].into_iter().chain(edges));
    let question = Question::new("10.0.0.1", "10.0.0.2");
    assert!(answer(&mut lab, GATEWAY, &question).unwrap_err().to_string().contains("t1, t2"));
    says(&mut lab, GATEWAY, Question { tenant: Some("t2".into()), ..question }, Outcome::Passes, &["delivery"]);
}

#[test]
fn no_sa_is_blamed_for_a_private_edge() {
    for (from, to, reason, words) in [
        ("172.16.0.5", "203.0.113.5", DropReason::NoRoute, "give port direct a route to it"),
        ("private =", "enabled = false\nprivate =", DropReason::Suspended, "edge 10.0.0.5 is suspended"),
    ] {
        let mut lab = Clouds::new([cloud_gateway(&[], &PRIVATE.replace(from, to))]);
        lab.drops(GATEWAY, CLOUD[0], Client::v4(9, 5).numbered(CLOUD[0], 1), reason);
        let explanation = says(&mut lab, GATEWAY, Question::new("10.9.1.2", "10.5.1.2"), Outcome::Blocked, &[words]);
        assert_eq!(explanation.drop_reason.as_deref(), Some(reason.name()));
    }
}
