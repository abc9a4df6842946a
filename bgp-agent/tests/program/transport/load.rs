//! Many handshakes at once.

use std::net::Ipv4Addr;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use super::*;

fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    assert!(maximum.is_none_or(|files| files >= 16_384), "this test needs `ulimit -Hn` of at least 16384");
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}

fn loopback(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x7f01_0001 + n)
}

#[tokio::test]
async fn idle_connections_are_bounded_and_keep_nobody_out() {
    raise_file_limit();
    let pki = Pki::new();
    let hub = Agent::start(&pki.hub()).await;
    let (listen, mut idle) = (hub.address("listen"), Vec::new());

    // From the very address of a real peer, as behind one NAT. Each starts a record and never ends it.
    for _ in 0..300 {
        idle.push(tcp([127, 0, 0, 77], listen).await.unwrap());
        idle.last_mut().unwrap().write_all(&[22, 3, 1]).await.unwrap();
    }
    let _first = establish(&pki.client_of("edge1"), &hub, 77).await;
    assert!(failures(&hub, "source_limit") > 0 && hub.metric("stitch_bgp_tls_handshakes") <= 256);

    for n in 0..1200 {
        idle.push(tcp(loopback(n), listen).await.unwrap());
    }
    let _second = establish(&pki.client_of("edge2"), &hub, 78).await;
    assert!(failures(&hub, "limit") > 0 && hub.metric("stitch_bgp_tls_handshakes") <= 1026);

    eventually("the rest to time out", || hub.metric("stitch_bgp_tls_handshakes") == 0).await;
    assert_eq!(["source_limit", "limit", "timeout"].map(|reason| failures(&hub, reason)).iter().sum::<u64>(), 1500);
    for stream in &mut idle {
        assert!(!matches!(patiently("the end", stream.read(&mut [0])).await, Ok(1)));
    }
    assert_untouched(&hub, "edge1");
}

#[tokio::test]
async fn there_is_room_for_five_thousand_peers_at_once() {
    const PEERS: u32 = 5000;
    raise_file_limit();
    let pki = Pki::new();
    let peers: String = (0..PEERS).map(|n| peer(&format!("name = 'site{n}'"))).collect();
    let hub = Agent::start(&(pki.hub() + &peers)).await;

    let (listen, issuer, signer) = (hub.address("listen"), pki.issuer(), pki.key("edge1", "edge1").key);
    let (key, mut connections) = (KeyPair::from_pem(&pki.read("edge1.key")).unwrap(), Vec::new());
    for n in 0..PEERS {
        connections.push(tcp(loopback(n), listen).await.unwrap());
    }

    // One thread plays them all, so it takes them in turn. Those that have timed out by then try again, as peers do.
    let (mut sessions, mut under_way) = (Vec::new(), JoinSet::new());
    for (n, mut connection) in (0..).zip(connections) {
        let certificate = CertificateParams::new([format!("site{n}")]).unwrap().signed_by(&key, &issuer).unwrap();
        let client = pki.client(Some(CertifiedKey::new(vec![certificate.into()], Arc::clone(&signer))));
        under_way.spawn(async move {
            loop {
                match greet(&client, connection).await {
                    Ok(session) => break session,
                    Err(_) => connection = tcp(loopback(n), listen).await.unwrap(),
                }
            }
        });
        if under_way.len() == 32 {
            sessions.push(patiently("a handshake", under_way.join_next()).await.unwrap().unwrap());
        }
    }
    sessions.extend(patiently("the last handshakes", under_way.join_all()).await);
    eventually("every session", || hub.show("status")["established"] == PEERS).await;
    assert_eq!(["source_limit", "limit"].map(|reason| failures(&hub, reason)), [0; 2]);
}

async fn greet(client: &TlsConnector, connection: TcpStream) -> io::Result<TlsStream<TcpStream>> {
    let mut tls = client.connect("hub".try_into().unwrap(), connection).await?;
    let greeting = [Message::Open(open()), Message::Keepalive].map(|it| it.to_vec(Default::default()).unwrap());
    tls.write_all(&greeting.concat()).await?;
    tls.read_u8().await.map(|_| tls)
}
