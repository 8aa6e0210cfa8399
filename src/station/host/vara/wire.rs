//! The lines of the command port: ASCII words, ended by CR. `docs/formats/vara.md` lists them.

use crate::frame::callsign::Callsign;
use crate::link::Cq;
use std::fmt;

/// Twice the longest command, which is `MYCALL` with five compound call signs.
const LONGEST_LINE: usize = 256;
const MOST_CALLS: usize = 5;
const BANDWIDTHS_HZ: [u16; 3] = [500, 2300, 2750];

/// A call sign as the host spells it. Pat panics unless it is given back letter for letter.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Name {
    pub(super) call: Callsign,
    pub(super) text: String,
}

impl Name {
    /// VARA's form has 3 to 7 letters and digits. Other reknit stations may have compound calls.
    fn parse(text: &str) -> Option<Self> {
        let call = Callsign::parse_session(text).ok()?;
        let fits = (3..=7).contains(&call.call().len()) || call.call().contains('/');
        fits.then(|| Self { call, text: text.into() })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Listening {
    #[default]
    Off,
    Calls,
    CallsAndCq,
}

/// A line from the host.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Command {
    MyCall(Vec<Name>),
    Listen(Listening),
    Connect {
        from: Name,
        to: Name,
    },
    /// `CONNECT` through digipeaters.
    ConnectVia,
    Disconnect,
    Abort,
    Bandwidth(u16),
    Chat(bool),
    Cq(Cq),
    CleanTxBuffer,
    Version,
    /// `COMPRESSION ON`, by which Winlink Express is known.
    LegacyCompression,
    /// `TUNE ?`
    AskDrive,
    /// Asks for a carrier, or for another drive level.
    Tune,
    /// A setting that has no counterpart here.
    Ignored,
    /// `is_connect` if it starts with that word.
    Wrong {
        is_connect: bool,
    },
}

impl Command {
    pub(super) fn parse(line: &[u8]) -> Self {
        let text = str::from_utf8(line).ok().filter(|_| line.is_ascii());
        let first = line.trim_ascii().split(u8::is_ascii_whitespace).next();
        let is_connect = first.is_some_and(|word| word.eq_ignore_ascii_case(b"CONNECT"));
        let command = text.filter(|_| line.len() <= LONGEST_LINE).and_then(Self::recognise);
        command.unwrap_or(Self::Wrong { is_connect })
    }

    fn recognise(text: &str) -> Option<Self> {
        let upper = text.to_ascii_uppercase();
        let [spelled, words] = [text, &upper].map(|it| Vec::from_iter(it.split_ascii_whitespace()));
        let names = |words: &[&str]| words.iter().copied().map(Name::parse).collect::<Option<_>>();
        let bandwidth = |word: &str| word.parse().ok().filter(|hz| BANDWIDTHS_HZ.contains(hz));
        Some(match words[..] {
            ["MYCALL", _, ..] if words.len() <= 1 + MOST_CALLS => {
                Self::MyCall(names(&spelled[1..])?)
            }
            ["LISTEN", "OFF"] => Self::Listen(Listening::Off),
            ["LISTEN", "ON"] => Self::Listen(Listening::Calls),
            ["LISTEN", "CQ"] => Self::Listen(Listening::CallsAndCq),
            ["CONNECT", _, _] => {
                Self::Connect { from: Name::parse(spelled[1])?, to: Name::parse(spelled[2])? }
            }
            ["CONNECT", _, _, "VIA", _] | ["CONNECT", _, _, "VIA", _, _] => Self::ConnectVia,
            ["DISCONNECT"] => Self::Disconnect,
            ["ABORT"] => Self::Abort,
            ["CHAT", state @ ("ON" | "OFF")] => Self::Chat(state == "ON"),
            ["CQFRAME", call] => Self::Cq(Cq { call: Name::parse(call)?.call, bandwidth_hz: None }),
            ["CQFRAME", call, hz] => {
                Self::Cq(Cq { call: Name::parse(call)?.call, bandwidth_hz: Some(bandwidth(hz)?) })
            }
            ["CLEANTXBUFFER"] => Self::CleanTxBuffer,
            ["VERSION"] => Self::Version,
            ["COMPRESSION", "ON"] => Self::LegacyCompression,
            ["TUNE", "?"] => Self::AskDrive,
            ["TUNE"] | ["TUNE", "ON"] => Self::Tune,
            ["TUNE", level_db] if level_db.parse::<i8>().is_ok() => Self::Tune,
            // VarAC says it by itself on every link.
            ["DRIVELEVEL", level_db] if level_db.parse::<i8>().is_ok() => Self::Ignored,
            ["TUNE", "OFF"]
            | ["COMPRESSION", "OFF" | "TEXT" | "FILES"]
            | ["WINLINK" | "P2P", "SESSION"]
            | ["PUBLIC" | "CWID" | "IGNOREKISSDCD", "ON" | "OFF"] => Self::Ignored,
            [word] => Self::Bandwidth(bandwidth(word.strip_prefix("BW")?)?),
            _ => return None,
        })
    }
}

/// Cuts the host's bytes into lines. LF ends one too, so that a person can type them.
#[derive(Default)]
pub(super) struct Lines(Vec<u8>);

impl Lines {
    /// A blank line is dropped. An overlong one is cut, and stays too long for a command.
    pub(super) fn push(&mut self, byte: u8) -> Option<Vec<u8>> {
        if matches!(byte, b'\r' | b'\n') {
            return Some(std::mem::take(&mut self.0)).filter(|line| !line.trim_ascii().is_empty());
        }
        if self.0.len() <= LONGEST_LINE {
            self.0.push(byte);
        }
        None
    }
}

/// A line to the host.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Reply {
    Ok,
    Wrong,
    Version,
    Registered(Vec<String>),
    EncryptionDisabled,
    Cleaned { was_empty: bool },
    Drive { level_db: i32 },
    Pending,
    CancelPending,
    Connected { caller: String, callee: String, bandwidth: Bandwidth },
    Disconnected,
    Buffer(usize),
    Ptt(bool),
    Busy(bool),
    Snr(f32),
    Cq(Callsign, Option<u16>),
    IAmAlive,
}

