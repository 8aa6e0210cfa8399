//! The frames of connected mode, from the control field on. The lowest bit is on the right.
//!
//! ```text
//!      modulo 8           modulo 128
//! I    R R R P S S S 0    S S S S S S S 0 | R R R R R R R P    then the PID and the information
//! S    R R R P T T 0 1    0 0 0 0 T T 0 1 | R R R R R R R P    then a list, in a multiple SREJ
//! U    M M M P M M 1 1    the same
//! ```
//!
//! R is N(R), S is N(S), P is the poll or final bit, and T and M give the kind of frame.

use crate::frame::ax25::{ADDRESS_BYTES, Address, Ax25, POLL, UA};

/// The range of a link's sequence numbers. A frame does not show it: the call settles it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Modulus {
    /// Version 2.0.
    Basic = 8,
    /// Version 2.2.
    Extended = 128,
}

impl Modulus {
    pub(super) fn add(self, number: u8, count: usize) -> u8 {
        ((usize::from(number) + count) % self as usize) as u8
    }

    /// How far `to` lies ahead of `from`.
    pub(super) fn distance(self, from: u8, to: u8) -> usize {
        usize::from(to.wrapping_sub(from)) % self as usize
    }

    /// The likelier modulus of a frame on a link whose call was not heard.
    pub(crate) fn guess(body: &[u8]) -> Self {
        if crate::frame::ax25::seems_modulo_128(body) { Self::Extended } else { Self::Basic }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Supervisory {
    Rr,
    Rnr,
    Rej,
    Srej,
}

const SUPERVISORY: [Supervisory; 4] =
    [Supervisory::Rr, Supervisory::Rnr, Supervisory::Rej, Supervisory::Srej];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Unnumbered {
    Sabm = 0x2f,
    Sabme = 0x6f,
    Disc = 0x43,
    Dm = 0x0f,
    Ua = UA,
    Frmr = 0x87,
    Xid = 0xaf,
    Test = 0xe3,
}

const UNNUMBERED: [Unnumbered; 8] = {
    use Unnumbered::*;
    [Sabm, Sabme, Disc, Dm, Ua, Frmr, Xid, Test]
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Control {
    I { ns: u8, nr: u8, pid: u8 },
    S { kind: Supervisory, nr: u8 },
    U(Unnumbered),
}

/// A protocol data unit: a frame without its addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pdu {
    pub(crate) control: Control,
    pub(crate) is_command: bool,
    /// The poll bit of a command, or the final bit of a response.
    pub(crate) poll: bool,
    pub(crate) information: Vec<u8>,
}

impl Pdu {
    pub(super) fn command(control: Control, poll: bool) -> Self {
        Self { control, is_command: true, poll, information: Vec::new() }
    }

    pub(super) fn response(control: Control, poll: bool) -> Self {
        Self { is_command: false, ..Self::command(control, poll) }
    }

    pub(super) fn with(self, information: Vec<u8>) -> Self {
        Self { information, ..self }
    }

    /// The response to TEST. Information beyond N1 is left out, so that it fits a transmission.
    pub(super) fn echo(&self) -> Self {
        let information = if self.information.len() <= 256 { &self.information[..] } else { &[] };
        Self::response(self.control, self.poll).with(information.into())
    }

    /// `None` for a UI frame, and for one with more or less than its kind holds. That rules out the
    /// UA frames of `link/message`, which carry information.
    pub(crate) fn parse(body: &[u8], is_command: bool, modulus: Modulus) -> Option<Self> {
        use Unnumbered::{Frmr, Test, Xid};
        let (&first, mut rest) = body.split_first()?;
        let (mut nr, mut ns, mut poll) = (first >> 5, first >> 1 & 7, first & POLL != 0);
        if modulus == Modulus::Extended && first & 3 != 3 {
            let second = *rest.split_off_first()?;
            (nr, ns, poll) = (second >> 1, first >> 1, second & 1 == 1);
        }
        let control = match first & 3 {
            3 => Control::U(UNNUMBERED.into_iter().find(|&kind| kind as u8 == first & !POLL)?),
            1 => Control::S { kind: SUPERVISORY[usize::from(first >> 2 & 3)], nr },
            _ => Control::I { ns, nr, pid: *rest.split_off_first()? },
        };
        let has_information = match control {
            Control::I { .. } | Control::U(Frmr | Test | Xid) => true,
            Control::S { kind: Supervisory::Srej, .. } => modulus == Modulus::Extended,
            _ => false,
        };
        (has_information || rest.is_empty()).then(|| Self {
            control,
            is_command,
            poll,
            information: rest.into(),
        })
    }

    fn body(&self, modulus: Modulus) -> Vec<u8> {
        let poll = u8::from(self.poll);
        let numbered = |low: u8, nr: u8| match modulus {
            Modulus::Basic => vec![nr << 5 | poll << 4 | low],
            Modulus::Extended => vec![low, nr << 1 | poll],
        };
        let head = match self.control {
            Control::I { ns, nr, pid } => [numbered(ns << 1, nr), vec![pid]].concat(),
            Control::S { kind, nr } => numbered((kind as u8) << 2 | 1, nr),
            Control::U(kind) => vec![kind as u8 | poll << 4],
        };
        [&head[..], &self.information].concat()
    }
}

/// The addresses of the frames that we send on a link, without their marks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Route {
    pub(super) local: Address,
    pub(super) remote: Address,
    pub(super) path: Vec<Address>,
}

impl Route {
    /// The way back to a frame's source.
    pub(super) fn back(frame: &Ax25<'_>) -> Self {
        Self {
            local: frame.destination.with_mark(false),
            remote: frame.source.with_mark(false),
            path: frame.path.iter().rev().map(|hop| hop.with_mark(false)).collect(),
        }
    }

