//! Link packets in AX.25 frames.
//!
//! A packet is the information field of a UI frame with PID F0, or of a UA frame, which has no PID.

use super::bearer::{
    Bearer, Burst, Envelope, Heard, HeardPacket, LinkFraming, LinkOptions, Mcs, Packet, Soft,
    Transceiver,
};
use super::packet::{DiversityReceiver, Framer, PacketReceiver, PacketTransmitter};
use super::packet_blocks::PacketBlocks;
use super::{Audio, Keying, Kind, Mode, ModeError, TransmitOptions, tame};
use crate::dsp::{self, Samples};
use crate::frame::ax25::{Address, Ax25, LONGEST_PATH, NO_LAYER_3, POLL, UA, UI};
use crate::frame::callsign::Callsign;
use crate::frame::deframer::Outcome;
use crate::frame::{Frame, Framing, Repair, fx25};
use crate::modem::{afsk, bpsk};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// The longest information field that every TNC and digipeater takes.
const CAPACITY: usize = 256;
/// The packets that fill FX.25's blocks of 191 + 64 and 223 + 32 bytes, with room for the usual
/// stuffing, and how many decibels less they need than a full plain frame, as measured on
/// 1200 Bd AFSK in white noise.
const FX25_BLOCKS: [(usize, f32); 2] = [(166, 3.0), (197, 2.5)];
/// What HDLC adds to a frame: the FCS and two flags.
const HDLC_BYTES: usize = 4;
/// The destination of a station identification, and how its text starts.
const ID: &str = "ID";
const ID_TEXT: &str = "DE ";
/// Carrier detection takes about this many symbols, and a radio about this long to key up.
const DETECTION_SYMBOLS: f64 = 64.0;
const KEY_UP: Duration = Duration::from_millis(50);
/// What an external TNC adds between the air and its port.
const TNC_LATENCY: Duration = Duration::from_millis(500);
/// The audio that the receiver takes at a time, which delays carrier detection.
const BLOCK: Duration = Duration::from_millis(20);

struct PacketBearer {
    schemes: [Mcs; 1],
    fec_schemes: Vec<Mcs>,
    framer: Framer,
    /// In microseconds. The links hold the bearer while a TNC client changes this.
    preamble: AtomicU64,
    /// An external TNC keeps the preamble that it was given at the start.
    fixed_preamble: bool,
    latency: Duration,
}

impl PacketBearer {
    fn new(framer: Framer, latency: Duration) -> Self {
        let Framer { keying, baud, .. } = framer;
        // Eb/N0 at which nine full packets in ten arrive.
        let needed_db: f64 = match keying {
            Keying::Afsk => 8.0,
            Keying::G3ruh | Keying::Fsk => 8.0,
            Keying::Bpsk => 7.0,
        };
        let threshold_db = dsp::snr_db(10f64.powf(needed_db / 10.0), f64::from(baud));
        let mode = Mode(Kind::Packet { keying, baud });
        let schemes = [Mcs { mode, capacity: CAPACITY, threshold_db }];
        let block = |(capacity, gain_db): (usize, f32)| Mcs {
            mode,
            capacity,
            threshold_db: threshold_db - gain_db,
        };
        let fec_schemes = if framer.framing == Framing::Ax25 {
            FX25_BLOCKS.map(block).into()
        } else {
            Vec::new()
        };
        let bearer = Self {
            schemes,
            fec_schemes,
            framer,
            preamble: AtomicU64::new(0),
            fixed_preamble: false,
            latency,
        };
        bearer.set_preamble(framer.preamble);
        bearer
    }

    /// Pairs each of a burst's frames with whether it goes as FX.25 at its packet's wish.
    fn with_fec(&self, burst: &Burst, frames: Vec<Vec<u8>>) -> Vec<(Vec<u8>, bool)> {
        let granted = burst.packets.iter().map(|packet| packet.fec && !self.fec_schemes.is_empty());
        let wishes = burst.identify.iter().map(|_| false).chain(granted);
        frames.into_iter().zip(wishes.chain(std::iter::repeat(false))).collect()
    }
}

impl Bearer for PacketBearer {
    fn schemes(&self) -> &[Mcs] {
        &self.schemes
    }

    fn fec_schemes(&self) -> &[Mcs] {
        &self.fec_schemes
    }

    fn air_time(&self, burst: &Burst) -> Duration {
        let preamble = Duration::from_micros(self.preamble.load(Ordering::Relaxed));
        let framer = Framer { preamble, ..self.framer };
        let frames = self.with_fec(burst, unchecked_frames(burst));
        // A burst that cannot be sent keeps nobody waiting.
        let symbols = framer.symbols(&frames).map_or(0, |symbols| symbols.len());
        Duration::from_secs_f64(symbols as f64 / f64::from(framer.baud))
    }

