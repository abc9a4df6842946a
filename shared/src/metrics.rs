//! Prometheus metrics. Nothing is registered ahead: a scrape asks the program for a [`Page`], which it fills from its
//! own counters, so that a series goes away with the tenant or peer that it describes.

use std::io;
use std::net::SocketAddr;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{TEXT_FORMAT, TextEncoder};
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;

pub use crate::http::Guard;
use crate::{http, serve};

/// The answer to one scrape. A metric with no rows is left out, and rows given twice under one name are joined.
#[derive(Debug, Default)]
pub struct Page(Vec<MetricFamily>);

impl Page {
    /// Adds a counter. Each row has a value for each of `labels`.
    pub fn counter<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: &[&str; N],
        rows: impl IntoIterator<Item = ([String; N], u64)>,
    ) -> &mut Self {
        let metrics = rows.into_iter().map(|(values, count)| {
            let (mut metric, mut counter) = (labelled(labels, values), Counter::default());
            counter.set_value(count as f64);
            metric.set_counter(counter);
            metric
        });
        self.add(name, help, MetricType::COUNTER, metrics.collect())
    }

    /// Adds a gauge. Each row has a value for each of `labels`.
    pub fn gauge<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: &[&str; N],
        rows: impl IntoIterator<Item = ([String; N], f64)>,
    ) -> &mut Self {
        let metrics = rows.into_iter().map(|(values, level)| {
            let (mut metric, mut gauge) = (labelled(labels, values), Gauge::default());
            gauge.set_value(level);
            metric.set_gauge(gauge);
            metric
        });
        self.add(name, help, MetricType::GAUGE, metrics.collect())
    }

    /// The page in Prometheus's text format.
    pub fn render(&self) -> String {
        TextEncoder.encode_to_string(&self.0).expect("every family has a name and a row")
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) -> &mut Self {
        if let Some(family) = self.0.iter_mut().find(|family| family.name() == name) {
            family.mut_metric().extend(metrics);
        } else if !metrics.is_empty() {
            let mut family = MetricFamily::default();
            family.set_name(name.to_owned());
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            family.set_metric(metrics);
            self.0.push(family);
        }
        self
    }
}

fn labelled<const N: usize>(names: &[&str; N], values: [String; N]) -> Metric {
    let pairs = names.iter().zip(values).map(|(&name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value);
        pair
    });
    Metric::from_label(pairs.collect())
}

type Scrape = oneshot::Sender<Page>;

/// Serves `GET /metrics` on the current tokio runtime. Each scrape arrives on the receiver, to be sent a page.
pub fn serve(address: SocketAddr) -> io::Result<(Guard, mpsc::Receiver<oneshot::Sender<Page>>)> {
    serve_with(address, Router::new())
}

/// The same, with `more` routes beside it.
pub fn serve_with(address: SocketAddr, more: Router) -> io::Result<(Guard, mpsc::Receiver<oneshot::Sender<Page>>)> {
    let (scrapes, receiver) = mpsc::channel(serve::MAX_CONNECTIONS);
    let router = Router::new()
        .route("/metrics", get(scrape))
        .fallback((StatusCode::NOT_FOUND, "Metrics are at /metrics.\n"))
        .with_state(scrapes);
    Ok((http::serve("metrics", address, router.merge(more))?, receiver))
}

async fn scrape(State(scrapes): State<mpsc::Sender<Scrape>>) -> Response {
    let text = async {
        let (scrape, page) = oneshot::channel();
        scrapes.send(scrape).await.ok()?;
        let page = page.await.ok()?;
        spawn_blocking(move || page.render()).await.ok()
    };
    match text.await {
        Some(text) => ([(header::CONTENT_TYPE, TEXT_FORMAT)], text).into_response(),
        None => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}
