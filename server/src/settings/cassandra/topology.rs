//! Whether the node is one of a cluster, and how the nodes reach each other.
//!
//! Every `cassandra.yaml` has seeds. It asks for a cluster if one of them is another node, and Terrace needs a secret
//! for that. A node that is its own only seed stays standalone unless it is given the secret.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

use super::translation::{Entry, Translation};

const PROVIDER: &str = "seed_provider";
const SEEDS: &str = "seed_provider.parameters.seeds";

/// `HOST:PORT`, with the brackets that an IPv6 address needs.
pub fn socket(host: &str, port: &str) -> String {
    if host.parse::<Ipv6Addr>().is_ok() { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub fn resolve(address: &str) -> Vec<SocketAddr> {
    address.to_socket_addrs().into_iter().flatten().collect()
}

pub fn apply(translation: &mut Translation) {
    let port = translation.get("storage_port").map_or("7000".into(), |port| port.value);
    let [own, broadcast] =
        ["listen_address", "broadcast_address"].map(|key| Some(socket(&translation.get(key)?.value, &port)));
    let seeds = seeds(translation, &port);
    let has_others = !seeds.iter().all(|seed| is_this_node(seed, own.as_deref(), broadcast.as_deref(), &port));
    let is_cluster = ["cluster.secret", "cluster.listen"].iter().any(|key| translation.given(key).is_some());
    let has_own_seeds = translation.given("cluster.seeds").is_some();

    if let Some(class) =
        translation.class(PROVIDER).filter(|class| class.value != "SimpleSeedProvider" && !has_own_seeds)
    {
        translation
            .stop(PROVIDER, format!("is {:?}, and Terrace takes only a list of seeds; set cluster.seeds", class.value));
    } else if has_others && !is_cluster {
        let reason = "names other nodes. To form a cluster, give every node, the seeds too, the same cluster.secret";
        translation.stop(PROVIDER, format!("{reason}; ignoring this key makes a standalone node"));
    }
    encryption(translation, is_cluster);
    if !is_cluster {
        return;
    }
    if has_others && !has_own_seeds {
        translation
            .notes
            .push(format!("a new cluster is founded by the seed {}, and the other nodes wait for it", seeds[0]));
        translation.set("cluster.seeds", seeds.join(", "), SEEDS);
        translation.mark_used("seed_provider.class_name");
        translation.mark_used("storage_port");
    }
    // Without an address of its own, the check of the settings under `cluster` asks for cluster.listen.
    if let Some(own) = own.filter(|_| translation.given("cluster.listen").is_none()) {
        let other = broadcast.filter(|other| own != *other && !overlap(&own, other));
        other.into_iter().for_each(|other| translation.set("cluster.announce", other, "broadcast_address"));
        translation.set("cluster.listen", own, "listen_address");
        translation.mark_used("storage_port");
    }
    if let Some(Entry { key, value }) =
        translation.get("broadcast_rpc_address").filter(|_| translation.given("listen").is_none())
    {
        let port = translation.get("native_transport_port").map_or("9042".into(), |port| port.value);
        translation.set("cluster.client_address", socket(&value, &port), &key);
    }
}

/// The seeds, with ports and sorted. Cassandra ignores their order, but in Terrace all nodes must agree on the first.
fn seeds(translation: &Translation, port: &str) -> Vec<String> {
    let with_port = |seed: &str| {
        let has_port = seed.contains(':') && !seed.ends_with(']') && seed.parse::<Ipv6Addr>().is_err();
        if has_port { seed.to_owned() } else { socket(seed, port) }
    };
    let listed =
        translation.list(SEEDS).iter().flat_map(|list| list.split(',')).map(str::trim).filter(|seed| !seed.is_empty());
    let mut seeds: Vec<_> = listed.map(with_port).collect();
    seeds.sort_by_key(|seed| seed.parse::<SocketAddr>().map_err(|_| seed.to_lowercase()));
    seeds.dedup();
    seeds
}

fn overlap(one: &str, other: &str) -> bool {
    let others = resolve(other);
    resolve(one).iter().any(|address| others.contains(address))
}

fn is_this_node(seed: &str, own: Option<&str>, broadcast: Option<&str>, port: &str) -> bool {
    if [own, broadcast].contains(&Some(seed)) {
        return true;
    }
    let (own, broadcast) = (own.map_or(Vec::new(), resolve), broadcast.map_or(Vec::new(), resolve));
    let is_on_loopback = own.iter().any(|own| own.ip().is_loopback());
    let is_anywhere = own.iter().all(|own| own.ip().is_unspecified());
    resolve(seed).into_iter().any(|seed| {
        // A stock file's seed, 127.0.0.1, does not count as another node if this one listens beyond loopback.
        let is_stock = seed.ip() == IpAddr::from(Ipv4Addr::LOCALHOST) && !is_on_loopback;
        let is_local = || is_anywhere && !seed.ip().is_loopback() && UdpSocket::bind((seed.ip(), 0)).is_ok();
        own.contains(&seed) || broadcast.contains(&seed) || is_stock || (seed.port().to_string() == port && is_local())
    })
}

/// Links are encrypted everywhere or nowhere, so `dc` and `rack` count as `all`.
fn encryption(translation: &mut Translation, has_links: bool) {
    for section in ["server_encryption_options", "encryption_options"] {
        let Some(Entry { key, value }) = translation.get(&format!("{section}.internode_encryption")) else { continue };
        match value.to_lowercase().as_str() {
            "none" => {}
            "all" | "dc" | "rack" if has_links => translation.set("cluster.tls", "true", &key),
            "all" | "dc" | "rack" => {
                translation.stop(
                    &key,
                    "is on, but this node is standalone and has no links; set cluster.secret for a cluster",
                );
            }
            _ => translation.stop(&key, format!("is {value:?}; it must be none, all, dc or rack")),
        }
    }
}
