//! Events as syslog messages (RFC 5424), over UDP (RFC 5426) or over TCP with their lengths (RFC 6587 §3.4.1).

use std::io::{self, ErrorKind, Write};
use std::net::SocketAddr;
use std::time::Duration;

use super::connection::{Connection, reach};
use super::outlet::Receiver;
use super::{Event, Origin};
use crate::config::{Server, Syslog};
use crate::text::{printable, timestamp};

const WARNING: u8 = 4;
/// UDP tells of a loss only if an ICMP error comes back, which is waited for this long.
const REFUSAL: Duration = Duration::from_millis(100);

impl Receiver for Syslog {
    fn server(&self) -> &Server {
        &self.server
    }

    fn deliver(&self, origin: Origin, events: &[Event]) -> io::Result<()> {
        let messages: Vec<_> = events.iter().map(|event| message(self, origin, event)).collect();
        if !self.is_tcp {
            return reach(&self.server, |address| send_datagrams(address, &messages));
        }
        // A connection that was kept could have died unnoticed, and would swallow the next report.
        let frames: String = messages.iter().map(|message| format!("{} {message}", message.len())).collect();
        Connection::open(&self.server)?.write_all(frames.as_bytes())
    }
}

fn send_datagrams(address: SocketAddr, messages: &[String]) -> io::Result<()> {
    let socket = crate::udp::connect(address)?;
    messages.iter().try_for_each(|message| socket.send(message.as_bytes()).map(drop))?;
    socket.set_read_timeout(Some(REFUSAL))?;
    match socket.recv(&mut [0]) {
        Err(error) if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Err(error),
        _ => Ok(()),
    }
}

fn message(syslog: &Syslog, Origin { node, program }: Origin, event: &Event) -> String {
    let (mut data, mut words) = (format!("stitch@{}", syslog.enterprise), event.to_string());
    for (name, value) in event.fields() {
        let text = value.as_str().map_or_else(|| value.to_string(), |text| printable(text).into());
        data += &format!(" {name}=\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace(']', "\\]"));
        // Many receivers keep only the free text.
        if !matches!(name, "kind" | "unit" | "detail") {
            words += &format!(" {name}={}", printable(&value.to_string()));
        }
    }
    let (priority, time, process) = (syslog.facility * 8 + WARNING, timestamp(event.time), std::process::id());
    let mark = if words.is_ascii() { "" } else { "\u{feff}" };
    format!("<{priority}>1 {time} {node} {program} {process} {} [{data}] {mark}{words}", event.kind.name)
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;
    use crate::control::Program;
    use crate::events::{Kind, Sender, Unit};

    #[test]
    fn a_name_stays_inside_its_parameter() {
        let syslog =
            Syslog { server: Server { host: String::new(), port: 1 }, is_tcp: false, facility: 20, enterprise: 9 };
        let event = Event {
            time: SystemTime::UNIX_EPOCH,
            kind: Kind { name: "forged", cause: "why", unit: Unit::Packets, least: 1 },
            sender: Sender { tenant: Some("a\"] [x\\\n".into()), ..Sender::default() },
            count: 2,
            detail: None,
        };
        let expected = format!(
            "<164>1 1970-01-01T00:00:00.000Z 10.0.0.1 stitch-fwd {} forged {} {}",
            std::process::id(),
            r#"[stitch@9 kind="forged" count="2" unit="packets" tenant="a\"\] [x\\\\n"]"#,
            r#"alert: forged: why count=2 tenant="a\"] [x\\\n""#
        );
        assert_eq!(
            message(&syslog, Origin { node: [10, 0, 0, 1].into(), program: Program::Forwarder }, &event),
            expected
        );
    }
}
