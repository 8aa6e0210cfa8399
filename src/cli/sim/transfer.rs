//! `reknit sim transfer`.

use super::{Channel, Common, probability};
use crate::Mode;
use crate::cli::output::{self, wrong_call};
use crate::cli::shared::{cell_size, within};
use crate::io::text::printable;
use crate::link::{Outcome, payload};
use crate::mode::ModeError;
use crate::sim::channel::Conditions;
use crate::sim::transfer::{Path, Scenario, Summary};
use crate::station::config::PskCarriage;
use anyhow::{Context, Result, bail};
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The file to send
    file: PathBuf,
    /// The mode
    #[arg(long, default_value = "psk31")]
    mode: Mode,
    #[command(flatten)]
    channel: Channel,
    /// How far the receiver is off tune
    #[arg(long, default_value_t = 0.0, value_name = "HZ", allow_negative_numbers = true)]
    #[arg(value_parser = within(-1000.0..=1000.0))]
    offset: f64,
    /// How the PSK31 family carries cells [default: bits]
    #[arg(long)]
    carriage: Option<PskCarriage>,
    /// Fix the size of a cell, in place of one that follows the channel. DATAC and the HF modes
    /// set their own, and an AX.25 frame holds at most 248 bytes
    #[arg(long, value_name = "BYTES", value_parser = cell_size())]
    cell: Option<usize>,
    /// Send the file as it is
    #[arg(long)]
    no_compress: bool,
    /// In place of audio, the ERMTP paper's channel: varicode with wrong bytes at this rate (0.01
    /// or 1/100), and bursts of 20 on average at a tenth of it
    #[arg(long, value_name = "RATE", value_parser = rate)]
    #[arg(conflicts_with_all = ["snr", "peak", "turnaround", "fading", "offset"])]
    byte_errors: Option<f64>,
    /// Give up after this much simulated time
    #[arg(long, value_name = "SECONDS", value_parser = within(0.0..=1e9))]
    limit: Option<f64>,
    /// Write the received copy here
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

#[derive(serde::Serialize)]
struct Report {
    delivered: bool,
    seconds: f64,
    bytes: usize,
    bytes_on_air: usize,
    /// Absent for an empty file.
    overhead: Option<f64>,
    identification_bytes: usize,
    sender_bursts: usize,
    sender_air_seconds: f64,
    receiver_bytes_on_air: usize,
}

/// A probability, which may be written as the paper does: `1/300`.
fn rate(text: &str) -> Result<f64, String> {
    match text.strip_prefix("1/") {
        Some(interval) => within(1.0..=1e12)(interval).map(f64::recip),
        None => probability(text),
    }
}

pub(super) fn run(args: Args) -> Result<()> {
    let scenario = scenario(&args)?;
    let bar = output::progress_bar(1);
    let summary = scenario.run(|now, progress| {
        bar.set_length(progress.total);
        bar.set_position(progress.done);
        bar.set_message(format!("{} s on the air, {}", now.as_secs(), progress.stage));
    });
    bar.finish_and_clear();
    let summary = summary.map_err(|error| match error {
        ModeError::Unsuitable(why) => wrong_call(why),
        other => other.into(),
    })?;
    let report = Report::of(&scenario, &summary);
    if let (Some(path), Some(copy)) = (&args.output, &summary.copy) {
        std::fs::write(path, copy).with_context(|| format!("cannot write {}", path.display()))?;
    }
    if args.common.json { output::json(&report) } else { output::line(report.text(&scenario)) }?;
    match summary.outcome {
        _ if report.delivered => Ok(()),
        Some(Outcome::Failed(why)) => bail!("the transfer failed: {why}"),
        _ => bail!("the file did not arrive within {:.0} s", report.seconds),
    }
}

fn scenario(args: &Args) -> Result<Scenario> {
    let path = match (args.byte_errors, args.carriage) {
        (Some(_), Some(PskCarriage::Bits)) => {
            return Err(wrong_call("--byte-errors runs on varicode, not on --carriage bits"));
        }
        (Some(rate), _) => Path::ByteErrors(rate),
        (None, carriage) => Path::Audio {
            conditions: Conditions { offset_hz: args.offset, ..args.channel.conditions() },
            varicode: carriage == Some(PskCarriage::Varicode),
        },
    };
    let name = args.file.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let mut bytes = Vec::new();
    std::fs::File::open(&args.file)
        .and_then(|file| file.take(payload::LARGEST_FILE as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", args.file.display()))?;
    payload::check(&name, bytes.len() as u64)?;
    Ok(Scenario {
        mode: args.mode,
        path,
        name,
        bytes: bytes.into(),
        cell: args.cell,
        compress: !args.no_compress,
        limit: args.limit.map_or(Duration::MAX, Duration::from_secs_f64),
        seed: args.common.seed,
    })
}

impl Report {
    fn of(scenario: &Scenario, summary: &Summary) -> Self {
        let (bytes, [sender, receiver]) = (scenario.bytes.len(), summary.usage);
        let tenths = |time: Duration| (10.0 * time.as_secs_f64()).round() / 10.0;
        Self {
            delivered: summary.copy.as_deref() == Some(&scenario.bytes),
            seconds: tenths(summary.time),
            bytes,
            bytes_on_air: sender.bytes,
            overhead: (bytes > 0).then(|| sender.bytes as f64 / bytes as f64 - 1.0),
            identification_bytes: sender.identification_bytes,
            sender_bursts: sender.bursts,
            sender_air_seconds: tenths(sender.air_time),
            receiver_bytes_on_air: receiver.bytes,
        }
    }

    fn text(&self, scenario: &Scenario) -> String {
        let Self { seconds, bytes, bytes_on_air, sender_bursts, sender_air_seconds, .. } = self;
        let result = if self.delivered {
            let speed = 60.0 * *bytes as f64 / seconds.max(0.1);
            format!("delivered, identical, in {seconds:.1} s ({speed:.0} bytes a minute)")
        } else {
            format!("not delivered after {seconds:.1} s")
        };
        let overhead = self.overhead.map(|share| format!(" (overhead {:+.1}%)", 100.0 * share));
        format!(
            "{}: {bytes} bytes over {}\n\
             result    {result}\n\
             sender    {bytes_on_air} bytes{} in {sender_bursts} bursts, {sender_air_seconds:.1} s keyed\n\
             receiver  {} bytes",
            printable(&scenario.name),
            scenario.mode,
            overhead.unwrap_or_default(),
            self.receiver_bytes_on_air,
        )
    }
}
