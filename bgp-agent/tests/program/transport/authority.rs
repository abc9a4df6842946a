//! `stitch-bgp cert`.

use std::os::unix::fs::MetadataExt;

use super::*;

fn refused(pki: &Pki, arguments: &str, expected: &str) {
    let output = pki.try_cert(arguments);
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(expected), "{output:?}");
}

/// The serial number and status of each certificate for `name`.
fn listed(pki: &Pki, name: &str) -> Vec<[String; 2]> {
    let all: Vec<Value> = serde_json::from_str(&pki.cert("list --json")).unwrap();
    let named = all.iter().filter(|row| row["names"][0] == name);
    named.map(|row| ["serial", "status"].map(|key| row[key].as_str().unwrap().into())).collect()
}

#[test]
fn keys_are_private_and_never_replaced_unasked() {
    let pki = Pki::new();
    let keys = || ["ca.key", "hub.key"].map(|file| (pki.path(file).metadata().unwrap().mode() & 0o777, pki.read(file)));
    let before = keys();
    assert!(before.iter().all(|(mode, _)| *mode == 0o600));
    assert!(
        before.iter().all(|(_, key)| KeyPair::from_pem(key).unwrap().algorithm() == &rcgen::PKCS_ECDSA_P256_SHA256)
    );

    refused(&pki, "ca", "ca.key exists");
    refused(&pki, "issue fresh hub", "hub.crt exists");
    refused(&pki, "issue CA --replace", "taken by the CA's own files");
    refused(&pki, "issue ../hub", "not a DNS name");
    refused(&pki, "issue 10.0.0.1", "not a DNS name");
    refused(&pki, "show hub.key", "has no CERTIFICATE");
    refused(&Pki::empty(), "issue hub", "make a CA");
    assert_eq!(keys(), before);
    assert!(!pki.path("fresh.key").exists());

    pki.write("ca.key", pki.read("hub.key"));
    refused(&pki, "issue fresh", "key of ca.crt");
}

#[test]
fn a_replaced_certificate_can_still_be_revoked_and_openssl_agrees() {
    let pki = Pki::new();
    let [old, _] = listed(&pki, "edge1").remove(0);
    pki.cert("issue edge1 edge2 --replace");
    pki.cert(&format!("revoke --serial {}", old.to_uppercase()));
    pki.cert("revoke edge2");
    refused(&pki, "revoke hub nobody", "no certificate for nobody");
    refused(&pki, "revoke --serial 01", "no certificate with that serial");

    let edge1 = listed(&pki, "edge1");
    assert!(edge1.len() == 2 && edge1.iter().all(|[serial, status]| (*serial == old) == (status == "revoked")));
    assert!(listed(&pki, "edge2").iter().map(|[_, status]| status).eq(["revoked"; 2]));

    let verify = "verify -x509_strict -crl_check -CAfile ca.crt -CRLfile ca.crl";
    pki.openssl(&format!("{verify} -purpose sslclient edge1.crt"));
    pki.openssl(&format!("{verify} -purpose sslserver hub.crt"));
    let output = Command::new("openssl").args(verify.split(' ')).arg("edge2.crt").current_dir(&pki.0).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("certificate revoked"), "{output:?}");

    // Starting a new list would bring them all back.
    fs::remove_file(pki.path("ca.crl")).unwrap();
    refused(&pki, "revoke hub", "ca.crl does not exist");
}

#[test]
fn revocations_made_at_once_are_all_kept() {
    let (pki, names) = (Pki::new(), ["a", "b", "c", "d", "e", "f", "g", "h"]);
    pki.cert(&format!("issue {}", names.join(" ")));
    std::thread::scope(|scope| {
        for name in names {
            let pki = &pki;
            scope.spawn(move || pki.cert(&format!("revoke {name}")));
        }
    });
    assert_eq!(pki.cert("list").matches("revoked").count(), names.len());
}
