//! The messages of AGWPE's TCP interface.
//!
//! ```text
//! byte 0: port    4: kind    6: PID    8: from, 10 bytes    18: to, 10 bytes
//! byte 28: length of the data, 32 bits little-endian        36: data
//! ```

use crate::frame::ax25::{Address, Ax25, LONGEST_PATH, NO_LAYER_3, POLL, UA};
use crate::link::ax25::wire::{self, Control, Modulus, Pdu};
use anyhow::{Context, Result, anyhow, ensure};
use std::io::{BufRead, Read};

const HEADER: usize = 36;
const CALL_FIELD: usize = 10;
/// Longer data is skipped, and keeps the stream in step. A link's data is always read whole.
const LONGEST_DATA: u64 = 4096;
/// A length above this means that the peer does not speak AGWPE.
const ABSURD_LENGTH: u64 = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Message {
    pub(super) port: u8,
    pub(super) kind: u8,
    pub(super) pid: u8,
    pub(super) from: String,
    pub(super) to: String,
    /// Cut to just over the longest that is of use.
    pub(super) data: Vec<u8>,
}

/// The text before the first NUL. Clients leave rubbish behind it.
fn call_field(bytes: &[u8]) -> String {
    let text = bytes.iter().take(CALL_FIELD).take_while(|&&byte| byte != 0);
    text.map(|&byte| if byte.is_ascii_graphic() { char::from(byte) } else { ' ' })
        .collect::<String>()
        .trim()
        .into()
}

fn address(text: &str) -> Result<Address> {
    text.parse().map_err(|why: String| anyhow!(why))
}

impl Message {
    /// `None` at the end of the stream.
    pub(super) fn read(reader: &mut dyn BufRead) -> Result<Option<Self>> {
        if reader.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut header = [0; HEADER];
        reader.read_exact(&mut header)?;
        let length =
            u64::from(u32::from_le_bytes([header[28], header[29], header[30], header[31]]));
        ensure!(length <= ABSURD_LENGTH, "it does not speak AGWPE");
        let kept = if header[4] == b'D' { length } else { length.min(LONGEST_DATA) };
        let mut data = vec![0; kept as usize];
        reader.read_exact(&mut data)?;
        std::io::copy(&mut reader.take(length - kept), &mut std::io::sink())?;
        let (from, to) = (call_field(&header[8..]), call_field(&header[18..]));
        Ok(Some(Self { port: header[0], kind: header[4], pid: header[6], from, to, data }))
    }

    pub(super) fn emit(&self) -> Vec<u8> {
        let mut bytes = vec![0; HEADER];
        (bytes[0], bytes[4], bytes[6]) = (self.port, self.kind, self.pid);
        for (start, call) in [(8, &self.from), (18, &self.to)] {
            bytes[start..start + CALL_FIELD - 1]
                .iter_mut()
                .zip(call.bytes())
                .for_each(|(to, from)| *to = from);
        }
        bytes[28..32].copy_from_slice(&(self.data.len() as u32).to_le_bytes());
        bytes.extend(&self.data);
        bytes
    }

    /// The digipeaters of a `V` or `v` message, and the data behind them.
    pub(super) fn path(&self) -> Result<(Vec<Address>, &[u8])> {
        if !b"Vv".contains(&self.kind) {
            return Ok((Vec::new(), &self.data));
        }
        let (&count, rest) = self.data.split_first().context("a frame names no digipeaters")?;
        ensure!(usize::from(count) <= LONGEST_PATH, "a frame has {count} digipeaters");
        let (path, rest) = rest
            .split_at_checked(usize::from(count) * CALL_FIELD)
            .context("a frame's path is cut short")?;
        let hop = |field| {
            let text = call_field(field);
            Ok(address(text.trim_end_matches('*'))?.with_mark(text.ends_with('*')))
        };
        Ok((path.chunks(CALL_FIELD).map(hop).collect::<Result<_>>()?, rest))
    }

    /// The AX.25 frame that a `K`, `M` or `V` message asks for.
    pub(super) fn frame(&self) -> Result<Vec<u8>> {
        if self.kind == b'K' {
            // Raw frames start with a KISS command byte.
            return Ok(self.data.get(1..).context("a raw frame is empty")?.into());
        }
        let (path, information) = self.path()?;
        let mut frame = Ax25::ui(address(&self.from)?, address(&self.to)?, path, information);
        // Many clients leave the PID at zero.
        frame.pid = Some(if self.pid == 0 { NO_LAYER_3 } else { self.pid });
        Ok(frame.emit())
    }

    /// A frame for clients that asked for raw ones.
    pub(super) fn raw(port: u8, bytes: &[u8]) -> Self {
        let calls = Ax25::parse(bytes)
            .map(|frame| (frame.source.to_string(), frame.destination.to_string()));
        let (from, to) = calls.unwrap_or_default();
        // It starts with KISS's command byte for data on that port.
        Self { port, kind: b'K', from, to, data: [&[port << 4], bytes].concat(), ..Self::default() }
    }

    /// A frame in AGWPE's monitor form, if it is AX.25. `own` marks one that we sent.
    pub(super) fn monitored(port: u8, bytes: &[u8], own: bool, time_of_day: &str) -> Option<Self> {
        let frame = Ax25::parse(bytes)?;
        let (from, to) = (frame.source.to_string(), frame.destination.to_string());
        let last_passed = frame.path.iter().rposition(|hop| hop.marked);
        let hop =
            |(index, hop)| format!("{hop}{}", if Some(index) == last_passed { "*" } else { "" });
        let path = frame.path.iter().enumerate().map(hop).collect::<Vec<_>>().join(",");
        let via = if path.is_empty() { path } else { format!("Via {path} ") };
        let (kind, description, payload) = describe(&frame, wire::body(&frame, bytes));
        let mut data = format!(
            " {}:Fm {from} To {to} {via}<{description} >[{time_of_day}]\r",
            u16::from(port) + 1
        )
        .into_bytes();
        if let Some((_, information)) = &payload {
            data.extend(information);
            data.push(b'\r');
        }
        data.push(0);
        Some(Self {
            port,
            kind: if own { b'T' } else { kind },
            pid: payload.map_or(0, |(pid, _)| pid),
            from,
            to,
            data,
        })
    }
}

