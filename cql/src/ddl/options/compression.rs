//! The `compression` option. Terrace compresses in its own way; this is checked so that Cassandra would accept the
//! schema.

use super::sub_options::{Rule, Rules, check, class_of};
use crate::schema::OptionMap;
use crate::types::number::format_floating;
use crate::{Result, misconfigured};

const PACKAGE: &str = "org.apache.cassandra.io.compress.";
const CHUNK_LENGTH: &str = "chunk_length_in_kb";
const RATIO: &str = "min_compress_ratio";

const COMMON: Rules = &[
    (CHUNK_LENGTH, Rule::Custom("a power of 2 up to 1048576", |kb| kb.parse().is_ok_and(is_chunk_length))),
    (
        RATIO,
        Rule::Custom("0, or 1 or more", |ratio| ratio.parse().is_ok_and(|ratio: f64| ratio == 0.0 || ratio >= 1.0)),
    ),
];
const LZ4: Rules = &[
    ("lz4_compressor_type", Rule::Custom("fast or high", |kind| matches!(kind, "fast" | "high"))),
    ("lz4_high_compressor_level", Rule::Integer(1, 17)),
];
const ZSTD: Rules = &[("compression_level", Rule::Integer(-131_072, 22))];

pub(super) fn resolve(written: &OptionMap) -> Result<OptionMap> {
    let mut entries = written.clone();
    let is_enabled = entries.remove("enabled").map_or(!written.is_empty(), |flag| flag.eq_ignore_ascii_case("true"));
    if !is_enabled {
        if !entries.is_empty() {
            return Err(misconfigured!("compression that is not enabled takes no other options"));
        }
        return Ok(OptionMap::from([("enabled".into(), "false".into())]));
    }
    let class = class_of("compression", &mut entries, PACKAGE)?;
    let own = match class.as_str() {
        "LZ4Compressor" => LZ4,
        "ZstdCompressor" => ZSTD,
        "DeflateCompressor" | "NoopCompressor" | "SnappyCompressor" => &[],
        _ => {
            return Err(misconfigured!(
                "the compression class is LZ4Compressor, ZstdCompressor, SnappyCompressor, DeflateCompressor or \
                 NoopCompressor, not '{class}'"
            ));
        }
    };
    check(&class, &entries, &[COMMON, own])?;
    let chunk_length: u32 = entries.get(CHUNK_LENGTH).and_then(|kb| kb.parse().ok()).unwrap_or(16);
    entries.insert(CHUNK_LENGTH.into(), chunk_length.to_string());
    if let Some(ratio) = entries.remove(RATIO).and_then(|ratio| ratio.parse::<f64>().ok()).filter(|&ratio| ratio > 0.0)
    {
        entries.insert(RATIO.into(), format_floating(&ratio.to_be_bytes()));
    }
    entries.insert("class".into(), format!("{PACKAGE}{class}"));
    Ok(entries)
}

fn is_chunk_length(kb: u32) -> bool {
    kb.is_power_of_two() && kb <= 1 << 20
}