/// The last word of `CONNECTED`. VARA HF gives hertz, and VARA FM one of two words.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Bandwidth {
    Hertz(u16),
    FmNarrow,
    FmWide,
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = |on: &bool| if *on { "ON" } else { "OFF" };
        match self {
            Self::Ok => write!(f, "OK"),
            Self::Wrong => write!(f, "WRONG"),
            // VarAC refuses a modem whose fourth word is a version below VARA's, and passes any other.
            Self::Version => write!(f, "VERSION reknit v{} TNC", env!("CARGO_PKG_VERSION")),
            Self::Registered(calls) => write!(f, "REGISTERED {}", calls.join(" ")),
            Self::EncryptionDisabled => write!(f, "ENCRYPTION DISABLED"),
            Self::Cleaned { was_empty: true } => write!(f, "CLEANTXBUFFER BUFFEREMPTY"),
            Self::Cleaned { was_empty: false } => write!(f, "CLEANTXBUFFER OK"),
            Self::Drive { level_db } => write!(f, "TUNE {level_db}"),
            Self::Pending => write!(f, "PENDING"),
            Self::CancelPending => write!(f, "CANCELPENDING"),
            Self::Connected { caller, callee, bandwidth } => {
                write!(f, "CONNECTED {caller} {callee} ")?;
                match bandwidth {
                    Bandwidth::Hertz(hertz) => write!(f, "{hertz}"),
                    Bandwidth::FmNarrow => write!(f, "NARROW"),
                    Bandwidth::FmWide => write!(f, "WIDE"),
                }
            }
            Self::Disconnected => write!(f, "DISCONNECTED"),
            Self::Buffer(bytes) => write!(f, "BUFFER {bytes}"),
            Self::Ptt(on) => write!(f, "PTT {}", state(on)),
            Self::Busy(on) => write!(f, "BUSY {}", state(on)),
            Self::Snr(snr_db) => write!(f, "SN {snr_db:.1}"),
            Self::Cq(call, Some(hertz)) => write!(f, "CQFRAME {call} {hertz}"),
            Self::Cq(call, None) => write!(f, "CQFRAME {call}"),
            Self::IAmAlive => write!(f, "IAMALIVE"),
        }?;
        write!(f, "\r")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn what_vara_refuses_is_wrong() {
        let six = "MYCALL AAA BBB CCC DDD EEE FFF";
        let long = format!("ABORT{}x", " ".repeat(300));
        for line in [
            "MYCALL",
            "MYCALL AB",
            "MYCALL ABCDEFGH",
            "MYCALL N0CALL-16",
            "MYCALL NØCALL",
            six,
            "LISTEN",
            "BW1000",
            "BW",
            "CHAT",
            "CQFRAME N0CALL 9",
            "ABORT NOW",
            "TUNE UP",
            &long,
        ] {
            let mut lines = Lines::default();
            let line = format!("{line}\r").bytes().find_map(|byte| lines.push(byte)).unwrap();
            assert_eq!(Command::parse(&line), Command::Wrong { is_connect: false }, "{line:?}");
        }
        for line in ["CONNECT N0CALL", " connect N0CALL"] {
            assert_eq!(Command::parse(line.as_bytes()), Command::Wrong { is_connect: true });
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn call_signs_keep_the_hosts_spelling(
            calls in prop::collection::vec("[A-Za-z0-9]{3,7}(-(1[0-5]|[0-9TRtr]))?", 1..=5),
            end in "\r|\n|\r\n| \r\r",
        ) {
            let (stream, mut lines) = (format!("MYCALL {}{end}", calls.join(" ")), Lines::default());
            let lines = Vec::from_iter(stream.bytes().filter_map(|byte| lines.push(byte)));
            prop_assert_eq!(lines.len(), 1);
            let Command::MyCall(names) = Command::parse(&lines[0]) else { panic!("{stream:?}") };
            prop_assert!(names.iter().map(|name| &name.text).eq(&calls));
        }

        #[test]
        fn any_bytes_give_bounded_lines(stream in "(x{0,400}|[\r\n\\x00é ]|MYCALL |BW){0,12}") {
            let mut lines = Lines::default();
            for byte in stream.bytes() {
                let line = lines.push(byte).inspect(|line| drop(Command::parse(line)));
                prop_assert!(line.is_none_or(|line| !line.contains(&b'\r') && !line.is_empty()));
                prop_assert!(lines.0.len() <= LONGEST_LINE + 1);
            }
        }
    }
}
