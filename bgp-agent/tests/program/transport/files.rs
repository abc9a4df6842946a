//! What `check` and `reload` make of the files, and files from another CA.

use super::*;

fn warnings(agent: &Agent) -> String {
    let output = agent.command(&["check"]);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[tokio::test]
async fn a_broken_file_is_named_and_changes_nothing() {
    let (pki, foreign) = (Pki::new(), Pki::new());
    pki.issue("old", "hub", -60);
    pki.openssl("pkey -in hub.key -aes128 -passout pass:secret -out locked.key");
    let hub = Agent::start(&pki.hub()).await;
    let _edge = establish(&pki.client_of("edge1"), &hub, 77).await;
    let newcomer = pki.client_of("edge2");
    let (key, crl) = (pki.read("hub.key"), pki.read("ca.crl"));
    pki.cert("revoke hub");
    let revoking = pki.read("ca.crl");
    pki.write("ca.crl", &crl);
    // The last line of a CRL is within its signature.
    let signed = crl.lines().nth_back(2).unwrap();
    let forged =
        crl.replace(signed, &format!("{}{}", &signed[..60], if signed.ends_with("AAAA") { "BBBB" } else { "AAAA" }));

    for (file, contents, expected) in [
        ("hub.key", pki.read("edge1.key"), "hub.key does not match"),
        ("hub.key", key[..100].into(), "hub.key is damaged"),
        ("hub.key", pki.read("locked.key"), "hub.key has a passphrase"),
        ("hub.crt", pki.read("old.crt"), "hub.crt expired at"),
        ("hub.crt", foreign.read("hub.crt"), "hub.crt is not signed by a trusted CA"),
        ("hub.crt", key.clone(), "hub.crt has no CERTIFICATE"),
        ("ca.crt", pki.read("edge1.crt"), "edge1 is not a CA's certificate"),
        ("ca.crl", String::new(), "ca.crl has no X509 CRL"),
        ("ca.crl", forged, "ca.crl is not signed by the key of"),
        ("ca.crl", crl.repeat(2), "is a second CRL of"),
        ("ca.crl", revoking, "hub.crt is revoked"),
    ] {
        let good = pki.read(file);
        pki.write(file, contents);
        for error in [hub.error(&["check"]), hub.error(&["reload"])] {
            assert!(error.contains(expected) && !error.contains(&key[40..60]), "{expected}: {error}");
        }
        establish(&newcomer, &hub, 78).await;
        pki.write(file, good);
    }
    assert_untouched(&hub, "edge1");
}

#[test]
fn check_warns_of_each_open_session_and_of_what_will_soon_fail() {
    let (pki, foreign) = (Pki::new(), Pki::new());
    let hub = Agent::configured(&(pki.hub() + &peer("address = '127.0.0.4'\npassword = 'x'")));
    let text = warnings(&hub);
    let open = text.lines().filter_map(|line| line.split_once(": its session has neither TLS nor TCP MD5"));
    assert!(open.map(|(peer, _)| peer).eq(["warning: peer 127.0.0.2", "warning: peer 127.0.0.3"]), "{text}");
    assert!(!text.contains("bgp: tls"), "{text}");

    pki.cert("issue hub --replace --days 5");
    pki.write("ca.crl", foreign.read("ca.crl"));
    fs::set_permissions(pki.path("hub.key"), std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
    let text = warnings(&hub);
    for expected in ["the certificate of hub expires at", "is it the right one?", "has no CRL", "chmod 600"] {
        assert!(text.contains(expected), "{expected}: {text}");
    }
}

/// An RSA root, a P-384 intermediate with a CRL, and nodes with keys in each form, in files from Windows.
#[tokio::test]
async fn files_made_by_openssl_work() {
    let pki = Pki::empty();
    let issue = |name: &str, issuer: &str, extensions: &str| {
        pki.openssl(&format!(
            "req -x509 -key {name}.key -subj /O=Example/CN={name} -CA {issuer}.crt -CAkey {issuer}.key -out {name}.crt \
             -days 90 -addext {extensions}"
        ));
    };
    let crl = |issuer: &str, action: &str| {
        pki.write("cnf", format!("[ca]\ndefault_ca=x\n[x]\ndatabase={issuer}.db\ncrlnumber=number\ndefault_md=sha256"));
        let ca = format!("ca -config cnf -cert {issuer}.crt -keyfile {issuer}.key");
        if !action.is_empty() {
            pki.openssl(&format!("{ca} {action}"));
        }
        pki.openssl(&format!("{ca} -gencrl -crldays 7 -out {issuer}.list"));
        pki.write("ca.crl", pki.read("ca.list") + &pki.read("middle.list"));
    };
    for file in ["ca.db", "middle.db", "ca.list", "middle.list"] {
        pki.write(file, "");
    }
    pki.write("number", "01");
    pki.openssl("req -x509 -newkey rsa:2048 -noenc -keyout ca.key -subj /CN=Root -days 90 -out ca.crt");
    pki.openssl("ecparam -genkey -name secp384r1 -out middle.key");
    issue("middle", "ca", "basicConstraints=critical,CA:TRUE");
    for (node, make_key) in [
        ("hub", "genrsa -traditional -out hub.key 2048"),
        ("edge1", "ecparam -genkey -name prime256v1 -out edge1.key"),
        ("edge2", "genpkey -algorithm ed25519 -out edge2.key"),
    ] {
        pki.openssl(make_key);
        issue(node, "middle", &format!("basicConstraints=CA:FALSE -addext subjectAltName=DNS:x.test,DNS:{node}"));
        let (file, key) = (format!("{node}.crt"), format!("{node}.key"));
        pki.write(
            &file,
            format!("\u{feff}{}A comment\n{}", pki.read(&file), pki.read("middle.crt")).replace('\n', "\r\n"),
        );
        pki.write(&key, pki.read(&key).replace('\n', "\r\n  "));
    }
    crl("ca", "");
    crl("middle", "");

    let hub = Agent::start(&pki.hub()).await;
    assert!(!warnings(&hub).contains("bgp: tls"));
    let spokes = [pki.spoke("edge1", &hub, "hub").await, pki.spoke("edge2", &hub, "hub").await];
    until_up(&hub, "edge1").await;
    until_up(&hub, "edge2").await;
    assert!(pki.cert("show hub.crt").contains("O=Example, CN=middle (CA)"));

    crl("middle", "-revoke edge1.crt -crl_reason keyCompromise");
    hub.text(&["reload"]);
    until_error(&spokes[0], "hub", "it is revoked").await;
    assert_untouched(&hub, "edge2");

    crl("ca", "-revoke middle.crt");
    assert!(hub.error(&["check"]).contains("hub.crt is revoked"));
}