    fn set_preamble(&self, preamble: Duration) {
        if !self.fixed_preamble {
            self.preamble
                .store(preamble.as_micros().try_into().unwrap_or(u64::MAX), Ordering::Relaxed);
        }
    }

    fn marginal_snr_db(&self) -> f32 {
        // The threshold is that of a plain frame without repairs. AFSK's cells arrive whole in
        // FX.25 down to 3.5 dB below it, as measured at 1200 Bd in white noise.
        self.schemes[0].threshold_db - if self.framer.keying == Keying::Afsk { 4.0 } else { 2.5 }
    }

    fn sends_envelope(&self) -> bool {
        true
    }

    fn carries_frames(&self) -> bool {
        true
    }

    fn link_framing(self: Arc<Self>, longest_burst: Duration) -> Box<dyn LinkFraming> {
        PacketBlocks::boxed(self, longest_burst)
    }

    fn framed_bytes(&self, packet: &Packet) -> usize {
        let frame = frame_of(packet);
        if !packet.fec || self.fec_schemes.is_empty() {
            return frame.len() + HDLC_BYTES;
        }
        let mut bits = Vec::new();
        fx25::emit(&frame, &mut bits);
        bits.len().div_ceil(8)
    }

    fn identification_bytes(&self, call: &Callsign) -> usize {
        let alone = Burst { identify: Some(call.clone()), ..Burst::default() };
        unchecked_frames(&alone).concat().len() + HDLC_BYTES
    }

    fn latency(&self) -> Duration {
        self.latency
    }

    fn slot(&self) -> Duration {
        KEY_UP + BLOCK + Duration::from_secs_f64(DETECTION_SYMBOLS / f64::from(self.framer.baud))
    }
}

/// The bearer of an external TNC that runs at `baud`, with this TXDELAY or else the usual one.
pub(crate) fn tnc_bearer(baud: u32, preamble: Option<Duration>) -> Arc<dyn Bearer> {
    let keying = if baud > 2400 { Keying::G3ruh } else { Keying::Afsk };
    let options = TransmitOptions { preamble, ..TransmitOptions::new(0) };
    let bearer = PacketBearer::new(Framer::new(keying, baud.max(1), &options), TNC_LATENCY);
    // KISS has no way to ask for a framing.
    Arc::new(PacketBearer { fec_schemes: Vec::new(), fixed_preamble: true, ..bearer })
}

/// The AX.25 frames of a burst, without FCS. Fails on a packet that does not fit.
pub(crate) fn frames(burst: &Burst) -> Result<Vec<Vec<u8>>, ModeError> {
    for packet in &burst.packets {
        let (size, hops) = (packet.bytes.len(), packet.envelope.path.len());
        let why = if size > CAPACITY {
            format!("a packet of {size} bytes does not fit an AX.25 frame's {CAPACITY}")
        } else if hops > LONGEST_PATH {
            format!("a path has at most {LONGEST_PATH} digipeaters, not {hops}")
        } else if packet.tail.is_some() {
            "an AX.25 frame cannot be followed by unframed data".into()
        } else {
            continue;
        };
        return Err(ModeError::Unsuitable(why));
    }
    Ok(unchecked_frames(burst))
}

fn unchecked_frames(burst: &Burst) -> Vec<Vec<u8>> {
    let identification = burst.identify.iter().map(|call| {
        let to = ID.parse().expect("ID is a valid address");
        Ax25::ui(Address::of(call), to, Vec::new(), format!("{ID_TEXT}{call}").as_bytes()).emit()
    });
    identification.chain(burst.packets.iter().map(frame_of)).chain(burst.frames.clone()).collect()
}

fn frame_of(packet: &Packet) -> Vec<u8> {
    let Envelope { from, to, path, acknowledgement, poll } = &packet.envelope;
    let path = path.iter().map(Address::of).collect();
    let mut frame = Ax25::ui(Address::of(from), Address::of(to), path, &packet.bytes);
    if *acknowledgement {
        // A UA is a response, which has the command bits the other way round.
        (frame.destination.marked, frame.source.marked) = (false, true);
        (frame.control, frame.pid) = (UA, None);
    }
    frame.control |= if *poll { POLL } else { 0 };
    frame.emit()
}

/// What a whole frame means to a station. A frame from an external TNC has a NaN for its SNR: see
/// [`Frame::from_tnc`].
pub(crate) fn heard(frame: Frame) -> Vec<Heard> {
    let meaning = meaning(&frame);
    [Heard::Frame(frame)].into_iter().chain(meaning).collect()
}

