//! A client of the admin API and the metrics page.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};

/// The admin API at an address.
#[derive(Clone, Copy, Debug)]
pub struct Admin(pub SocketAddr);

impl Admin {
    /// Flushes every memtable.
    pub fn flush(self) -> Result<()> {
        self.request("POST", "/flush").map(drop)
    }

    /// Compacts every table.
    pub fn compact(self) -> Result<()> {
        self.request("POST", "/compact").map(drop)
    }

    /// The current metrics.
    pub fn metrics(self) -> Result<Metrics> {
        self.request("GET", "/metrics").map(Metrics)
    }

    /// The body of the answer to an HTTP request, which must have status 200.
    pub fn request(self, method: &str, path: &str) -> Result<String> {
        let mut socket = TcpStream::connect(self.0).with_context(|| format!("cannot connect to {}", self.0))?;
        socket.set_read_timeout(Some(super::TIMEOUT))?;
        // HTTP/1.0 rules out chunked bodies, and ends the answer by closing the socket.
        let request = format!("{method} {path} HTTP/1.0\r\nHost: {}\r\nContent-Length: 0\r\n\r\n", self.0);
        socket.write_all(request.as_bytes())?;
        let mut answer = String::new();
        socket.read_to_string(&mut answer)?;
        let (head, body) = answer.split_once("\r\n\r\n").context("the answer is not HTTP")?;
        ensure!(head.split(' ').nth(1) == Some("200"), "{method} {path} failed: {answer}");
        Ok(body.to_owned())
    }
}

/// The metrics page at one moment, in Prometheus's text format.
#[derive(Clone, Debug)]
pub struct Metrics(String);

impl Metrics {
    /// The sum of the series that match `selector`: a name, or `name{label="value"}`. Fails if none does.
    pub fn sum(&self, selector: &str) -> Result<f64> {
        let (name, label) = split_series(selector);
        let mut total = None;
        for (series, value) in self.0.lines().filter_map(|line| line.rsplit_once(' ')) {
            let (candidate, labels) = split_series(series);
            if candidate == name && labels.contains(label) {
                *total.get_or_insert(0.0) += value.parse::<f64>()?;
            }
        }
        total.with_context(|| format!("no metric matches {selector}"))
    }
}

fn split_series(series: &str) -> (&str, &str) {
    series.trim_end_matches('}').split_once('{').unwrap_or((series, ""))
}
