//! The HF waveform as a bearer of the link protocols.
//!
//! A transmission is one or more of the modem's bursts, back to back. A short packet is a head
//! alone, packets of one length share a body, and a run's blocks are the body behind its head.

use super::ladder::{Ladder, Step};
use super::lead::Lead;
use super::runs::Runs;
use super::wire::{Batch, Content, MOST_PACKETS, Run, SHORT, Tag};
use crate::dsp::Samples;
use crate::fec::check24::CHECK_BYTES;
use crate::frame::burst::Tail;
use crate::frame::callsign::Callsign;
use crate::frame::{Frame, Repair};
use crate::mode::bearer::{Bearer, Burst, Heard, HeardBody, HeardPacket, LinkFraming, Mcs};
use crate::mode::bearer::{Packet, Soft, Transceiver};
use crate::mode::{Audio, ModeError};
use crate::modem::ofdm::{self, Head, MOST_SYMBOLS, Quality, SYMBOL_SECONDS, Scheme, Width};
use std::sync::Arc;
use std::time::Duration;

/// Starts a packet that holds a packed call sign.
const IDENTIFICATION: u8 = 0x80;
/// The SNRs for which a first call and an identification are made. A faster call would more often
/// need a second one, and a slower identification would lengthen every timeout.
const FIRST_CALL_DB: f32 = -6.5;
const IDENTIFICATION_DB: f32 = -6.5;
/// The bytes of a head, with its check.
const HEAD_BYTES: usize = 11;

pub(super) struct HfBearer {
    pub(super) ladder: Ladder,
    lead: Lead,
}

/// One of the modem's bursts, before its body is coded.
struct Plan {
    width: Width,
    speed: u8,
    tag: Tag,
    body: Option<(Scheme, usize)>,
    packets: Vec<Vec<u8>>,
    run: Vec<bool>,
}

/// The length of a body for so many bits. A shorter one than these would have too few pilots to
/// show the channel, and its soft values would be bold and wrong.
fn body_symbols(scheme: Scheme, bits: usize) -> usize {
    scheme.symbols_for(bits).max(if scheme.width() == Width::Wide { 4 } else { 6 })
}

impl Plan {
    fn packets(step: &Step, reply: u8, packets: Vec<Vec<u8>>) -> Self {
        let (content, body) = if packets[0].len() <= SHORT {
            (Content::Short(packets[0].clone()), None)
        } else {
            let batch = Batch::of(&packets);
            let bits = packets.len() * step.packet_bits(batch.coded_length());
            (Content::Packets(batch), Some((step.body, body_symbols(step.body, bits))))
        };
        let (width, tag) = (step.body.width(), Tag { reply, content });
        Self { width, speed: step.speed, tag, body, packets, run: Vec::new() }
    }

    fn run(step: &Step, reply: u8, packet: &Packet) -> Option<Self> {
        let Some(Tail::Bits(bits)) = &packet.tail else { return None };
        let (run, scheme) = Run::of_packet(&packet.bytes)?;
        let (width, tag) = (scheme.width(), Tag { reply, content: Content::Run(run) });
        let (speed, body) =
            (step.speed_in(width), Some((scheme, body_symbols(scheme, bits.len()))));
        Some(Self { width, speed, tag, body, packets: Vec::new(), run: bits.clone() })
    }

    fn seconds(&self) -> f64 {
        let symbols = self.body.map_or(0, |(_, symbols)| symbols);
        ofdm::head_seconds(self.width, self.speed) + symbols as f64 * SYMBOL_SECONDS
    }

    fn audio(self, rate: f64, centre_hz: f64) -> impl Iterator<Item = f32> + Send {
        let bits = match (&self.tag.content, self.body) {
            (Content::Packets(batch), Some((scheme, symbols))) => {
                batch.encode(&self.packets, scheme.capacity(symbols))
            }
            (_, body) => {
                let mut bits = self.run;
                bits.resize(body.map_or(0, |(scheme, symbols)| scheme.capacity(symbols)), false);
                bits
            }
        };
        let body = self.body.map(|(scheme, _)| (scheme, &bits[..]));
        let burst =
            ofdm::Burst { width: self.width, speed: self.speed, tag: self.tag.emit(), body };
        ofdm::modulate(&burst, rate, centre_hz).into_iter()
    }
}

impl HfBearer {
    pub(super) fn new(width: Width, lead: Duration) -> Self {
        let bearer = Self { ladder: Ladder::new(width), lead: Lead::default() };
        bearer.lead.set(lead);
        bearer
    }

    fn step(&self, mcs: usize) -> &Step {
        &self.ladder.steps[mcs.min(self.ladder.steps.len() - 1)]
    }

