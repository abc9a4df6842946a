//! Scrapes and reads a page of Prometheus metrics.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::PATIENCE;

/// One scrape, as text.
#[derive(Clone, Debug)]
pub struct Metrics(pub String);

impl Metrics {
    /// Fetches `/metrics`.
    pub fn scrape(address: SocketAddr) -> Self {
        let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        assert!(head.contains(" 200 "), "{head}");
        Self(body.into())
    }

    /// The sum of all series of a name, of which there must be one.
    #[track_caller]
    pub fn sum(&self, name: &str) -> u64 {
        self.sum_where(name, &[])
    }

    /// The same over the series that have these labels.
    #[track_caller]
    pub fn sum_where(&self, name: &str, labels: &[(&str, &str)]) -> u64 {
        let value = |line: &str| {
            let (own, value) = line.strip_prefix(name).filter(|rest| rest.starts_with([' ', '{']))?.rsplit_once(' ')?;
            let matches = labels.iter().all(|(key, value)| own.contains(&format!("{key}=\"{value}\"")));
            matches.then(|| value.parse::<f64>().unwrap() as u64)
        };
        let sum = self.0.lines().filter_map(value).reduce(|a, b| a + b);
        sum.unwrap_or_else(|| panic!("no {name} with {labels:?} in\n{}", self.0))
    }
}
