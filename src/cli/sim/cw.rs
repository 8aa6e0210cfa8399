//! `reknit sim cw`.

use super::{Common, probability};
use crate::cli::cw::WPM;
use crate::cli::output;
use crate::cli::shared::within;
use crate::cw::receiver::{Buffer, LONGEST_BUFFER};
use crate::cw::redundancy::Fec;
use crate::cw::{MILLISECOND, Micros, SECOND};
use crate::sim::cw::{self, Scenario};

const LONGEST_MS: f64 = (LONGEST_BUFFER / MILLISECOND) as f64;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The share of datagrams that are lost, in each direction
    #[arg(long, value_name = "P", value_parser = probability)]
    loss: f64,
    /// The mean number of datagrams lost in a row. 1 makes losses independent
    #[arg(long, default_value_t = 1.0, value_name = "PACKETS", value_parser = within(1.0..=1000.0))]
    burst: f64,
    /// Each datagram is delayed by a random time up to this
    #[arg(long, default_value_t = 30.0, value_name = "MS", value_parser = within(0.0..=LONGEST_MS))]
    jitter: f64,
    /// Protection against loss: auto, none, or Reed-Solomon blocks such as rs:10+3
    #[arg(long, default_value = "auto", value_name = "SPEC")]
    fec: Fec,
    /// The listener's buffer
    #[arg(long, visible_alias = "buffer", default_value_t = 150.0, value_name = "MS", value_parser = within(0.0..=LONGEST_MS))]
    jitter_buffer: f64,
    /// How many key edges to send
    #[arg(long, default_value_t = 100_000, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    edges: u32,
    /// The speed of the text, in words a minute
    #[arg(long, default_value_t = 25.0, value_name = "N", value_parser = within(WPM))]
    wpm: f64,
    /// Sign the datagrams with a secret
    #[arg(long)]
    signed: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(serde::Serialize)]
struct Outcome {
    edges: u32,
    /// How many played within 5 ms of their time plus the median delay.
    on_time: usize,
    played: usize,
    repaired: u64,
    delay_ms: f64,
    bytes_per_second: f64,
    packets_per_second: f64,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let micros = |ms: f64| (ms * MILLISECOND as f64) as Micros;
    let run = cw::run(&Scenario {
        edges: args.edges as usize,
        wpm: args.wpm,
        fec: args.fec,
        buffer: Buffer::Fixed(micros(args.jitter_buffer)),
        signed: args.signed,
        loss: args.loss,
        burst: args.burst,
        jitter: micros(args.jitter),
        drift_ppm: 0,
        seed: args.common.seed,
    });
    let (delay, on_time) = run.score(micros(args.jitter_buffer));
    let per_second = |count: u64| count as f64 * SECOND as f64 / run.duration.max(1) as f64;
    let outcome = Outcome {
        edges: args.edges,
        on_time,
        played: run.played.len(),
        repaired: run.stats.edges.repaired,
        delay_ms: delay as f64 / MILLISECOND as f64,
        bytes_per_second: per_second(run.bytes),
        packets_per_second: per_second(run.packets),
    };
    if args.common.json {
        return output::json(&outcome);
    }
    let Outcome { edges, repaired, delay_ms, bytes_per_second, packets_per_second, .. } = outcome;
    let share = 100.0 * on_time as f64 / f64::from(edges);
    output::line(format_args!(
        "{on_time} of {edges} edges on time ({share:.3}%), {repaired} repaired, \
         delay {delay_ms:.0} ms, {bytes_per_second:.0} B/s in {packets_per_second:.0} packets/s"
    ))
}