fn meaning(frame: &Frame) -> Option<Heard> {
    let fields = Ax25::parse(&frame.bytes)?;
    let acknowledgement = match (fields.control & !POLL, fields.pid) {
        (UI, Some(NO_LAYER_3)) => false,
        (UA, _) => true,
        _ => return None,
    };
    let snr_db = Some(frame.snr_db).filter(|snr_db| snr_db.is_finite());
    if let Some(call) = identification(&fields) {
        return Some(Heard::Identification { call, snr_db });
    }
    // Until the last digipeater has repeated a frame, an answer would collide with it.
    if fields.path.last().is_some_and(|last| !last.marked) {
        return None;
    }
    let envelope = Envelope {
        from: fields.source.callsign()?,
        to: fields.destination.callsign()?,
        path: fields.path.iter().map(Address::callsign).collect::<Option<_>>()?,
        acknowledgement,
        poll: fields.control & POLL != 0,
    };
    let bytes = fields.information.to_vec();
    let doubt = frame.doubt;
    Some(Heard::Packet(HeardPacket {
        envelope: Some(envelope),
        mcs: 0,
        bytes,
        snr_db,
        snr_error_db: 0.0,
        is_mended: frame.repair != Repair::None,
        doubt,
    }))
}

fn identification(fields: &Ax25<'_>) -> Option<Callsign> {
    let text = str::from_utf8(fields.information).ok()?.strip_prefix(ID_TEXT)?;
    (fields.destination.name() == ID.as_bytes()).then(|| text.parse().ok())?
}

/// One receiver, or two on the sides of stereo audio.
enum Receivers {
    One(Box<PacketReceiver>),
    Two(Box<DiversityReceiver>),
}

struct PacketTransceiver {
    bearer: Arc<PacketBearer>,
    receivers: Receivers,
    transmitter: PacketTransmitter,
    centre_hz: Option<f64>,
    audio: Vec<f32>,
}

pub(crate) fn transceiver(
    keying: Keying,
    baud: u32,
    options: &LinkOptions,
) -> Result<Box<dyn Transceiver>, ModeError> {
    let (latency, receivers) = if options.diversity {
        let both = DiversityReceiver::new(keying, baud, &options.receive, BLOCK)?;
        (both.latency(), Receivers::Two(Box::new(both)))
    } else {
        let one = PacketReceiver::new(keying, baud, &options.receive, BLOCK)?;
        (one.latency(), Receivers::One(Box::new(one)))
    };
    let transmitter = PacketTransmitter::new(keying, baud, &options.transmit)?;
    let latency = Duration::from_secs_f64(latency);
    let bearer = Arc::new(PacketBearer::new(transmitter.framer, latency));
    let centre_hz = match keying {
        Keying::Afsk => options.transmit.centre_hz.or(Some(afsk::usual_centre_hz(baud.into()))),
        Keying::Bpsk => options.transmit.centre_hz.or(Some(bpsk::usual_centre_hz(baud.into()))),
        Keying::G3ruh | Keying::Fsk => None,
    };
    Ok(Box::new(PacketTransceiver { bearer, receivers, transmitter, centre_hz, audio: Vec::new() }))
}

impl Transceiver for PacketTransceiver {
    fn bearer(&self) -> Arc<dyn Bearer> {
        self.bearer.clone()
    }

    fn inputs(&self) -> usize {
        match self.receivers {
            Receivers::One(_) => 1,
            Receivers::Two(_) => 2,
        }
    }

    fn receive(&mut self, audio: &[f32], out: &mut Vec<Heard>) {
        self.audio.clear();
        self.audio.extend(audio.iter().copied().map(tame));
        let outcomes = match &mut self.receivers {
            Receivers::One(one) => one.receive(Samples::Audio(&self.audio)),
            Receivers::Two(both) => both.receive(&self.audio),
        };
        for outcome in outcomes {
            match outcome {
                Outcome::Whole(frame) => out.extend(heard(frame)),
                Outcome::Early(frame) => out.extend(meaning(&frame)),
                Outcome::Late(frame) => out.push(Heard::Frame(frame)),
                Outcome::Damaged(damaged) => out.push(Heard::Soft(Soft::Frame(damaged))),
            }
        }
    }

    fn busy(&self) -> bool {
        match &self.receivers {
            Receivers::One(one) => one.busy(),
            Receivers::Two(both) => both.busy(),
        }
    }

    fn modulate(&mut self, burst: &Burst) -> Result<Audio, ModeError> {
        self.transmitter.modulate(&self.bearer.with_fec(burst, frames(burst)?))
    }

