//! DATAC as a bearer of the link protocols: one packet in each frame.
//!
//! ```text
//! | preamble | frame | frame | ... | postamble |                     a burst in one MCS
//! | preamble A | frames A | preamble A | preamble B | frames B | postamble B |    in two
//! ```
//!
//! A postamble tells listeners that the channel is free, so an MCS that is not the last ends with
//! its preamble. That still gives its last frame a closing pilot row.

use super::signal::{Piece, Sender};
use super::{frame, ofdm_receiver, schemes, waveform};
use crate::dsp::Samples;
use crate::frame::callsign::Callsign;
use crate::mode::bearer::{Bearer, Burst, Heard, HeardPacket, LinkFraming, Mcs};
use crate::mode::bearer::{LinkOptions, Packet, Transceiver};
use crate::mode::packet_blocks::PacketBlocks;
use crate::mode::{Audio, Datac, Kind, Mode, ModeError};
use crate::modem::datac::{OfdmReceiver, Reception, Waveform};
use std::sync::Arc;
use std::time::Duration;

/// Starts a frame that holds a packed call sign.
const IDENTIFICATION: u8 = 0x80;
/// Starts a frame with the rest of one that was too long for a frame.
const IDENTIFICATION_REST: u8 = 0x81;
/// What a frame adds to its payload.
const CRC_BYTES: usize = 2;
/// The least payload that a station can work with.
const SMALLEST_PACKET: usize = 14;

struct DatacBearer {
    schemes: Vec<Mcs>,
    waveforms: Vec<&'static Waveform>,
}

/// The sizes and air times of a DATAC mode. They need no library.
pub(crate) fn bearer(which: Option<Datac>) -> Arc<dyn Bearer> {
    Arc::new(DatacBearer::new(which))
}

impl DatacBearer {
    fn new(which: Option<Datac>) -> Self {
        let mcs = |one| Mcs {
            mode: Mode(Kind::Datac(Some(one))),
            capacity: waveform(one).payload,
            threshold_db: waveform(one).threshold_db,
        };
        let modes = schemes(which).into_iter();
        Self { schemes: modes.clone().map(mcs).collect(), waveforms: modes.map(waveform).collect() }
    }

    fn pieces(&self, burst: &Burst) -> Vec<Piece> {
        let mut frames = Vec::new();
        if let Some(call) = &burst.identify {
            let mut packed = Vec::new();
            call.pack(&mut packed);
            let parts = packed.chunks(self.waveforms[0].payload - 1);
            let kinds = [IDENTIFICATION, IDENTIFICATION_REST];
            frames
                .extend(kinds.iter().zip(parts).map(|(&kind, part)| (0, [&[kind], part].concat())));
        }
        frames.extend(burst.packets.iter().map(|packet| (packet.mcs, packet.bytes.clone())));
        let (mut pieces, mut current) = (Vec::new(), None);
        for (mcs, bytes) in frames {
            let waveform = self.waveforms[mcs.min(self.waveforms.len() - 1)];
            if current != Some(waveform) {
                pieces.extend(current.replace(waveform).map(Piece::Preamble));
                pieces.push(Piece::Preamble(waveform));
            }
            pieces.push(Piece::Frame(waveform, bytes));
        }
        pieces.extend(current.map(Piece::Postamble));
        pieces
    }
}

impl Bearer for DatacBearer {
    fn schemes(&self) -> &[Mcs] {
        &self.schemes
    }

    fn air_time(&self, burst: &Burst) -> Duration {
        self.pieces(burst).iter().map(Piece::time).sum()
    }

    fn pads_packets(&self) -> bool {
        true
    }

    fn link_framing(self: Arc<Self>, longest_burst: Duration) -> Box<dyn LinkFraming> {
        PacketBlocks::boxed(self, longest_burst)
    }

    fn framed_bytes(&self, packet: &Packet) -> usize {
        self.schemes[packet.mcs].capacity + CRC_BYTES
    }

    fn identification_bytes(&self, _: &Callsign) -> usize {
        self.schemes[0].capacity + CRC_BYTES
    }

    fn latency(&self) -> Duration {
        // The last frame decodes during the postamble. This is for the filters and for that.
        Duration::from_millis(100)
    }

