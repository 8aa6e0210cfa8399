//! `reknit cw send`.

use super::{PORT, SecretArgs, ToneArgs, WPM, entropy};
use crate::cli::output::{note, wrong_call};
use crate::cli::shared::within;
use crate::cw::paddles::{Contact, Iambic, Paddles};
use crate::cw::redundancy::Fec;
use crate::cw::sender::{KeyingSender, Link, Sender};
use crate::cw::sm0onr;
use crate::cw::text::{Speed, TextKeyer};
use crate::cw::wire::Holder;
use crate::dsp::Rng;
use crate::io::line::InputPin;
use crate::io::morse::keys::KeySource;
use crate::io::morse::send::{Notice, Sending, Source};
use crate::io::morse::typing::Typing;
use crate::io::morse::{Clock, resolve};
use anyhow::{Result, bail};
use std::io::Write;

const TIMESTAMPED_PORT: u16 = 7357;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").args(["text", "key", "paddles", "midi"]))]
pub(super) struct Args {
    /// The text, with prosigns as <AR>. Without text or a key, or with -, stdin is keyed as it comes
    text: Vec<String>,
    /// The listener: a host or an address, and a port if it is not 7355
    #[arg(long, value_name = "ADDR")]
    to: String,
    /// The speed of text and paddles, in words a minute
    #[arg(long, default_value_t = 20.0, value_name = "N", value_parser = within(WPM))]
    wpm: f64,
    /// Stretch the gaps between characters, to give this lower overall speed
    #[arg(long, value_name = "N", value_parser = within(WPM))]
    farnsworth: Option<f64>,
    /// Read a straight key on this serial port
    #[arg(long, value_name = "PORT")]
    key: Option<String>,
    /// Read iambic paddles on this serial port
    #[arg(long, value_name = "PORT")]
    paddles: Option<String>,
    /// Read the MIDI input whose name contains this: note 0 is a straight key, 1 dit and 2 dah
    #[arg(long, value_name = "NAME")]
    midi: Option<String>,
    /// The serial pin of the straight key or the dit paddle
    #[arg(long, default_value = "cts", value_name = "PIN", visible_alias = "key-pin")]
    dit_pin: InputPin,
    /// The serial pin of the dah paddle
    #[arg(long, default_value = "dsr", value_name = "PIN")]
    dah_pin: InputPin,
    /// Exchange the dit and dah paddles
    #[arg(long)]
    swap_paddles: bool,
    /// What follows when a squeeze of both paddles is let go
    #[arg(long, default_value = "b", value_name = "MODE", ignore_case = true)]
    iambic: Iambic,
    /// Protection against loss: auto, none, or Reed-Solomon blocks such as rs:10+3 [default: auto]
    #[arg(long, value_name = "SPEC")]
    fec: Option<Fec>,
    /// The format of the datagrams
    #[arg(long, default_value = "reknit")]
    format: Format,
    /// Drop this share of the datagrams on purpose, to try out a link
    #[arg(long, default_value_t = 0.0, value_name = "P", value_parser = within(0.0..=1.0))]
    simulate_loss: f64,
    #[command(flatten)]
    secret: SecretArgs,
    #[command(flatten)]
    tone: ToneArgs,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    /// With redundancy, reports and a secret
    Reknit,
    /// SM0ONR's standard format
    Standard,
    /// SM0ONR's timestamped format, whose default port is 7357
    Timestamped,
}

pub(super) fn run(args: Args) -> Result<()> {
    let sender = args.sender()?;
    let to = resolve(
        &args.to,
        if args.format == Format::Timestamped { TIMESTAMPED_PORT } else { PORT },
    )?;
    let source = args.source()?;
    let clock = Clock::start();
    let sidetone = args.tone.open(clock, matches!(source, Source::Key { .. }))?;
    let simulated_loss = (args.simulate_loss, Rng::new(u64::from_le_bytes(entropy()?)));
    let mut console = Console::default();
    let sending = Sending { clock, to, sender, sidetone, simulated_loss };
    let link = sending.run(source, &mut |notice| console.tell(notice));
    console.end_line();
    match link? {
        Link::NeverAnswered => bail!("no answer from {to}, so the keying may not have arrived"),
        Link::Lost => bail!("{to} has stopped answering, so the keying may not have arrived"),
        Link::Up { missed_edges: missed @ 1.., .. } => {
            note(format_args!("the listener reports {missed} late or lost edges"));
        }
        Link::Up { .. } | Link::OneWay => {}
    }
    Ok(())
}

