//! All the clients, on one thread. They know nothing of which reflector they talk to.
//!
//! What they send is encoded before the clock starts. What they receive is read in place, and each route is ticked off
//! in a bitmap, so one that comes twice counts once. A lost session, a withdrawal or another tenant's route is a panic.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};
use socket2::{Domain, Socket, Type};
use stitch_bgp::wire::{Dialect, Family, HEADER_LEN, Message, Open};
use stitch_tests::bgp::ASN;
use stitch_tests::{PATIENCE, wait_for};

use super::plan::{FIRST_HOST, PORT, Plan, REFLECTOR, address, label};

const UPDATE: u8 = 2;
const KEEPALIVE: u8 = 4;
const EXTENDED_LENGTH: u8 = 0x10;
const MP_REACH: u8 = 14;
const MP_UNREACH: u8 = 15;
/// A host route: its length, a label, a route distinguisher and an address.
const NLRI_LEN: usize = 16;

/// How often the timers are looked at.
const TICK: Duration = Duration::from_millis(50);
const READ_SIZE: usize = 256 * 1024;

pub struct Clients {
    plan: Plan,
    clients: Vec<Client>,
    epoll: OwnedFd,
    buffer: Vec<u8>,
    ticked: Instant,
    total: Count,
}

#[derive(Default)]
struct Count {
    routes: u64,
    updates: u64,
}

struct Client {
    number: u32,
    stream: TcpStream,
    output: Vec<u8>,
    written: usize,
    /// The start of a message whose end has not come yet.
    partial: Vec<u8>,
    /// A bit for each route of its tenant.
    seen: Vec<u64>,
    heard: Instant,
    kept_alive: Instant,
}

impl Clients {
    /// Returns when every session is established.
    pub fn connect(plan: Plan) -> Self {
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
        let (epoll, buffer) = (epoll::create(CreateFlags::CLOEXEC).unwrap(), vec![0; READ_SIZE]);
        let mut all =
            Self { plan, clients: Vec::new(), epoll, buffer, ticked: Instant::now(), total: Count::default() };
        for number in 0..plan.clients {
            let stream = wait_for("the reflector to accept a session", || handshake(number, plan.hold_time).ok());
            let flags = EventFlags::IN | EventFlags::OUT | EventFlags::ET;
            epoll::add(&all.epoll, &stream, EventData::new_u64(number.into()), flags).unwrap();
            let seen = vec![0; ((plan.neighbors() + 1) * (plan.routes + 1)).div_ceil(64) as usize];
            let (output, partial, now) = (Vec::new(), Vec::new(), Instant::now());
            all.clients.push(Client { number, stream, output, written: 0, partial, seen, heard: now, kept_alive: now });
            all.turn(Duration::ZERO);
        }
        all
    }

    /// Has each client announce these of its routes, and waits until all have them. Returns how long that took, the
    /// CPU time that the clients used, and how many UPDATEs they received.
    pub fn exchange(&mut self, routes: Range<u32>) -> (Duration, Duration, u64) {
        let due = u64::from(self.plan.clients * self.plan.neighbors()) * routes.len() as u64;
        let mut updates = Vec::new();
        for client in 0..self.plan.clients {
            updates.push(self.plan.updates(client, routes.clone()));
            self.turn(Duration::ZERO);
        }
        self.total = Count::default();

        let (started, cpu) = (Instant::now(), cpu_time());
        self.clients.iter_mut().zip(updates).for_each(|(client, updates)| client.send(&updates));
        while self.total.routes < due {
            assert!(started.elapsed() < 10 * PATIENCE, "only {} of {due} routes came", self.total.routes);
            self.turn(TICK);
        }
        (started.elapsed(), cpu_time() - cpu, self.total.updates)
    }

    /// Keeps the sessions up for a while.
    pub fn idle(&mut self, time: Duration) {
        let started = Instant::now();
        while started.elapsed() < time {
            self.turn(TICK);
        }
    }

    fn turn(&mut self, wait: Duration) {
        let mut events = Vec::with_capacity(self.clients.len());
        epoll::wait(&self.epoll, spare_capacity(&mut events), Some(&Timespec::try_from(wait).unwrap())).unwrap();
        for event in events {
            let client = &mut self.clients[event.data.u64() as usize];
            client.flush();
            client.read(&self.plan, &mut self.buffer, &mut self.total);
        }
        if self.ticked.elapsed() >= TICK {
            self.ticked = Instant::now();
            let (hold_time, keepalive) = (Duration::from_secs(self.plan.hold_time.into()), encode(&Message::Keepalive));
            for client in &mut self.clients {
                assert!(self.ticked - client.heard < hold_time, "the hold timer of client {} expired", client.number);
                if self.ticked - client.kept_alive >= hold_time / 3 {
                    client.kept_alive = self.ticked;
                    client.send(&keepalive);
                }
            }
        }
    }
}