    pub(super) fn has_ends_of(&self, other: &Self) -> bool {
        (self.local, self.remote) == (other.local, other.remote)
    }

    pub(super) fn emit(&self, pdu: &Pdu, modulus: Modulus) -> Vec<u8> {
        let body = pdu.body(modulus);
        let frame = Ax25 {
            destination: self.remote.with_mark(pdu.is_command),
            source: self.local.with_mark(!pdu.is_command),
            path: self.path.clone(),
            control: body[0],
            pid: None,
            information: &body[1..],
        };
        frame.emit()
    }
}

/// Before version 2.0 the two C bits were alike. An S frame is then taken for a response, or each
/// answer to our poll would be answered as a poll, without end.
pub(super) fn is_command(frame: &Ax25<'_>) -> bool {
    if frame.destination.marked == frame.source.marked {
        frame.control & 3 != 1
    } else {
        frame.destination.marked
    }
}

/// What follows the addresses of `frame`, which was parsed from `bytes`.
pub(crate) fn body<'a>(frame: &Ax25<'_>, bytes: &'a [u8]) -> &'a [u8] {
    &bytes[(2 + frame.path.len()) * ADDRESS_BYTES..]
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn control_fields_are_the_standards() {
        let data = Pdu::command(Control::I { ns: 7, nr: 1, pid: 0xf0 }, true).with(b"x".into());
        assert_eq!(data.body(Modulus::Basic), b"\x3e\xf0x");
        assert_eq!(data.body(Modulus::Extended), b"\x0e\x03\xf0x");
        let reject = Pdu::response(Control::S { kind: Supervisory::Srej, nr: 100 }, false);
        assert_eq!(reject.body(Modulus::Extended), [0x0d, 200]);
    }

    proptest! {
        #[test]
        fn whatever_parses_round_trips(body in prop::collection::vec(any::<u8>(), 0..5), wide: bool) {
            let modulus = if wide { Modulus::Extended } else { Modulus::Basic };
            if let Some(pdu) = Pdu::parse(&body, true, modulus) {
                prop_assert_eq!(Pdu::parse(&pdu.body(modulus), true, modulus), Some(pdu));
            }
        }
    }
}