impl Args {
    fn sender(&self) -> Result<Box<dyn KeyingSender>> {
        let secret = self.secret.read()?;
        if self.format == Format::Reknit {
            let session = u32::from_le_bytes(entropy()?);
            return Ok(Box::new(Sender::new(self.fec.unwrap_or(Fec::Auto), session, secret)));
        }
        if self.secret.secret_file.is_some() || self.fec.is_some_and(|fec| fec != Fec::None) {
            return Err(wrong_call("SM0ONR's formats have no room for a secret or for --fec"));
        }
        Ok(Box::new(sm0onr::Sender::new(self.format == Format::Timestamped)))
    }

    fn source(&self) -> Result<Source> {
        if self.farnsworth.is_some_and(|overall| overall > self.wpm) {
            return Err(wrong_call("--farnsworth is the overall speed, and cannot be above --wpm"));
        }
        let speed = Speed::new(self.wpm, self.farnsworth.unwrap_or(self.wpm));
        let device = if let Some(port) = self.key.clone() {
            KeySource::Serial { port, wiring: vec![(self.dit_pin, Contact::Straight)] }
        } else if let Some(port) = self.paddles.clone() {
            if self.dit_pin == self.dah_pin {
                return Err(wrong_call("--dit-pin and --dah-pin must differ"));
            }
            let wiring = vec![(self.dit_pin, Contact::Dit), (self.dah_pin, Contact::Dah)];
            KeySource::Serial { port, wiring }
        } else if let Some(name) = self.midi.clone() {
            KeySource::Midi(name)
        } else {
            let is_stdin = self.text.is_empty() || self.text == ["-"];
            let typing =
                if is_stdin { Typing::of_stdin() } else { Typing::of_text(self.text.join(" ")) }?;
            if typing.is_live() {
                note("Type to send. Ctrl-D ends after the last character, and Ctrl-C at once.");
            }
            return Ok(Source::Text(typing, TextKeyer::new(speed)));
        };
        let paddles = Paddles::new(self.iambic, speed.dit);
        Ok(Source::Key { device, paddles, swapped: self.swap_paddles })
    }
}

/// Echoes typing on stderr, and tells of the link between its lines.
#[derive(Default)]
struct Console {
    is_mid_line: bool,
    trouble: Option<&'static str>,
}

impl Console {
    fn tell(&mut self, notice: Notice) {
        match notice {
            Notice::Typed(character) => self.echo(&character.to_string()),
            Notice::Erased => self.echo("\x08 \x08"),
            Notice::NoCode(character) => {
                self.end_line();
                let number = u32::from(character);
                note(format_args!(
                    "'{character}' (U+{number:04X}) has no Morse code, and is left out"
                ));
            }
            Notice::Link(link) => {
                let trouble = match link {
                    Link::NeverAnswered => {
                        Some("no answer yet: check the address, and that both ends have one secret")
                    }
                    Link::Lost => Some("the listener has stopped answering"),
                    Link::Up { holder: Holder::Another, .. } => {
                        Some("another sender holds the key")
                    }
                    Link::Up { .. } | Link::OneWay => None,
                };
                if std::mem::replace(&mut self.trouble, trouble) != trouble {
                    self.end_line();
                    note(trouble.unwrap_or("the listener is ready"));
                }
            }
        }
    }

    fn echo(&mut self, text: &str) {
        self.is_mid_line = text != "\n";
        let _ = std::io::stderr().write_all(text.as_bytes());
    }

    fn end_line(&mut self) {
        if self.is_mid_line {
            self.echo("\n");
        }
    }
}
