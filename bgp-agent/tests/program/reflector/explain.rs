//! `explain` on a reflector, whose clients leave out one thing after another.

use super::*;

async fn says(agent: &Agent, arguments: &str, status: i32, words: &str) {
    eventually(words, || {
        let output = agent.command(&[&["explain"][..], &Vec::from_iter(arguments.split(' '))].concat());
        eprintln!("{output:?}");
        let text = [output.stdout, output.stderr].concat();
        output.status.code() == Some(status) && String::from_utf8_lossy(&text).contains(words)
    })
    .await;
}

#[tokio::test]
async fn it_names_the_first_thing_that_two_sites_lack() {
    let agent = Agent::start(REFLECTOR).await;
    let edges = "10.0.0.2 10.0.0.3";
    says(&agent, edges, 3, "the session with 127.0.0.2 has not come up").await;
    says(&agent, "20.0.0.2 20.0.0.3", 3, "no peer advertises a route to 20.0.0.2").await;
    let mut two = Client::plain(&agent, 2).await;
    says(&agent, edges, 3, "127.0.0.2 advertises no SD-WAN route").await;
    two.peer.send(announce(8, 2, "192.0.2.2:4500")).await;
    says(&agent, edges, 3, "the peer may not send Route Target 65000:8").await;
    two.peer.send(announce(7, 2, "192.0.2.2:4500")).await;
    says(&agent, edges, 3, "127.0.0.2 advertises no client route").await;
    two.announce(from(2, 9), [vpn(2)]).await;
    says(&agent, edges, 3, "the session with 127.0.0.3").await;

    let mut three = Client::plain(&agent, 3).await;
    three.peer.send(announce(7, 3, "192.0.2.3:4500")).await;
    three.announce(from(9, 7), [vpn(3)]).await;
    says(&agent, "20.0.0.2 20.0.0.3", 3, "may not use next hop 10.0.0.9").await;
    three.announce(from(3, 7), [vpn(3)]).await;
    says(&agent, edges, 3, "add 65000:9 to the import-targets of 127.0.0.3").await;
    assert!(!three.has(vpn(2)));
    two.announce(from(2, 7), [vpn(2)]).await;
    three.until(|client| client.has(vpn(2))).await;
    for ends in [edges, "20.0.0.2 20.0.0.3", "127.0.0.2 127.0.0.3"] {
        says(&agent, ends, 0, "Path:  10.0.0.2 > 10.0.0.3\n").await;
    }

    // Another tenant has one of those addresses too.
    let mut four = Client::plain(&agent, 4).await;
    four.peer.send(announce(8, 4, "192.0.2.4:4500")).await;
    four.announce(from(4, 8), [vpn(3)]).await;
    says(&agent, "10.0.0.2 10.0.0.4", 3, "it may not receive Route Target 65000:8").await;
    says(&agent, "20.0.0.2 20.0.0.3", 0, "Path:  10.0.0.2 > 10.0.0.3\n").await;
    says(&agent, "20.0.0.3 20.0.0.2", 1, "a Route Target with --tenant").await;
    says(&agent, "20.0.0.3 20.0.0.2 --tenant 65000:7 --json", 0, "\"outcome\": \"passes\"").await;
    says(&agent, "20.0.0.2 20.0.0.3 --dscp ef", 1, "only an edge").await;
}
