//! The policies of `speculative_retry` and `additional_write_policy`, which say when to ask another replica.

use crate::{Result, misconfigured};

/// The policy in the spelling that Cassandra echoes.
pub(super) fn resolve(option: &str, written: &str) -> Result<String> {
    let text = written.to_ascii_lowercase();
    let policy = match text.as_str() {
        "always" => Some("ALWAYS".into()),
        "never" | "none" => Some("NEVER".into()),
        text => percentile(text).or_else(|| delay(text)).or_else(|| hybrid(text)),
    };
    policy.ok_or_else(|| {
        misconfigured!("{option} is like 'ALWAYS', 'NEVER', '99p', '50ms' or 'MIN(99p,50ms)', not '{written}'")
    })
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'))
}

fn percentile(text: &str) -> Option<String> {
    let percent = number(text.strip_suffix("percentile").or(text.strip_suffix('p'))?)?;
    let rounded = format!("{percent:.4}");
    (percent > 0.0 && percent < 100.0).then(|| format!("{}p", rounded.trim_end_matches('0').trim_end_matches('.')))
}

fn delay(text: &str) -> Option<String> {
    Some(format!("{}ms", number(text.strip_suffix("ms")?)? as i32))
}

fn hybrid(text: &str) -> Option<String> {
    let (function, arguments) =
        text.strip_suffix(')')?.split_once('(').filter(|(name, _)| matches!(*name, "min" | "max"))?;
    let (first, second) = arguments.split_once(',').map(|(first, second)| (first.trim_end(), second.trim_start()))?;
    let (percentile, delay) = percentile(first).zip(delay(second)).or_else(|| percentile(second).zip(delay(first)))?;
    Some(format!("{}({percentile},{delay})", function.to_ascii_uppercase()))
}