    fn plans(&self, burst: &Burst) -> Vec<Plan> {
        let mut plans = Vec::new();
        if let Some(call) = &burst.identify {
            let mut bytes = vec![IDENTIFICATION];
            call.pack(&mut bytes);
            // Always narrow, since the station may be in a 500 Hz segment with an `hf500` peer.
            let step = self.step(self.ladder.fastest(Width::Narrow, IDENTIFICATION_DB));
            plans.push(Plan::packets(step, self.step(0).number, vec![bytes]));
        }
        let alike = |a: &Packet, b: &Packet| {
            let shape = |it: &Packet| (it.mcs, it.reply, it.bytes.len(), it.tail.is_some());
            shape(a) == shape(b) && a.bytes.len() > SHORT && a.tail.is_none()
        };
        for packets in burst.packets.chunk_by(alike) {
            let (first, step) = (&packets[0], self.step(packets[0].mcs));
            let reply = self.step(first.reply.unwrap_or(first.mcs)).number;
            if first.tail.is_some() {
                plans.extend(Plan::run(step, reply, first));
                continue;
            }
            let fitting = step.body.capacity(MOST_SYMBOLS) / step.packet_bits(first.bytes.len());
            for batch in packets.chunks(fitting.clamp(1, MOST_PACKETS)) {
                let bytes = batch.iter().map(|packet| packet.bytes.clone());
                plans.push(Plan::packets(step, reply, bytes.collect()));
            }
        }
        plans
    }
}

/// One unit of a head, after which a signal well above the noise is found.
fn slot(width: Width) -> Duration {
    Duration::from_secs_f64(ofdm::head_seconds(width, 0) + ofdm::LATENCY_SECONDS)
}

impl Bearer for HfBearer {
    fn schemes(&self) -> &[Mcs] {
        &self.ladder.schemes
    }

    fn air_time(&self, burst: &Burst) -> Duration {
        self.lead.get()
            + Duration::from_secs_f64(
                self.plans(burst).iter().map(Plan::seconds).sum::<f64>().abs(),
            )
    }

    fn set_preamble(&self, preamble: Duration) {
        self.lead.set(preamble);
    }

    fn latency(&self) -> Duration {
        Duration::from_secs_f64(ofdm::LATENCY_SECONDS)
    }

    fn slot(&self) -> Duration {
        slot(self.ladder.width)
    }

    fn link_framing(self: Arc<Self>, longest_burst: Duration) -> Box<dyn LinkFraming> {
        Box::new(Runs { ladder: self.ladder.clone(), longest_burst, lead: self.lead.clone() })
    }

    fn framed_bytes(&self, packet: &Packet) -> usize {
        let body = match &packet.tail {
            Some(tail) => tail.bytes(),
            None if packet.bytes.len() <= SHORT => 0,
            None => self.step(packet.mcs).packet_bits(packet.bytes.len()).div_ceil(8),
        };
        HEAD_BYTES + body
    }

    fn identification_bytes(&self, call: &Callsign) -> usize {
        let mut packed = Vec::new();
        call.pack(&mut packed);
        HEAD_BYTES + packed.len() + CHECK_BYTES
    }

    fn identification_slot(&self) -> Option<Duration> {
        Some(slot(Width::Narrow))
    }

    fn first_call_mcs(&self) -> Option<usize> {
        Some(self.ladder.fastest(self.ladder.width, FIRST_CALL_DB))
    }

    fn asks_for_replies(&self) -> bool {
        true
    }

    fn marginal_snr_db(&self) -> f32 {
        // Any SNR needs repairs, since the code rate follows it. This one makes a brisk demonstration.
        0.0
    }
}

pub(super) struct Sender {
    pub(super) bearer: Arc<HfBearer>,
    pub(super) rate: f64,
    pub(super) centre_hz: f64,
}

impl Sender {
    /// Each of the modem's bursts is modulated when its turn comes.
    pub(super) fn audio(&self, burst: &Burst) -> Result<Audio, ModeError> {
        if !burst.frames.is_empty() {
            return Err(ModeError::Unsuitable("the HF modes do not carry AX.25 frames".into()));
        }
        let fits = |packet: &&Packet| {
            let capacity = self.bearer.schemes().get(packet.mcs).map_or(0, |mcs| mcs.capacity);
            packet.bytes.len() <= capacity
                && (packet.tail.is_none() || Run::of_packet(&packet.bytes).is_some())
        };
        if let Some(packet) = burst.packets.iter().find(|packet| !fits(packet)) {
            let why = format!("a packet of {} bytes does not fit its MCS", packet.bytes.len());
            return Err(ModeError::Unsuitable(why));
        }
        let (rate, centre_hz, plans) = (self.rate, self.centre_hz, self.bearer.plans(burst));
        let lead = std::iter::repeat_n(0.0, (self.bearer.lead.get().as_secs_f64() * rate) as usize);
        Ok(Audio::new(lead.chain(plans.into_iter().flat_map(move |it| it.audio(rate, centre_hz)))))
    }
}

