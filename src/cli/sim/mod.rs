//! `reknit sim`: experiments that run the real protocols over simulated channels.

mod ackack;
mod broadcast;
mod cw;
mod stream;
mod transfer;

use super::shared::within;
use crate::sim::channel::{Conditions, Fading};
use std::time::Duration;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    experiment: Experiment,
}

#[derive(clap::Subcommand)]
enum Experiment {
    /// Send a file between two simulated stations
    Transfer(transfer::Args),
    /// Hold a stream between two simulated stations
    Stream(stream::Args),
    /// Broadcast a file to many simulated stations
    Broadcast(broadcast::Args),
    /// Count the repeats that acknowledged messages need
    Ackack(ackack::Args),
    /// Key Morse across a lossy simulated network
    Cw(cw::Args),
}

/// The options of every experiment.
#[derive(clap::Args)]
struct Common {
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

/// The radio channel between two stations.
#[derive(clap::Args)]
struct Channel {
    /// Mean keyed power over the noise in 3 kHz
    #[arg(long, default_value_t = 20.0, value_name = "DB", allow_negative_numbers = true)]
    #[arg(value_parser = within(-100.0..=200.0))]
    snr: f64,
    /// Take --snr for the transmitter's peak power
    #[arg(long)]
    peak: bool,
    /// What sound cards and radios add to each change of direction
    #[arg(long, default_value_t = 0, value_name = "MS")]
    #[arg(value_parser = clap::value_parser!(u64).range(..=10_000))]
    turnaround: u64,
    /// Short-wave fading: good, moderate or poor
    #[arg(long)]
    fading: Option<Fading>,
}

impl Channel {
    fn conditions(&self) -> Conditions {
        let Self { snr, peak, turnaround, fading } = *self;
        let turnaround = Duration::from_millis(turnaround);
        Conditions { peak, turnaround, fading, ..Conditions::at(snr) }
    }
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    match args.experiment {
        Experiment::Transfer(args) => transfer::run(args),
        Experiment::Stream(args) => stream::run(args),
        Experiment::Broadcast(args) => broadcast::run(args),
        Experiment::Ackack(args) => ackack::run(args),
        Experiment::Cw(args) => cw::run(args),
    }
}

/// Parses a probability.
fn probability(text: &str) -> Result<f64, String> {
    within(0.0..=1.0)(text)
}
