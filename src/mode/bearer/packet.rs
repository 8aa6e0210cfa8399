//! What goes into a transceiver, and what comes out of it.

use crate::frame::burst::{HeardTail, Tail};
use crate::frame::callsign::Callsign;
use crate::frame::{Damaged, Frame};
use crate::modem::ofdm::Body;
use std::fmt;
use std::sync::Arc;

/// The AX.25 header of a packet. Only a bearer that `sends_envelope` puts it on the air.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Envelope {
    /// AX.25 has room for the base call and SSID only, so a heard envelope holds no more.
    pub(crate) from: Callsign,
    pub(crate) to: Callsign,
    /// Digipeaters, in the order in which the packet passes them. A packet is heard only once it
    /// has passed them all.
    pub(crate) path: Vec<Callsign>,
    /// A UA frame, and not a UI frame.
    pub(crate) acknowledgement: bool,
    /// The poll or final bit.
    pub(crate) poll: bool,
}

impl Envelope {
    /// The envelope of a UI frame sent direct.
    pub(crate) fn direct(from: &Callsign, to: &Callsign) -> Self {
        Self {
            from: from.clone(),
            to: to.clone(),
            path: Vec::new(),
            acknowledgement: false,
            poll: false,
        }
    }
}

/// Bytes that arrive whole or not at all. The bearer adds a check.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Packet {
    pub(crate) envelope: Envelope,
    /// An index into the bearer's schemes.
    pub(crate) mcs: usize,
    pub(crate) bytes: Vec<u8>,
    /// Unframed data that follows the packet: the blocks of a run.
    pub(crate) tail: Option<Tail>,
    /// Asks for FX.25 in place of plain AX.25. A bearer without `fec_schemes` ignores it.
    pub(crate) fec: bool,
    /// The scheme to answer in, if not the packet's own, where the bearer `asks_for_replies`.
    pub(crate) reply: Option<usize>,
}

impl Packet {
    pub(crate) fn new(envelope: Envelope, mcs: usize, bytes: Vec<u8>) -> Self {
        Self { envelope, mcs, bytes, tail: None, fec: false, reply: None }
    }
}

/// One transmission.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Burst {
    /// A station identification to send first. Only the engine sets it.
    pub(crate) identify: Option<Callsign>,
    pub(crate) packets: Vec<Packet>,
    /// AX.25 frames from a TNC client, sent as they are.
    /// Only for a bearer that `carries_frames`.
    pub(crate) frames: Vec<Vec<u8>>,
}

impl Burst {
    pub(crate) fn of(packets: Vec<Packet>) -> Self {
        Self { packets, ..Self::default() }
    }
}

/// A packet that arrived whole.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HeardPacket {
    /// Present if the bearer sends envelopes.
    pub(crate) envelope: Option<Envelope>,
    /// The scheme that it came in, or where the bearer `asks_for_replies` its [`Packet::reply`].
    pub(crate) mcs: usize,
    pub(crate) bytes: Vec<u8>,
    /// What the demodulator saw, which rate control is tuned to. Unknown behind an external TNC.
    pub(crate) snr_db: Option<f32>,
    /// How far that lies above the channel's SNR, where the mode has a better measure of it.
    pub(crate) snr_error_db: f32,
    /// Its frame failed the check as heard. One that its own FEC has mended may have no doubt.
    pub(crate) is_mended: bool,
    /// The estimated probability that the packet is wrong although it passed its check.
    pub(crate) doubt: f32,
}

impl HeardPacket {
    /// The SNR for an operator.
    pub(crate) fn shown_snr_db(&self) -> Option<f32> {
        self.snr_db.map(|snr_db| snr_db - self.snr_error_db)
    }
}

/// What was heard but passed no check. Only its mode can make sense of it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Soft {
    /// A piece of the unframed data behind a packet.
    Tail(HeardTail),
    /// An AX.25 frame, with its header, that failed its check.
    Frame(Damaged),
    /// The blocks behind a run's packet, all at once.
    Body(HeardBody),
    /// For each of the mode's modulations, the information that a bit would have carried on the
    /// channel that the next packet came through.
    Forecast(Vec<f32>),
}

/// The body of an OFDM burst. Two are equal if they are the same one.
#[derive(Clone)]
pub(crate) struct HeardBody(pub(crate) Arc<Body>);

impl PartialEq for HeardBody {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for HeardBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a body of {} bits", self.0.llr.len())
    }
}

impl Soft {
    /// Whether it describes the packet that follows it, and holds no data. If that packet opens a
    /// flow, the flow's receiver starts from it.
    pub(crate) fn is_lead_in(&self) -> bool {
        matches!(self, Self::Tail(HeardTail::Begins { .. }) | Self::Forecast(_))
    }
}

/// What a transceiver heard.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Heard {
    Packet(HeardPacket),
    Soft(Soft),
    /// Any whole frame, for monitors and TNC clients. A link packet also comes as [`Heard::Packet`].
    Frame(Frame),
    /// A station's identification.
    Identification {
        call: Callsign,
        snr_db: Option<f32>,
    },
    /// A line of ordinary text in the PSK31 family, of at most 243 bytes. Nothing checks it.
    Text {
        line: Vec<u8>,
        snr_db: f32,
    },
}
