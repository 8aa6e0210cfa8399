//! `reknit connect`.

use super::output;
use super::shared::{DataFolder, no_station};
use crate::Callsign;
use crate::frame::ax25::{Address, LONGEST_PATH};
use crate::io::text::Teletype;
use crate::link::session::{Ending, Options, SessionKind};
use crate::station::Status;
use crate::station::session::socket;
use crate::station::session::wire::{Message, Request};
use anyhow::{Context, Result, anyhow, bail, ensure};
use socket2::Socket;
use std::io::{IsTerminal, Read};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread;
use std::time::Duration;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The station to call
    #[arg(value_name = "CALL", value_parser = Callsign::parse_session)]
    to: Callsign,
    /// Use connected-mode AX.25, as BBSs, nodes and Winlink packet gateways do
    #[arg(long, conflicts_with_all = ["narrow", "stay"])]
    ax25: bool,
    /// Digipeaters to go through
    #[arg(long, value_name = "CALL,...", value_delimiter = ',', requires = "ax25")]
    via: Vec<Callsign>,
    /// The call sign to call from [default: the station's]
    #[arg(long, value_name = "CALL", value_parser = Callsign::parse_session)]
    from: Option<Callsign>,
    /// The station's radio port, counted from 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    port: usize,
    #[command(flatten)]
    terminal: Terminal,
    #[command(flatten)]
    folder: DataFolder,
}

/// How a session is joined to stdin and stdout.
#[derive(clap::Args)]
pub(super) struct Terminal {
    /// End lines with CR on the air, and show control characters as text [default: on a terminal]
    #[arg(long)]
    text: bool,
    /// Pass bytes unchanged, on a terminal too
    #[arg(long, conflicts_with = "text")]
    binary: bool,
    /// After the end of the input, disconnect once the other station has been quiet for this long
    /// [default: 0 on a terminal; otherwise 15 for `connect`, and `listen` leaves it to the caller]
    #[arg(long, value_name = "SECONDS")]
    linger: Option<u32>,
    /// Keep to 500 Hz on an hf2300 station
    #[arg(long)]
    narrow: bool,
    /// Stay connected however long nothing is sent. The other station has a limit of its own
    #[arg(long)]
    stay: bool,
}

/// Enough for a BBS to begin its answer on a busy channel.
const LINGER: Duration = Duration::from_secs(15);

pub(super) fn run(args: Args) -> Result<()> {
    if args.via.len() > LONGEST_PATH {
        return Err(output::wrong_call(format!("a path has at most {LONGEST_PATH} digipeaters")));
    }
    let kind = if args.ax25 { SessionKind::Ax25 } else { SessionKind::Stream };
    let name = |call: &Callsign| session_call(kind, call);
    let request = Request::Open {
        kind,
        port: args.port,
        from: args.from.as_ref().map(name).transpose()?,
        to: name(&args.to)?,
        via: args.via.iter().map(name).collect::<Result<_>>()?,
        options: args.terminal.options(),
    };
    converse(&args.folder, request, &args.terminal)
}

/// A call sign as text, if this kind of session can carry it.
pub(super) fn session_call(kind: SessionKind, call: &Callsign) -> Result<String> {
    let text = call.to_string();
    if kind == SessionKind::Ax25 {
        text.parse::<Address>().map_err(output::wrong_call)?;
    }
    Ok(text)
}

/// What the two reading threads tell the main one.
enum Input {
    Station(Result<Option<Message>>),
    /// This many more bytes of stdin are on their way to the station.
    Typed(usize),
    EndOfStdin(std::io::Result<()>),
}

/// Holds a session through the folder's station, on stdin and stdout.
pub(super) fn converse(folder: &DataFolder, request: Request, terminal: &Terminal) -> Result<()> {
    let store = folder.open()?;
    let status = Status::of_running(&store)?.with_context(|| no_station(&store))?;
    drop(store);
    let usual_linger = match &request {
        Request::Open { to, .. } => {
            output::note(format_args!("calling {to}"));
            LINGER
        }
        Request::Listen { .. } => {
            output::note("waiting for a call");
            // Silence can be lifted while we wait, so this is no error.
            if let Err(why) = status.check_any_transmits() {
                output::note(format_args!("no call can be answered while {why}"));
            }
            Duration::MAX
        }
    };
    let (mut reader, socket) = socket::request(&folder.path()?, request).map_err(|error| {
        let kind = error.downcast_ref::<std::io::Error>().map(std::io::Error::kind);
        error.context(match kind {
            Some(std::io::ErrorKind::PermissionDenied) => {
                "only the user that the station runs as may do this"
            }
            _ => "cannot reach the station, whose log may say why",
        })
    })?;
    let (sender, inputs) = sync_channel(16);
    let from_station = sender.clone();
    thread::spawn(
        move || while from_station.send(Input::Station(Message::read(&mut reader))).is_ok() {},
    );
    terminal.follow(socket, usual_linger, &sender, &inputs)
}

