//! `reknit sim stream`.

use super::{Channel, Common};
use crate::Mode;
use crate::cli::output;
use crate::sim::stream::Scenario;
use anyhow::{Result, bail};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The mode
    #[arg(long, default_value = "hf2300")]
    mode: Mode,
    /// What a station says in each of its turns
    #[arg(long, default_value_t = 40, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=16 << 20))]
    bytes: u32,
    /// The turns of both stations together. Each speaks once it has all that the other said
    #[arg(long, default_value_t = 10, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    turns: u16,
    #[command(flatten)]
    channel: Channel,
    #[command(flatten)]
    common: Common,
}

#[derive(serde::Serialize)]
struct Report {
    delivered: bool,
    /// From the call until the last byte had arrived.
    seconds: f64,
    /// In both directions together.
    bytes: u64,
    bursts: usize,
}

pub(super) fn run(args: Args) -> Result<()> {
    let Args { mode, bytes, turns, channel, common } = args;
    let conditions = channel.conditions();
    let (size, seed) = (bytes as usize, common.seed);
    let summary = Scenario { mode, conditions, size, turns: turns.into(), seed }.run()?;
    let (delivered, bursts) = (summary.is_intact, summary.bursts);
    let seconds = (10.0 * summary.time.as_secs_f64()).round() / 10.0;
    let bytes = u64::from(bytes) * u64::from(turns);
    if common.json {
        output::json(&Report { delivered, seconds, bytes, bursts })?;
    } else if delivered {
        let speed = 60.0 * bytes as f64 / seconds.max(0.1);
        output::line(format!(
            "{bytes} bytes over {mode}: delivered in {seconds:.1} s and {bursts} bursts ({speed:.0} bytes a minute)"
        ))?;
    }
    if !delivered {
        bail!("the stream ended after {seconds:.0} s: {}", summary.ending);
    }
    Ok(())
}
