//! The settings under `cluster` and `hints`. An incomplete setup is an error, so that nobody takes a standalone node
//! for a cluster.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use terrace_cluster::{HintOptions, HintRecipients, Options, Tier, Tuning};
use terrace_cql::NodeInfo;
use uuid::Uuid;

use super::layers::Layers;
use super::values::{Bytes, KIB, MIB, address, count, duration, duration_or_none, flag, one_of, percent, size, text};

/// Takes `cluster.tier`. It is read first, since some of the storage engine's defaults depend on it.
pub fn tier(layers: &mut Layers) -> Result<Tier> {
    layers.take("cluster.tier", one_of([Tier::Hdd, Tier::Ssd].map(|tier| (tier.name(), tier))), "hdd")
}

/// Takes the settings of a cluster that have defaults of its own.
pub fn tuning(layers: &mut Layers, scrub_period: Option<Duration>) -> Result<Tuning> {
    let (mut tuning, one_address) = (Tuning::default(), |text: &str| match &seeds(text).unwrap_or_default()[..] {
        [address] => Ok(address.clone()),
        _ => Err("a host and a port".into()),
    });
    let rate = layers.take("cluster.transfer_rate", size(0..=usize::MAX), 0)?;
    ensure!(rate == 0 || rate >= 64 * KIB, "cluster.transfer_rate must be 0, for no limit, or at least 64KiB");
    let (slice_size, sleep_after) = (Bytes(tuning.slice_size as usize), humantime::format_duration(tuning.sleep_after));
    tuning.announce = layers.take_optional("cluster.announce", one_address)?;
    tuning.slice_size = layers.take("cluster.slice_size", size(64 * KIB..=usize::MAX), slice_size)? as u64;
    tuning.transfer_rate = (rate > 0).then_some(rate as u64);
    tuning.sleep_after = layers.take("cluster.sleep_after", duration, sleep_after)?;
    tuning.scrub_period = scrub_period;
    let level = layers.take_optional("cluster.feature_level", count(1..=tuning.feature_level.into()))?;
    tuning.feature_level = level.map_or(tuning.feature_level, |level| level as u8);
    Ok(tuning)
}

/// Takes the other settings of a cluster. Returns `None` for a standalone node.
pub fn take(
    layers: &mut Layers,
    (tier, tuning): (Tier, &Tuning),
    node: &NodeInfo,
    storage: &terrace_storage::Options,
) -> Result<Option<Options>> {
    let listen = layers.take_optional("cluster.listen", address)?;
    let client_address = layers.take_optional("cluster.client_address", address)?;
    let seeds = layers.take_optional("cluster.seeds", seeds)?.unwrap_or_default();
    let secret = layers.take_secret("cluster.secret", text)?;
    let tls = layers.take("cluster.tls", flag, false)?;
    let capacity = layers.take_optional("cluster.capacity", size(MIB..=usize::MAX))?.map(|bytes| bytes as u64);
    let capacity = capacity.or((tier == Tier::Ssd).then_some(storage.ssd_cache_size));
    let hints = hints(layers)?;
    let slices = layers.take("cluster.slices", count(1..=1024), 16)? as u16;
    let replace =
        layers.take_optional("cluster.replace", |text| Uuid::try_parse(text).map_err(|_| "a host id".into()))?;
    let log_size = layers.take("cluster.log_size", size(MIB..=usize::MAX), "1GiB")? as u64;
    let request_timeout = layers.take("cluster.request_timeout", duration, "5s")?;
    let Some(listen) = listen else {
        // The rest only tune a cluster, and `terrace config` prints them for any node.
        let asked = [
            ("cluster.seeds", !seeds.is_empty()),
            ("cluster.secret", secret.is_some()),
            ("cluster.client_address", client_address.is_some()),
            ("cluster.announce", tuning.announce.is_some()),
            ("cluster.replace", replace.is_some()),
            ("cluster.tls", tls),
            ("cluster.tier", tier == Tier::Ssd),
        ];
        match asked.into_iter().find(|&(_, is_given)| is_given) {
            Some((key, _)) => bail!("{key} does nothing on a standalone node; set cluster.listen too"),
            None => return Ok(None),
        }
    };
    ensure!(
        !listen.ip().is_unspecified() || tuning.announce.is_some(),
        "cluster.listen is {}, at which other nodes cannot reach this one; set cluster.announce too",
        listen.ip()
    );
    let secret = secret.context("cluster.listen needs cluster.secret, which must be the same on all nodes")?;
    let (node, max_mutation_size) = (node.clone(), storage.max_mutation_size);
    Ok(Some(Options {
        listen,
        client_address,
        seeds,
        secret,
        tls,
        tier,
        capacity,
        hints,
        slices,
        replace,
        log_size,
        request_timeout,
        max_mutation_size,
        node,
    }))
}

fn hints(layers: &mut Layers) -> Result<HintOptions> {
    let recipients = [
        ("all", HintRecipients::All),
        ("one", HintRecipients::One),
        ("rack", HintRecipients::Rack),
        ("none", HintRecipients::None),
    ];
    Ok(HintOptions {
        to: layers.take("hints.to", one_of(recipients), "all")?,
        period: layers.take("hints.period", duration, "90ms")?,
        entries: layers.take("hints.entries", count(1..=100_000), 10_000)?,
        share: layers.take("hints.share", percent, "100%")?,
        warm_up: layers.take("hints.warm_up", duration_or_none, "2m")?.unwrap_or_default(),
    })
}

/// Parses a list of seeds. Their names are resolved later, since they may not exist before their nodes do.
fn seeds(list: &str) -> Result<Vec<String>, String> {
    let seeds: Vec<_> = list.split(',').map(str::trim).filter(|seed| !seed.is_empty()).map(str::to_owned).collect();
    let has_port = |seed: &String| {
        seed.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
    };
    seeds.iter().all(has_port).then_some(seeds).ok_or_else(|| "addresses with ports, separated by commas".into())
}