impl Terminal {
    pub(super) fn options(&self) -> Options {
        Options { narrow: self.narrow, stays_when_idle: self.stay }
    }

    fn is_text(&self, stream: &impl IsTerminal) -> bool {
        self.text || (!self.binary && stream.is_terminal())
    }

    fn follow(
        &self,
        mut socket: Socket,
        usual_linger: Duration,
        sender: &SyncSender<Input>,
        inputs: &Receiver<Input>,
    ) -> Result<()> {
        let mut teletype = self.is_text(&std::io::stdout()).then(Teletype::default);
        let usual = if std::io::stdin().is_terminal() { Duration::ZERO } else { usual_linger };
        let linger = self.linger.map_or(usual, |seconds| Duration::from_secs(seconds.into()));
        let (mut typed, mut acknowledged, mut wants_close) = (0, 0, false);
        let mut is_receiving = false;
        loop {
            let is_quiet = acknowledged == typed && !is_receiving;
            let wait = if wants_close && is_quiet { linger } else { Duration::MAX };
            match inputs.recv_timeout(wait) {
                Err(RecvTimeoutError::Timeout) => {
                    wants_close = false;
                    // If the station has gone, the reader says so.
                    drop(Message::Close.write(&mut socket));
                }
                Ok(Input::Typed(count)) => typed += count as u64,
                Ok(Input::EndOfStdin(result)) => {
                    result.context("cannot read the input")?;
                    wants_close = true;
                }
                Ok(Input::Station(Ok(Some(Message::Connected { remote })))) => {
                    output::note(format_args!("connected to {remote}"));
                    let (socket, sender) = (socket.try_clone()?, sender.clone());
                    let is_text = self.is_text(&std::io::stdin());
                    thread::spawn(move || {
                        sender.send(Input::EndOfStdin(send_stdin(socket, is_text, &sender))).is_ok()
                    });
                }
                Ok(Input::Station(Ok(Some(Message::Data(bytes))))) => match &mut teletype {
                    Some(teletype) => show(teletype.push(&bytes).as_bytes())?,
                    None => show(&bytes)?,
                },
                Ok(Input::Station(Ok(Some(Message::Acknowledged(count))))) => acknowledged = count,
                Ok(Input::Station(Ok(Some(Message::Receiving(is_so))))) => is_receiving = is_so,
                Ok(Input::Station(Ok(Some(Message::Closed(ending))))) => {
                    show(teletype.unwrap_or_default().flush().as_bytes())?;
                    return conclude(ending, typed.saturating_sub(acknowledged));
                }
                _ => bail!("the station has stopped"),
            }
        }
    }
}

/// A closed output is a failure here, unlike in a listing: the other station has been told that
/// these bytes arrived, and loses its link.
fn show(bytes: &[u8]) -> Result<()> {
    output::write(bytes).map_err(|error| anyhow!("{error:#}, so the link is broken off"))
}

fn conclude(ending: Ending, unconfirmed: u64) -> Result<()> {
    ensure!(unconfirmed == 0, "{ending}, and the last {unconfirmed} bytes may not have arrived");
    ensure!(matches!(ending, Ending::Closed | Ending::ClosedByPeer), ending);
    output::note(ending);
    Ok(())
}

fn send_stdin(
    mut socket: Socket,
    is_text: bool,
    sender: &SyncSender<Input>,
) -> std::io::Result<()> {
    let (mut buffer, mut after_return) = ([0; 4096], false);
    loop {
        let count = std::io::stdin().read(&mut buffer)?;
        let bytes = &buffer[..count];
        let bytes = if is_text { with_returns(bytes, &mut after_return) } else { bytes.into() };
        let is_counted = count > 0 && sender.send(Input::Typed(bytes.len())).is_ok();
        if !is_counted || Message::Data(bytes).write(&mut socket).is_err() {
            return Ok(());
        }
    }
}

/// Ends each line with CR alone, as packet stations do.
fn with_returns(bytes: &[u8], after_return: &mut bool) -> Vec<u8> {
    let convert = |&byte: &u8| match (byte, std::mem::replace(after_return, byte == b'\r')) {
        (b'\n', true) => None,
        (b'\n', false) => Some(b'\r'),
        _ => Some(byte),
    };
    bytes.iter().filter_map(convert).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_end_becomes_one_return() {
        let mut state = false;
        let pieces = [&b"a\nb\r"[..], b"\n\nc\r"].map(|piece| with_returns(piece, &mut state));
        assert_eq!(pieces.concat(), b"a\rb\r\rc\r");
    }
}