    fn centre_hz(&self) -> Option<f64> {
        self.centre_hz
    }

    fn set_preamble(&mut self, preamble: Duration) {
        self.transmitter.framer.preamble = preamble;
        self.bearer.set_preamble(preamble);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: u32 = 12_000;

    fn station() -> Box<dyn Transceiver> {
        transceiver(Keying::Afsk, 1200, &LinkOptions::new(RATE)).unwrap()
    }

    fn packet(bytes: &[u8]) -> Packet {
        let [from, to] = ["N0CALL-1", "N0CALL-2"].map(|call| call.parse().unwrap());
        Packet::new(Envelope::direct(&from, &to), 0, bytes.to_vec())
    }

    fn listen(mut audio: Vec<f32>) -> Vec<Heard> {
        let (mut station, mut heard) = (station(), Vec::new());
        let latency = station.bearer().latency().as_secs_f64() * f64::from(RATE);
        audio.resize(audio.len() + latency as usize, 0.0);
        station.receive(&audio, &mut heard);
        heard.retain(|heard| !matches!(heard, Heard::Frame(_)));
        heard
    }

    #[test]
    fn a_burst_lasts_its_air_time_and_arrives_within_the_latency() {
        let mut sent = packet(b"hello");
        (sent.envelope.acknowledgement, sent.envelope.poll) = (true, true);
        let burst = Burst { identify: "OE/N0CALL/P".parse().ok(), ..Burst::of(vec![sent.clone()]) };
        let audio: Vec<f32> = station().modulate(&burst).unwrap().collect();
        let seconds = audio.len() as f64 / f64::from(RATE);
        assert!((seconds - station().bearer().air_time(&burst).as_secs_f64()).abs() < 0.01);
        let heard = listen(audio);
        let [Heard::Identification { call, .. }, Heard::Packet(packet)] = &heard[..] else {
            panic!("{heard:?}")
        };
        assert_eq!(Some(call), burst.identify.as_ref());
        assert_eq!((&packet.bytes, packet.envelope.as_ref()), (&sent.bytes, Some(&sent.envelope)));
    }

    #[test]
    fn only_a_packet_that_asks_goes_as_fx25_and_the_air_time_allows_for_it() {
        let packets = [true, false].map(|fec| Packet { fec, ..packet(&[u8::from(fec); 40]) });
        let burst = Burst { identify: "OE/N0CALL/P".parse().ok(), ..Burst::of(packets.into()) };
        let mut audio: Vec<f32> = station().modulate(&burst).unwrap().collect();
        let seconds = audio.len() as f64 / f64::from(RATE);
        assert!((seconds - station().bearer().air_time(&burst).as_secs_f64()).abs() < 0.01);
        audio.resize(audio.len() + RATE as usize, 0.0);
        let mut heard = Vec::new();
        station().receive(&audio, &mut heard);
        let framing = |heard: &Heard| if let Heard::Frame(it) = heard { it.framing } else { None };
        let framings = Vec::from_iter(heard.iter().filter_map(framing));
        assert_eq!(framings, [Framing::Ax25, Framing::Fx25, Framing::Ax25]);
    }

    #[test]
    fn an_external_tnc_takes_no_longer_over_a_packet_that_asks_for_fec() {
        let time = |fec| {
            tnc_bearer(1200, None).air_time(&Burst::of(vec![Packet { fec, ..packet(b"hello") }]))
        };
        assert_eq!(time(true), time(false));
    }

    #[test]
    fn a_frame_with_a_hole_in_it_arrives_as_damaged() {
        let burst = Burst::of(vec![packet(&crate::dsp::Rng::new(1).bytes(120))]);
        let mut audio: Vec<f32> = station().modulate(&burst).unwrap().collect();
        audio[10_000..10_300].fill(0.0);
        let heard = listen(audio);
        let [Heard::Soft(Soft::Frame(damaged))] = &heard[..] else { panic!("{heard:?}") };
        assert_eq!(damaged.bytes[..60], frames(&burst).unwrap()[0][..60]);
    }

    #[test]
    fn a_packet_is_heard_only_after_its_last_digipeater() {
        let mut sent = packet(b"hello");
        sent.envelope.path.push("RELAY".parse().unwrap());
        let mut bytes = frame_of(&sent);
        assert_eq!(meaning(&Frame::from_tnc(bytes.clone(), 0.0)), None);
        bytes[20] |= 0x80;
        assert!(matches!(meaning(&Frame::from_tnc(bytes, 0.0)), Some(Heard::Packet(_))));
    }
}
