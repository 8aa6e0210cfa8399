//! Link packets over the PSK31 family.
//!
//! A burst is a preamble of reversals, the identification if one is due, each packet with its tail,
//! and a few bits of steady carrier.

mod keyboard;
mod quality;
mod reader;
mod runs;
mod schedule;
#[cfg(test)]
mod tests;

use super::bearer::{
    Bearer, Burst, Heard, HeardPacket, LinkFraming, LinkOptions, Mcs, Packet, Soft, Transceiver,
};
use super::{Audio, Kind, Mode, ModeError, TransmitOptions};
use crate::dsp::{self, Samples};
use crate::frame::burst::{self, CAPACITY, Code, Deframer, Found, SCHEMES, Tail};
use crate::frame::callsign::Callsign;
use crate::frame::{Frame, Repair, varicode};
use crate::modem::{Demodulator, Input, SoftRun, psk};
use keyboard::Keyboard;
use runs::Runs;
use std::sync::Arc;
use std::time::Duration;

/// The Es/N0 in dB that each MCS needs on raw bits, and in varicode.
const NEEDED_DB: [[f64; SCHEMES]; 2] = [[1.0, 3.0, 5.0], [5.5, 6.5, 7.5]];
/// Reversals for the receiver to lock on, and the least time that they last while a radio keys up.
const PREAMBLE_BITS: usize = 16;
const PREAMBLE_SECONDS: f64 = 0.25;
/// Other programs open their squelch after this many reversals, and close it after as much carrier.
const SQUELCH_BITS: usize = 32;
/// QPSK's code needs four more bits to finish the last one.
const POSTAMBLE_BITS: usize = 4;
/// Symbols from the start of a burst until it is noticed.
const DETECTION_SYMBOLS: f64 = 32.0;
const KEY_UP: Duration = Duration::from_millis(50);

struct PskBearer {
    speed: u8,
    code: Code,
    schemes: [Mcs; SCHEMES],
    latency: Duration,
}

impl PskBearer {
    fn new(speed: u8, quadrature: bool, varicode: bool) -> Self {
        let input = Input { rate: 8000.0, iq: false, centre_hz: None };
        let mcs = |needed_db: f64| Mcs {
            mode: Mode(Kind::Psk { speed, quadrature }),
            capacity: CAPACITY,
            threshold_db: dsp::snr_db(10f64.powf(needed_db / 10.0), psk::baud(speed)),
        };
        Self {
            speed,
            code: if varicode { Code::Bytes } else { Code::Bits },
            schemes: NEEDED_DB[usize::from(varicode)].map(mcs),
            latency: Duration::from_secs_f64(psk::demodulator(speed, quadrature, input).latency()),
        }
    }

    fn bits(&self, burst: &Burst) -> Vec<bool> {
        let least = if burst.identify.is_some() { SQUELCH_BITS } else { PREAMBLE_BITS };
        let mut bits = vec![false; least.max((PREAMBLE_SECONDS * psk::baud(self.speed)) as usize)];
        if let Some(call) = &burst.identify {
            bits.extend(varicode::encode(&burst::identification(call)));
        }
        for packet in &burst.packets {
            let frame = self.code.frame(packet.mcs.min(SCHEMES - 1), &packet.bytes);
            for part in [&frame].into_iter().chain(&packet.tail) {
                match part {
                    Tail::Bits(raw) => bits.extend(raw),
                    Tail::Characters(bytes) => bits.extend(varicode::encode(bytes)),
                }
            }
        }
        let carrier = if burst.packets.is_empty() { SQUELCH_BITS } else { POSTAMBLE_BITS };
        bits.resize(bits.len() + carrier, true);
        bits
    }
}

impl Bearer for PskBearer {
    fn schemes(&self) -> &[Mcs] {
        &self.schemes
    }

    fn air_time(&self, burst: &Burst) -> Duration {
        Duration::from_secs_f64(psk::seconds(self.bits(burst).len(), self.speed))
    }

    fn marginal_snr_db(&self) -> f32 {
        // The threshold counts on all of a packet's FEC.
        self.schemes[0].threshold_db + 4.0
    }

    fn link_framing(self: Arc<Self>, longest_burst: Duration) -> Box<dyn LinkFraming> {
        Box::new(Runs { code: self.code, bearer: self, longest_burst })
    }

    fn framed_bytes(&self, packet: &Packet) -> usize {
        let tail = packet.tail.as_ref().map_or(0, Tail::bytes);
        self.code.frame(packet.mcs, &packet.bytes).bytes() + tail
    }

    fn identification_bytes(&self, call: &Callsign) -> usize {
        burst::identification(call).len()
    }

    fn first_call_mcs(&self) -> Option<usize> {
        // The robust scheme takes twice as long, and most calls do not need it.
        Some(SCHEMES - 1)
    }

    fn has_random_losses(&self) -> bool {
        // One wrong bit can add or drop a character, which no parity mends.
        self.code == Code::Bytes
    }

    fn latency(&self) -> Duration {
        self.latency
    }

