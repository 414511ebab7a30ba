//! A node's connections, and how busy each is.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::native::ClientInfo;
use crate::node::Node;

/// For how long requests are counted.
pub const MEASURED: Duration = Duration::from_secs(1);

#[derive(Deserialize, Serialize)]
pub struct Connection {
    #[serde(flatten)]
    pub info: ClientInfo,
    pub requests_per_second: u64,
}

pub async fn measure(node: &Node) -> Vec<Connection> {
    let (clients, began) = (&node.service.clients, Instant::now());
    let before: HashMap<_, _> = clients.list().into_iter().map(|client| (client.id, client.requests)).collect();
    tokio::time::sleep(MEASURED).await;
    let with_rate = |info: ClientInfo| {
        let requests = info.requests.saturating_sub(before.get(&info.id).copied().unwrap_or(0));
        Connection { info, requests_per_second: (requests as f64 / began.elapsed().as_secs_f64()).round() as u64 }
    };
    clients.list().into_iter().map(with_rate).collect()
}
