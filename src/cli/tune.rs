//! `reknit tune`.

use super::output;
use super::shared::Configuration;
use crate::dsp::Oscillator;
use crate::io::line::safety;
use crate::modem::TRANSMIT_PEAK;
use crate::station::launch;
use crate::station::radio::{Playback, Stage};
use anyhow::{Context, Result, bail, ensure};
use std::sync::Arc;
use std::time::Duration;

const RATE: u32 = 48_000;
const USUAL_TONE_HZ: f64 = 1500.0;
/// The tone fades in and out over this many samples, which keeps it from clicking.
const RAMP: u32 = RATE / 200;

#[derive(clap::Args)]
pub(super) struct Args {
    /// How long the tone lasts. Its pitch is --tx-freq or --freq, or else 1500 Hz
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=60))]
    seconds: u32,
    /// The radio port to send it on
    #[arg(long, value_name = "N", default_value_t = 0)]
    port: usize,
    #[command(flatten)]
    configuration: Configuration,
}

pub(super) fn run(args: Args) -> Result<()> {
    safety::watch()?;
    let options = args.configuration.options()?.each_port().into_iter().nth(args.port);
    let options = options.with_context(|| format!("this station has no port {}", args.port))?;
    let hertz = options.tx_freq.or(options.freq).unwrap_or(USUAL_TONE_HZ);
    ensure!(hertz < 0.4 * f64::from(RATE), "a tone of {hertz} Hz is too high");
    ensure!(
        options.silent != Some(true),
        "this station is silent: give --silent=false to send the tone"
    );
    let store = args.configuration.folder.open()?;
    ensure!(
        !store.station_is_running()?,
        "the station is running and has the radio: stop it first, or send the tone from Settings on its page"
    );
    let _lock = store.lock_for_station()?;
    let keying = Arc::new(launch::keying(&options, Duration::from_secs(args.seconds.into()))?);
    let choice = launch::output_choice(&options).context("this station has no audio output")?;
    let playback = Playback::open(&choice, RATE)?;
    output::note(format_args!(
        "Sending {hertz} Hz for {} s. Set the level so that ALC or deviation is just below its limit.",
        args.seconds
    ));
    let (mut oscillator, count) = (Oscillator::new(RATE.into(), hertz), args.seconds * RATE);
    let envelope = |index: u32| index.min(count - index).min(RAMP) as f32 / RAMP as f32;
    let tone: Vec<f32> =
        (0..count).map(|index| TRANSMIT_PEAK * envelope(index) * oscillator.step().im).collect();
    let mut transmission = playback.transmit(&keying)?;
    transmission.write(&tone);
    transmission.complete();
    loop {
        transmission.wait(Duration::from_millis(10));
        match transmission.next_stage() {
            _ if safety::shutdown_requested() => return Ok(()),
            Some(Stage::Over(played)) => break played.context("the tone did not go out whole")?,
            _ => {}
        }
    }
    keying.ptt.fault().map_or(Ok(()), |fault| bail!("{fault}"))
}