    fn slot(&self) -> Duration {
        KEY_UP + Duration::from_secs_f64(DETECTION_SYMBOLS / psk::baud(self.speed))
    }
}

/// The bearer without its modem, for simulations that need no audio.
pub(crate) fn bearer(speed: u8, quadrature: bool, varicode: bool) -> Arc<dyn Bearer> {
    Arc::new(PskBearer::new(speed, quadrature, varicode))
}

/// What a deframer's finding means to a station.
pub(crate) fn heard(found: Found, snr_db: Option<f32>) -> Heard {
    match found {
        Found::Packet { mcs, bytes, doubt, .. } => Heard::Packet(HeardPacket {
            envelope: None,
            mcs,
            bytes,
            snr_db,
            snr_error_db: 0.0,
            is_mended: false,
            doubt,
        }),
        Found::Tail(tail) => Heard::Soft(Soft::Tail(tail)),
        Found::Identification(call) => Heard::Identification { call, snr_db },
    }
}

/// A packet that ended within this run, as monitors show it.
fn frame(found: &Found, run: &SoftRun, snr_db: f32) -> Option<Frame> {
    let &Found::Packet { ref bytes, doubt, bits, .. } = found else { return None };
    let duration = bits as f64 * run.period;
    Some(Frame {
        bytes: bytes.clone(),
        time: (run.start + run.llr.len() as f64 * run.period - duration).max(0.0),
        duration,
        snr_db,
        centre_hz: run.centre_hz,
        framing: None,
        repair: if doubt > 0.0 { Repair::Fec } else { Repair::None },
        doubt,
    })
}

struct PskLink {
    bearer: Arc<PskBearer>,
    quadrature: bool,
    options: TransmitOptions,
    centre_hz: f64,
    demodulator: psk::Receiver,
    keyboard: Keyboard,
    deframer: Deframer,
    /// The SNR of the latest runs of bits, newest last.
    snr_db: [f32; 5],
}

pub(crate) fn transceiver(
    speed: u8,
    quadrature: bool,
    options: &LinkOptions,
) -> Result<Box<dyn Transceiver>, ModeError> {
    let transmit = options.transmit.clone();
    let centre_hz = transmit.centre_hz.unwrap_or(psk::DEFAULT_CENTRE_HZ);
    let (rate, baud) = (f64::from(transmit.rate), psk::baud(speed));
    if centre_hz < baud || centre_hz + baud > rate / 2.0 {
        let why = format!("at {baud} baud the centre must be {baud} to {} Hz", rate / 2.0 - baud);
        return Err(ModeError::Unsuitable(why));
    }
    let input = Input {
        rate: f64::from(options.receive.rate),
        iq: false,
        centre_hz: options.receive.centre_hz.or(Some(centre_hz)),
    };
    Ok(Box::new(PskLink {
        bearer: Arc::new(PskBearer::new(speed, quadrature, options.varicode)),
        quadrature,
        options: transmit,
        centre_hz,
        demodulator: psk::Receiver::new(speed, quadrature, input),
        keyboard: Keyboard::new(quadrature),
        deframer: Deframer::default(),
        snr_db: [0.0; _],
    }))
}

impl Transceiver for PskLink {
    fn bearer(&self) -> Arc<dyn Bearer> {
        self.bearer.clone()
    }

    fn receive(&mut self, audio: &[f32], out: &mut Vec<Heard>) {
        let mut found = Vec::new();
        for block in self.demodulator.listen(Samples::Audio(audio)) {
            let run = &block.bits;
            self.snr_db.rotate_left(1);
            self.snr_db[4] = run.snr_db;
            self.deframer.push(&run.llr, &mut found);
            let has_packet = found.iter().any(|it| matches!(it, Found::Packet { .. }));
            self.keyboard.push(&block, has_packet, out);
            // The last runs of a burst already look into the silence after it.
            let mut sorted = self.snr_db;
            sorted.sort_by(f32::total_cmp);
            for found in found.drain(..) {
                out.extend(frame(&found, run, sorted[3]).map(Heard::Frame));
                out.push(heard(found, Some(sorted[3])));
            }
        }
    }

    fn busy(&self) -> bool {
        self.demodulator.busy() || self.deframer.is_inside_packet()
    }

    fn modulate(&mut self, burst: &Burst) -> Result<Audio, ModeError> {
        if let Some(packet) = burst.packets.iter().find(|packet| packet.bytes.len() > CAPACITY) {
            let size = packet.bytes.len();
            let why = format!("a packet of {size} bytes is above this mode's limit of {CAPACITY}");
            return Err(ModeError::Unsuitable(why));
        }
        let (bits, speed) = (self.bearer.bits(burst), self.bearer.speed);
        let (reverse, rate) = (self.options.reverse, f64::from(self.options.rate));
        Ok(Audio::new(psk::modulate(bits, speed, self.quadrature, reverse, rate, self.centre_hz)))
    }

    fn centre_hz(&self) -> Option<f64> {
        Some(self.centre_hz)
    }
}
