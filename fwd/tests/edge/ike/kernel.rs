//! A kernel's IPsec tables, into which a test puts what an IKE daemon would.

use std::cell::{Cell, RefCell};
use std::io;

use stitch_fwd::ike::*;
use stitch_shared::auth::Secret;
use stitch_shared::ipsec::{Algorithm, Suite};

use crate::stranger::Stranger;
use crate::world::ip;

#[derive(Default)]
pub struct Tables {
    pub states: RefCell<Vec<State>>,
    pub policies: Vec<Policy>,
    /// Each expiry's SPI, and whether it was hard.
    pub expired: RefCell<Vec<(u32, bool)>>,
    /// Has the kernel send a packet just before an SA is taken from it.
    pub races: Cell<bool>,
}

/// An SA between site 1 and `stranger`, with the interface ID that is the stranger's number.
pub fn state(stranger: Stranger, direction: Direction) -> State {
    let (own, far) = (ip("198.51.100.11"), ip(&format!("198.51.100.1{}", stranger.site)));
    let [source, destination] = if direction == Direction::Out { [own, far] } else { [far, own] };
    let suite = Suite { algorithm: Algorithm::named("aes128-gcm").unwrap(), esn: stranger.esn };
    State {
        tunnel: Tunnel { if_id: stranger.site.into(), reqid: 1, source, destination },
        spi: 4096,
        ports: None,
        keys: Ok((suite, Secret::new(&stranger.key(direction == Direction::Out)))),
        counters: Counters { esn: stranger.esn, ..Counters::default() },
        carried: Amount::default(),
        limits: [Amount { octets: u64::MAX, packets: u64::MAX }; 2],
        added: 1,
    }
}

impl Tables {
    /// Adds a pair of SAs, for all traffic between the two sites' first subnets.
    pub fn establish(&mut self, stranger: Stranger) {
        for direction in [Direction::In, Direction::Out] {
            let (state, [own, far]) =
                (state(stranger, direction), [1, stranger.site].map(|it| format!("10.{it}.1.0/24")));
            let [source, destination] = if direction == Direction::Out { [own, far] } else { [far, own] };
            let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
            let selector = Selector { source, destination, protocol: 0, ports: [(0, 0); 2] };
            self.policies.push(Policy { tunnel: state.tunnel, direction, spi: 0, selector });
            self.states.get_mut().push(state);
        }
    }

    fn change(&self, state: &State, change: impl FnOnce(&mut State)) -> io::Result<State> {
        let mut states = self.states.borrow_mut();
        let own = states.iter_mut().find(|it| (it.tunnel, it.spi) == (state.tunnel, state.spi));
        let own = own.ok_or(io::ErrorKind::NotFound)?;
        change(own);
        Ok(own.clone())
    }
}

impl Kernel for Tables {
    fn states(&self) -> io::Result<Vec<State>> {
        Ok(self.states.borrow().clone())
    }

    fn policies(&self) -> io::Result<Vec<Policy>> {
        Ok(self.policies.clone())
    }

    fn retire(&self, state: &State, direction: Direction) -> io::Result<State> {
        self.change(state, |own| {
            own.carried.packets += u64::from(self.races.get());
            own.counters = own.counters.retired(direction);
        })
    }

    fn report(&self, state: &State, carried: Amount) -> io::Result<()> {
        self.change(state, |own| own.carried = carried).map(drop)
    }

    fn expire(&self, state: &State, is_hard: bool) -> io::Result<()> {
        self.expired.borrow_mut().push((state.spi, is_hard));
        Ok(())
    }
}
