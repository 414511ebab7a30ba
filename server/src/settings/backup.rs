//! The settings under `backup`.

use anyhow::{Result, ensure};
use humantime::format_duration;
use terrace_backup::Options;

use super::layers::Layers;
use super::values::{KIB, MIB, duration, lifetime, size, text};

pub fn take(layers: &mut Layers) -> Result<Options> {
    let mut options = Options::default();
    let url = |url: &str| terrace_backup::check_url(url).map(|()| url.to_owned()).map_err(String::from);
    let endpoint = |url: &str| match url.starts_with("http://") || url.starts_with("https://") {
        true if !url.contains('@') => Ok(url.to_owned()),
        _ => Err("an http or https URL, with no credentials in it".into()),
    };
    options.url = layers.take_optional("backup.url", url)?;
    options.s3.endpoint = layers.take_optional("backup.endpoint", endpoint)?;
    options.s3.region = layers.take_optional("backup.region", text)?;
    options.period = layers.take("backup.period", lifetime, "1d")?;
    options.archive_period = layers.take("backup.archive_period", duration, format_duration(options.archive_period))?;
    options.keep = layers.take("backup.keep", lifetime, "7d")?;
    options.rate = layers.take("backup.rate", size(0..=usize::MAX), 0)? as u64;
    ensure!(
        options.rate == 0 || options.rate >= 64 * KIB as u64,
        "backup.rate must be 0, for no limit, or at least 64KiB"
    );
    options.log_size = layers.take("backup.log_size", size(MIB..=usize::MAX), "1GiB")? as u64;
    Ok(options)
}