    fn slot(&self) -> Duration {
        // Five pilot rows, which show a signal that is a few decibels above its threshold.
        Duration::from_millis(500)
    }
}

/// Fails if the mode's frames are too small for the link protocols.
pub(crate) fn check_for_station(which: Option<Datac>) -> Result<(), ModeError> {
    match which.map(waveform).filter(|waveform| waveform.payload < SMALLEST_PACKET) {
        Some(Waveform { name, payload, .. }) => Err(ModeError::Unsuitable(format!(
            "a {name} frame holds {payload} bytes, too few for a station: use datac13"
        ))),
        None => Ok(()),
    }
}

pub(crate) fn transceiver(
    which: Option<Datac>,
    options: &LinkOptions,
) -> Result<Box<dyn Transceiver>, ModeError> {
    check_for_station(which)?;
    let bearer = Arc::new(DatacBearer::new(which));
    let sender = Sender::new(which, &options.transmit)?;
    let ofdm_receiver = ofdm_receiver(which, &bearer.waveforms, &options.receive)?;
    Ok(Box::new(Modem { bearer, sender, ofdm_receiver, call_so_far: None }))
}

struct Modem {
    bearer: Arc<DatacBearer>,
    sender: Sender,
    ofdm_receiver: OfdmReceiver,
    /// The start of a long identification, and the time at which its rest must begin.
    call_so_far: Option<(Vec<u8>, f64)>,
}

impl Modem {
    fn understand(&mut self, reception: &Reception) -> Option<Heard> {
        let snr_db = Some(reception.snr_db);
        let packed = match (reception.payload.split_first()?, self.call_so_far.take()) {
            ((&IDENTIFICATION, packed), _) => packed.to_vec(),
            ((&IDENTIFICATION_REST, rest), so_far) => {
                let (start, _) = so_far.filter(|(_, due)| (reception.time - due).abs() < 0.1)?;
                [&start, rest].concat()
            }
            _ => {
                let mcs = self.bearer.waveforms.iter().position(|&w| w == reception.waveform)?;
                let bytes = reception.payload.clone();
                let packet = HeardPacket {
                    envelope: None,
                    mcs,
                    bytes,
                    snr_db,
                    snr_error_db: 0.0,
                    is_mended: false,
                    doubt: 0.0,
                };
                return Some(Heard::Packet(packet));
            }
        };
        match Callsign::unpack(&packed) {
            // Another program's frame may start with the same byte, but is hardly padded alike.
            Some((call, padding)) => padding
                .iter()
                .all(|&byte| byte == 0)
                .then_some(Heard::Identification { call, snr_db }),
            None => {
                let due = reception.time + reception.waveform.frame_time().as_secs_f64();
                self.call_so_far =
                    (reception.payload[0] == IDENTIFICATION).then_some((packed, due));
                None
            }
        }
    }
}

impl Transceiver for Modem {
    fn bearer(&self) -> Arc<dyn Bearer> {
        self.bearer.clone()
    }

    fn receive(&mut self, audio: &[f32], out: &mut Vec<Heard>) {
        for reception in self.ofdm_receiver.push(Samples::Audio(audio)) {
            out.extend(self.understand(&reception));
            out.push(Heard::Frame(frame(reception)));
        }
    }

    fn busy(&self) -> bool {
        self.ofdm_receiver.busy()
    }

    fn modulate(&mut self, burst: &Burst) -> Result<Audio, ModeError> {
        if !burst.frames.is_empty() {
            return Err(ModeError::Unsuitable("the DATAC modes do not carry AX.25 frames".into()));
        }
        for packet in &burst.packets {
            let capacity = self.bearer.schemes.get(packet.mcs).map(|mcs| mcs.capacity);
            if packet.tail.is_some() || capacity.is_none_or(|most| packet.bytes.len() > most) {
                let why = format!("a packet of {} bytes does not fit its MCS", packet.bytes.len());
                return Err(ModeError::Unsuitable(why));
            }
        }
        self.sender.audio(self.bearer.pieces(burst))
    }

    fn centre_hz(&self) -> Option<f64> {
        Some(self.sender.centre_hz)
    }
}
