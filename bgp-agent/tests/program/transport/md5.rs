//! TCP MD5 between two agents.

use super::*;

async fn spoke(n: u8, hub: &Agent, from: &str, keys: &str) -> Agent {
    let (to, port) = (if from == "::1" { "::1" } else { "127.0.0.1" }, hub.address("listen").port());
    let hub = peer(&format!("address = '{to}'\nport = {port}\nlocal-address = '{from}'\n{keys}"));
    Agent::start(&(node_config(n, "127.0.0.1:0") + &hub)).await
}

fn passive(address: &str, keys: &str) -> String {
    peer(&format!("address = '{address}'\npassive = true\n{keys}"))
}

#[tokio::test]
async fn one_dual_stack_listener_serves_md5_in_both_versions_tls_and_plain() {
    let (pki, longest) = (Pki::new(), "x".repeat(80));
    pki.write("password", "four words \r\n");
    let config = [
        node_config(1, "[::]:0"),
        passive("127.0.0.2", &format!("password-file = {:?}", pki.path("password"))),
        passive("::1", &format!("password = '{longest}'")),
        passive("127.0.0.4", ""),
        peer("name = 'edge1'"),
        pki.section("hub"),
    ];
    let hub = Agent::start(&config.concat()).await;
    let _spokes = [
        spoke(2, &hub, "127.0.0.2", "password = 'four words '").await,
        spoke(3, &hub, "::1", &format!("password = '{longest}'")).await,
        spoke(4, &hub, "127.0.0.4", "").await,
        pki.spoke("edge1", &hub, "hub").await,
    ];
    for (peer, transport) in [("127.0.0.2", "md5"), ("::1", "md5"), ("127.0.0.4", "tcp"), ("edge1", "tls")] {
        until_up(&hub, peer).await;
        assert_eq!(shown(&hub, peer)["transport"], transport);
    }
    assert!(!(hub.log() + &hub.show("peers").to_string()).contains("four words"));

    // Without their passwords the same peers get no answer, so the kernel does have them.
    let bare = [spoke(5, &hub, "127.0.0.2", "").await, spoke(6, &hub, "::1", "").await];
    until_error(&bare[0], "127.0.0.1", "no answer").await;
    until_error(&bare[1], "::1", "no answer").await;
}

#[tokio::test]
async fn a_reload_sets_changes_and_removes_a_password() {
    let others = passive("127.0.0.3", "password = 'steady'") + &passive("::1", "password = 'out of reach'");
    let config = |keys| node_config(1, "127.0.0.1:0") + &others + &passive("127.0.0.2", keys);
    let hub = Agent::start(&config("")).await;
    let (changing, _steady) =
        (spoke(2, &hub, "127.0.0.2", "").await, spoke(3, &hub, "127.0.0.3", "password = 'steady'").await);
    let bare = fs::read_to_string(changing.config()).unwrap();
    until_up(&hub, "127.0.0.2").await;
    until_up(&hub, "127.0.0.3").await;

    for (keys, error) in
        [("password = 'one'", "no answer"), ("password = 'two'", "same password?"), ("", "same password?")]
    {
        hub.reload(&config(keys));
        until_error(&changing, "127.0.0.1", "configuration change").await;
        // A NOTIFICATION stays on show, so a fresh agent has to tell what the old password now gets.
        let stale = Agent::start(
            &fs::read_to_string(changing.config()).unwrap().replace(changing.dir.path().to_str().unwrap(), "RUN_DIR"),
        )
        .await;
        until_error(&stale, "127.0.0.1", error).await;
        assert_ne!(shown(&hub, "127.0.0.2")["state"], "established");
        changing.reload(&format!("{bare}{keys}"));
        until_up(&hub, "127.0.0.2").await;
    }
    assert_untouched(&hub, "127.0.0.3");
}