/// The kind of monitor message for a frame, what goes between its angle brackets, and the PID and
/// information if it has them.
fn describe(frame: &Ax25, body: &[u8]) -> (u8, String, Option<(u8, Vec<u8>)>) {
    let pdu = Pdu::parse(body, true, Modulus::guess(body));
    let has_poll = pdu.as_ref().map_or(frame.control & POLL != 0, |pdu| pdu.poll);
    let is_response = frame.source.marked && !frame.destination.marked;
    let poll = [" P", " F"].get(usize::from(is_response)).filter(|_| has_poll).unwrap_or(&"");
    let with_data = |kind, head: String, pid: u8, data: Vec<u8>| {
        (kind, format!("{head} pid={pid:02X} Len={}", data.len()), Some((pid, data)))
    };
    match pdu.map(|pdu| (pdu.control, pdu.information)) {
        Some((Control::I { ns, nr, pid }, data)) => {
            with_data(b'I', format!("I{poll} R{nr} S{ns}"), pid, data)
        }
        Some((Control::S { kind, nr }, _)) => {
            (b'S', format!("{kind:?}{poll} R{nr}").to_uppercase(), None)
        }
        Some((Control::U(kind), _)) => (b'S', format!("{kind:?}{poll}").to_uppercase(), None),
        None if frame.is_ui() => {
            with_data(b'U', format!("UI{poll}"), frame.pid.unwrap_or(0), frame.information.into())
        }
        None if frame.control & !POLL == UA => (b'S', format!("UA{poll}"), None),
        None => (b'S', format!("U{poll}"), None),
    }
}

/// Reads any bytes as a client's stream, and as a frame to be monitored.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(mut data: &[u8]) {
    if let Some(message) = Message::monitored(0, data, false, "00:00:00") {
        assert_eq!(message.data.last(), Some(&0));
    }
    while let Ok(Some(message)) = Message::read(&mut data) {
        if let (Ok(frame), false) = (message.frame(), message.kind == b'K') {
            assert!(Ax25::parse(&frame).is_some_and(|frame| frame.is_ui()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::ax25::{monitor, parse_monitor};
    use proptest::prelude::*;

    #[test]
    fn unproto_through_digipeaters_becomes_a_ui_frame() {
        let data = b"\x02WIDE1-1\0xxrelay\0\0\0\0\0hi".to_vec();
        let message = Message {
            kind: b'V',
            from: "N0CALL-7".into(),
            to: "APRS".into(),
            data,
            ..Message::default()
        };
        assert_eq!(monitor(&message.frame().unwrap()), b"N0CALL-7>APRS,WIDE1-1,RELAY:hi");
    }

    #[test]
    fn a_raw_frame_starts_with_16_times_its_port() {
        assert_eq!(Message::raw(1, b"frame").data, b"\x10frame");
    }

    #[test]
    fn the_monitor_form_is_agwpes() {
        let frame = parse_monitor(b"N0CALL>APRS,RELAY*,WIDE2-1:hi").unwrap();
        let message = Message::monitored(0, &frame, false, "12:34:56").unwrap();
        assert_eq!(message.kind, b'U');
        assert_eq!(
            message.data,
            b" 1:Fm N0CALL To APRS Via RELAY*,WIDE2-1 <UI pid=F0 Len=2 >[12:34:56]\rhi\r\0"
        );
    }

    #[test]
    fn frames_of_both_versions_of_connected_mode_are_shown() {
        let addresses = &parse_monitor(b"N0CALL>N1CALL:").unwrap()[..14];
        for (body, kind, shown) in [
            (&b"\x3e\xf0hi"[..], b'I', "<I P R1 S7 pid=F0 Len=2 >[]\rhi\r\0"),
            (b"\x50\x12\xf0hi", b'I', "<I R9 S40 pid=F0 Len=2 >[]\rhi\r\0"),
            (b"\x49", b'S', "<REJ R2 >[]\r\0"),
            (b"\x0d\x15", b'S', "<SREJ P R10 >[]\r\0"),
            (b"\x7f", b'S', "<SABME P >[]\r\0"),
        ] {
            let message = Message::monitored(0, &[addresses, body].concat(), false, "").unwrap();
            assert_eq!(message.kind, kind);
            assert_eq!(message.data, format!(" 1:Fm N0CALL To N1CALL {shown}").as_bytes());
        }
    }

    #[test]
    fn the_stream_stays_in_step_after_data_that_is_too_long() {
        let next = Message { kind: b'R', ..Message::default() };
        let stream =
            [Message { data: vec![1; 70_000], ..Message::default() }.emit(), next.emit()].concat();
        let reader = &mut &stream[..];
        assert_eq!(Message::read(reader).unwrap().unwrap().data.len(), 4096);
        assert_eq!(Message::read(reader).unwrap(), Some(next));
    }

    proptest! {
        #[test]
        fn messages_round_trip(port: u8, kind in b'K'..=b'V', pid: u8, from in "[A-Z0-9-]{0,9}", data: Vec<u8>) {
            let message = Message { port, kind, pid, to: from.clone(), from, data };
            let bytes = message.emit();
            fuzz(&bytes);
            fuzz(&message.data);
            prop_assert_eq!(Message::read(&mut &bytes[..]).unwrap(), Some(message));
        }
    }
}