impl Client {
    fn send(&mut self, octets: &[u8]) {
        self.output.extend(octets);
        self.flush();
    }

    fn flush(&mut self) {
        while self.written < self.output.len() {
            let Some(len) = unless_blocked(self.stream.write(&self.output[self.written..])) else { return };
            self.written += len;
        }
    }

    fn read(&mut self, plan: &Plan, buffer: &mut [u8], total: &mut Count) {
        loop {
            let kept = self.partial.len();
            let Some(len) = unless_blocked(self.stream.read(&mut buffer[kept..])) else { return };
            assert!(len > 0, "the reflector closed the session of client {}", self.number);
            self.heard = Instant::now();
            buffer[..kept].copy_from_slice(&self.partial);
            let mut rest = &buffer[..kept + len];
            while rest.len() >= HEADER_LEN
                && let Some((message, after)) = rest.split_at_checked(length(&rest[16..]))
            {
                match message[HEADER_LEN - 1] {
                    UPDATE => self.count(plan, &message[HEADER_LEN..], total),
                    KEEPALIVE => {}
                    _ => panic!("client {} was sent {:?}", self.number, Message::decode(message, Dialect::default())),
                }
                rest = after;
            }
            rest.clone_into(&mut self.partial);
            // The socket is empty, and epoll tells when it no longer is.
            if kept + len < buffer.len() {
                return;
            }
        }
    }

    fn count(&mut self, plan: &Plan, update: &[u8], total: &mut Count) {
        total.updates += 1;
        let (tenant, mut source) = (self.number % plan.tenants, (u32::MAX, 0));
        for nlri in announced(update) {
            let word = |at: usize| u32::from_be_bytes(nlri[at..at + 4].try_into().unwrap());
            let (from, route) = (word(8), word(12) - FIRST_HOST);
            if from != source.0 {
                assert_eq!(from % plan.tenants, tenant, "a route has crossed tenants");
                source = (from, from / plan.tenants * (plan.routes + 1));
            }
            assert!(word(0) >> 4 == 120 << 20 | label(from) && route <= plan.routes, "nobody sent {nlri:?}");
            let (bits, bit) = (&mut self.seen[(source.1 + route) as usize / 64], 1 << ((source.1 + route) % 64));
            // FRR also sends a client its own routes.
            total.routes += u64::from(*bits & bit == 0 && from != self.number);
            *bits |= bit;
        }
    }
}

/// The routes in an UPDATE's MP_REACH_NLRI.
fn announced(update: &[u8]) -> &[[u8; NLRI_LEN]] {
    let mut attributes = &update[2 + length(update) + 2..];
    while let &[flags, code, short, ..] = attributes {
        let (start, len) = if flags & EXTENDED_LENGTH == 0 { (3, short.into()) } else { (4, length(&attributes[2..])) };
        let value;
        (value, attributes) = attributes[start..].split_at(len);
        match code {
            // Behind the family, the next hop and a reserved octet.
            MP_REACH => return value[5 + usize::from(value[3])..].as_chunks().0,
            MP_UNREACH => assert_eq!(value.len(), 3, "the reflector withdrew a route"),
            _ => {}
        }
    }
    &[]
}

fn handshake(client: u32, hold_time: u16) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from((address(client), 0)).into())?;
    socket.connect(&SocketAddr::from((REFLECTOR, PORT)).into())?;
    socket.set_tcp_nodelay(true)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut stream = TcpStream::from(socket);
    for ours in [Message::Open(Open::new(ASN, address(client), hold_time, &[Family::IPV4_VPN])), Message::Keepalive] {
        let (ours, mut header) = (encode(&ours), [0; HEADER_LEN]);
        stream.write_all(&ours)?;
        stream.read_exact(&mut header)?;
        stream.read_exact(&mut vec![0; length(&header[16..]) - HEADER_LEN])?;
        if header[HEADER_LEN - 1] != ours[HEADER_LEN - 1] {
            return Err(ErrorKind::ConnectionRefused.into());
        }
    }
    stream.set_nonblocking(true)?;
    Ok(stream)
}

fn unless_blocked(result: io::Result<usize>) -> Option<usize> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => None,
        result => Some(result.expect("the session stays up")),
    }
}

fn length(octets: &[u8]) -> usize {
    u16::from_be_bytes([octets[0], octets[1]]).into()
}

fn encode(message: &Message) -> Vec<u8> {
    message.to_vec(Dialect::default()).unwrap()
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap()
}