/// The `index`th of the `count` frames of a burst. All are spread over the whole of it, so each is
/// given an equal share of its time.
pub(super) fn frame(
    bytes: Vec<u8>,
    (index, count): (usize, usize),
    heard: &ofdm::Heard,
    centre_hz: f64,
) -> Frame {
    let (head, quality) = parts(heard);
    let duration = (head.end - head.start) / count as f64;
    Frame {
        bytes,
        time: head.start.max(0.0) + index as f64 * duration,
        duration,
        snr_db: heard.snr_db(),
        centre_hz: centre_hz as f32 + quality.offset_hz,
        framing: None,
        repair: Repair::None,
        doubt: 0.0,
    }
}

/// The packets that the modem has completed, as frames.
pub(super) fn packets(heard: &ofdm::Heard, centre_hz: f64) -> Vec<Frame> {
    let (head, _) = parts(heard);
    let packets = match (heard, Tag::parse(head.tag, head.body.is_some()).map(|tag| tag.content)) {
        (ofdm::Heard::Head(_), Some(Content::Short(bytes))) => vec![Some(bytes)],
        (ofdm::Heard::Body(body), Some(Content::Packets(batch))) => batch.decode(&body.llr),
        _ => Vec::new(),
    };
    let count = packets.len();
    let framed =
        |(index, bytes): (usize, Option<_>)| Some(frame(bytes?, (index, count), heard, centre_hz));
    packets.into_iter().enumerate().filter_map(framed).collect()
}

pub(super) fn parts(heard: &ofdm::Heard) -> (&Head, &Quality) {
    match heard {
        ofdm::Heard::Head(head) => (head, &head.quality),
        ofdm::Heard::Body(body) => (&body.head, &body.quality),
    }
}

pub(super) struct Modem {
    sender: Sender,
    receiver: ofdm::Receiver,
}

impl Modem {
    pub(super) fn new(sender: Sender, receiver: ofdm::Receiver) -> Self {
        Self { sender, receiver }
    }

    fn understand(&self, heard: ofdm::Heard, out: &mut Vec<Heard>) {
        let (head, quality) = parts(&heard);
        let Some(Tag { reply, content }) = Tag::parse(head.tag, head.body.is_some()) else {
            return;
        };
        let (mcs, snr_db) = (self.sender.bearer.ladder.asked_for(reply), Some(quality.snr_db));
        let snr_error_db = quality.snr_db - heard.snr_db();
        let packet = |bytes| {
            Heard::Packet(HeardPacket {
                envelope: None,
                mcs,
                bytes,
                snr_db,
                snr_error_db,
                is_mended: false,
                doubt: 0.0,
            })
        };
        if let (Content::Run(run), Some((scheme, _))) = (content, head.body) {
            return out.push(match heard {
                ofdm::Heard::Head(_) => packet(run.packet(scheme)),
                ofdm::Heard::Body(body) => Heard::Soft(Soft::Body(HeardBody(body.into()))),
            });
        }
        for (index, frame) in packets(&heard, self.sender.centre_hz).into_iter().enumerate() {
            if index == 0 {
                out.push(Heard::Soft(Soft::Forecast(super::forecast::by_scheme(quality))));
            }
            let packed = frame.bytes.strip_prefix(&[IDENTIFICATION]).and_then(Callsign::unpack);
            out.push(match packed {
                Some((call, [])) => Heard::Identification { call, snr_db: Some(frame.snr_db) },
                _ => packet(frame.bytes.clone()),
            });
            out.push(Heard::Frame(frame));
        }
    }
}

impl Transceiver for Modem {
    fn bearer(&self) -> Arc<dyn Bearer> {
        self.sender.bearer.clone()
    }

    fn receive(&mut self, audio: &[f32], out: &mut Vec<Heard>) {
        let mut heard = Vec::new();
        self.receiver.push(Samples::Audio(audio), &mut heard);
        heard.into_iter().for_each(|heard| self.understand(heard, out));
    }

    fn busy(&self) -> bool {
        self.receiver.busy()
    }

    fn modulate(&mut self, burst: &Burst) -> Result<Audio, ModeError> {
        self.sender.audio(burst)
    }

    fn centre_hz(&self) -> Option<f64> {
        Some(self.sender.centre_hz)
    }

    fn set_preamble(&mut self, preamble: Duration) {
        self.sender.bearer.set_preamble(preamble);
    }
}
