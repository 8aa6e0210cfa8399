//! `reknit cw`: Morse keying over a network.

mod display;
mod listen;
mod send;

use super::output::{self, wrong_call};
use super::shared::within;
use crate::cw::wire::Secret;
use crate::io::morse::Clock;
use crate::io::morse::sidetone::Sidetone;
use anyhow::{Context, Result, anyhow};
use std::io::Read;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

const PORT: u16 = 7355;
const SECRET_VARIABLE: &str = "REKNIT_CW_SECRET";
/// One captured datagram lets anyone test guesses offline, so a short secret protects nothing.
const SECRET_BYTES: RangeInclusive<usize> = 16..=1024;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    role: Role,
}

#[derive(clap::Subcommand)]
enum Role {
    /// Key a distant listener from text, a straight key or paddles
    Send(send::Args),
    /// Play, decode and record a distant sender's keying, or key a transmitter with it
    Listen(listen::Args),
}

pub(super) fn run(args: Args) -> Result<()> {
    match args.role {
        Role::Send(args) => send::run(args),
        Role::Listen(args) => listen::run(args),
    }
}

/// The speeds that can be keyed, in words a minute.
pub(super) const WPM: RangeInclusive<f64> = 3.0..=100.0;

fn entropy<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("cannot get random bytes: {error}"))?;
    Ok(bytes)
}

#[derive(clap::Args)]
struct SecretArgs {
    /// A file with the shared secret, of at least 16 bytes [default: the value of REKNIT_CW_SECRET]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

impl SecretArgs {
    fn read(&self) -> Result<Option<Secret>> {
        let (bytes, source) = match (&self.secret_file, std::env::var_os(SECRET_VARIABLE)) {
            (Some(path), _) => {
                let (mut bytes, limit) = (Vec::new(), 2 * *SECRET_BYTES.end() as u64);
                std::fs::File::open(path)
                    .and_then(|file| file.take(limit).read_to_end(&mut bytes))
                    .with_context(|| format!("cannot read the secret in {}", path.display()))?;
                (bytes, path.display().to_string())
            }
            (None, Some(value)) => (value.into_encoded_bytes(), SECRET_VARIABLE.into()),
            (None, None) => return Ok(None),
        };
        if !SECRET_BYTES.contains(&bytes.trim_ascii().len()) {
            let (least, most) = SECRET_BYTES.into_inner();
            return Err(wrong_call(format_args!(
                "the secret in {source} must have {least} to {most} bytes"
            )));
        }
        Ok(Some(Secret::new(bytes.trim_ascii())))
    }
}

#[derive(clap::Args)]
struct ToneArgs {
    /// Play no sidetone
    #[arg(long)]
    no_audio: bool,
    /// The sound card for the sidetone, as `reknit devices` lists it
    #[arg(long, value_name = "DEVICE", conflicts_with = "no_audio")]
    audio: Option<String>,
    /// The sound card's block, in ms. Less brings the sidetone sooner, and more cures gaps in it
    /// [default: 10 for a key or paddles, and otherwise 40]
    #[arg(long, value_name = "MS", conflicts_with = "no_audio", value_parser = within(1.0..=100.0))]
    audio_block: Option<f64>,
    /// The sidetone's pitch
    #[arg(long, default_value_t = 700.0, value_name = "HZ", value_parser = within(200.0..=3000.0))]
    tone: f64,
    /// The sidetone's level on the sound card, from 0 to 1
    #[arg(long, default_value_t = 0.3, value_name = "LEVEL", value_parser = within(0.0..=1.0))]
    volume: f64,
}

impl ToneArgs {
    /// Keying goes on without a sound card, unless one was asked for by name.
    fn open(&self, clock: Clock, is_by_hand: bool) -> Result<Option<Sidetone>> {
        if self.no_audio {
            return Ok(None);
        }
        // A hand needs its tone at once. Elsewhere a delay goes unnoticed, and a gap does not.
        let block_ms = self.audio_block.unwrap_or(if is_by_hand { 10.0 } else { 40.0 });
        let period = Duration::from_secs_f64(block_ms / 1000.0);
        match Sidetone::open(self.audio.as_deref(), period, clock, self.tone, self.volume as f32) {
            Err(error) if self.audio.is_none() => {
                output::note(format_args!("there is no sidetone: {error:#}"));
                Ok(None)
            }
            opened => opened.map(Some),
        }
    }
}
