//! `reknit cw listen`.

use super::display::Display;
use super::{PORT, SECRET_VARIABLE, SecretArgs, ToneArgs, entropy};
use crate::cli::output::{note, wrong_call};
use crate::cli::shared::within;
use crate::cw::receiver::{Buffer, Event, KeyingReceiver, LONGEST_BUFFER, Settings};
use crate::cw::sequencer::Sequencer;
use crate::cw::tone::Tone;
use crate::cw::{MILLISECOND, Micros, SECOND};
use crate::io::audio_file::WavWriter;
use crate::io::line::{self, LineSpec};
use crate::io::morse::listen::{Lines, Listening, Notice};
use crate::io::morse::{Clock, resolve};
use anyhow::{Context, Result};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};

/// The rate that multimon-ng expects. Other decoders take any.
const WAV_RATE: u32 = 22_050;
const WAV_AMPLITUDE: f32 = 0.5;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The address to listen on. For other machines, use 0.0.0.0 or [::]
    #[arg(long, default_value = "127.0.0.1:7355", value_name = "ADDR")]
    bind: String,
    /// How long edges wait for jitter and repairs, in ms, or auto to follow the link
    #[arg(long, default_value = "auto", value_name = "MS", value_parser = parse_buffer)]
    jitter_buffer: Buffer,
    /// Key a transmitter: serial:PORT:dtr, serial:PORT:rts, gpio:CHIP:LINE or file:PATH. A minus
    /// sign before the pin inverts it
    #[arg(long, value_name = "LINE")]
    key: Option<LineSpec>,
    /// The transmitter's PTT line, in the same form
    #[arg(long, value_name = "LINE")]
    ptt: Option<LineSpec>,
    /// How long PTT is on before the first mark, in ms. It adds to the delay
    #[arg(long, default_value_t = 30, value_name = "MS", requires = "ptt", value_parser = clap::value_parser!(i64).range(0..=1000))]
    ptt_lead: i64,
    /// How long PTT stays on after the last mark, in ms
    #[arg(long, default_value_t = 500, value_name = "MS", requires = "ptt", value_parser = clap::value_parser!(i64).range(0..=10_000))]
    ptt_tail: i64,
    /// Lift the key when it has been down this long
    #[arg(long, default_value_t = 10.0, value_name = "SECONDS", value_parser = within(0.1..=600.0))]
    max_key_down: f64,
    /// Record the sidetone
    #[arg(long, value_name = "FILE")]
    wav: Option<PathBuf>,
    /// Print edges, text and figures as JSON, one object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    secret: SecretArgs,
    #[command(flatten)]
    tone: ToneArgs,
}

fn parse_buffer(text: &str) -> Result<Buffer, String> {
    if text == "auto" {
        return Ok(Buffer::Adaptive);
    }
    let ms = within(0.0..=(LONGEST_BUFFER / MILLISECOND) as f64)(text)
        .map_err(|why| why + ", or auto")?;
    Ok(Buffer::Fixed((ms * MILLISECOND as f64) as Micros))
}

pub(super) fn run(args: Args) -> Result<()> {
    let (address, secret) = (resolve(&args.bind, PORT)?, args.secret.read()?);
    let specs: Vec<&LineSpec> = args.key.iter().chain(&args.ptt).collect();
    if !specs.is_empty() && secret.is_none() && !address.ip().to_canonical().is_loopback() {
        return Err(wrong_call(format_args!(
            "anyone who can reach {address} could key the transmitter: \
             give a secret with --secret-file or {SECRET_VARIABLE}"
        )));
    }
    if args.wav.as_deref() == Some(Path::new("-")) {
        return Err(wrong_call("--wav needs a file, because the text goes to stdout"));
    }
    // Binding comes first, so that a second listener does not touch the lines of the first.
    let socket = UdpSocket::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    let mut opened = line::open_all(&specs)?.into_iter();
    let [key, ptt] = [&args.key, &args.ptt].map(|spec| spec.as_ref().and_then(|_| opened.next()));

    let lead_ms = if ptt.is_some() { args.ptt_lead } else { 0 };
    let longest_key_down = (args.max_key_down * SECOND as f64) as Micros;
    let settings = Settings { buffer: args.jitter_buffer, longest_key_down, secret };
    let clock = Clock::start();
    let listening = Listening {
        clock,
        receiver: KeyingReceiver::new(settings, entropy()?),
        sequencer: Sequencer::new(lead_ms * MILLISECOND, args.ptt_tail * MILLISECOND),
        lines: Lines { key, ptt },
        sidetone: args.tone.open(clock, false)?,
        socket,
    };
    let mut recording = args.wav.map(|path| Recording::start(path, args.tone.tone)).transpose()?;
    note(format_args!("listening on {}", listening.socket.local_addr()?));

    let mut display = Display::new(args.json, lead_ms);
    let listened = listening.run(|at, notice| {
        display.show(at, &notice)?;
        recording.iter_mut().try_for_each(|recording| recording.follow(at, &notice))
    });
    let recorded = recording.map_or(Ok(()), |recording| recording.finish(clock.now()));
    listened.and(recorded).and(display.finish(clock.now()))
}

/// The sidetone in a file, from the start of the command to its end.
struct Recording {
    path: PathBuf,
    writer: WavWriter,
    tone: Tone,
}

impl Recording {
    fn start(path: PathBuf, hertz: f64) -> Result<Self> {
        let writer = WavWriter::create(&path, WAV_RATE).with_context(|| cannot_record(&path))?;
        Ok(Self { path, writer, tone: Tone::new(WAV_RATE, hertz, WAV_AMPLITUDE) })
    }

    fn follow(&mut self, at: Micros, notice: &Notice) -> Result<()> {
        if let Notice::Event(Event::Key(down)) = notice {
            self.tone.key(at, *down);
        }
        self.writer.write(self.tone.until(at)).with_context(|| cannot_record(&self.path))
    }

    /// Some silence at the end lets a decoder finish the last character.
    fn finish(mut self, now: Micros) -> Result<()> {
        let written = self.writer.write(self.tone.until(now + SECOND / 2));
        written.and_then(|()| self.writer.finish()).with_context(|| cannot_record(&self.path))
    }
}

fn cannot_record(path: &Path) -> String {
    format!("cannot record to {}", path.display())
}
