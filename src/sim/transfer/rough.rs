//! A medium for tests that loses, repeats and damages packets in every link framing.

use super::Usage;
use crate::dsp::Rng;
use crate::frame::burst::{Code, Deframer, Tail, soft_bits};
use crate::frame::{Damaged, varicode};
use crate::mode::bearer::{Bearer, Burst, Heard, HeardPacket, Packet, Soft};
use crate::mode::{packet_link, psk_link};
use crate::sim::packet_net::Medium;
use std::sync::Arc;

type Tamper = Box<dyn FnMut(&Packet, &mut Vec<bool>)>;

pub(in crate::sim) struct Rough {
    /// The chance that a packet is lost, and that it comes twice.
    pub(in crate::sim) loss: f64,
    pub(in crate::sim) repeats: f64,
    /// The chance that an AX.25 frame has a few wrong bits.
    pub(in crate::sim) damage: f64,
    /// The chance that a frame has a wrong bit and passes its check all the same.
    pub(in crate::sim) forgery: f64,
    /// Whether each frame that arrives is said to have been mended by its FEC.
    pub(in crate::sim) is_mended: bool,
    /// On the PSK31 family, the noise. Elsewhere, what a frame's SNR is said to be.
    pub(in crate::sim) snr_db: f32,
    /// Changes the bits of each PSK31 packet with its tail.
    pub(in crate::sim) tamper: Tamper,
    /// Stations that do not hear each other.
    pub(in crate::sim) apart: Option<[usize; 2]>,
    pub(in crate::sim) usage: [Usage; 3],
    /// Each packet that was sent, with its sender.
    pub(in crate::sim) sent: Vec<(usize, Packet)>,
    bearer: Arc<dyn Bearer>,
    /// On the PSK31 family, the code that the bearer sends in.
    code: Option<Code>,
    deframers: [Deframer; 3],
    rng: Rng,
}

impl Rough {
    /// It starts out perfect.
    pub(in crate::sim) fn new(bearer: Arc<dyn Bearer>, code: Option<Code>, seed: u64) -> Self {
        Self {
            loss: 0.0,
            repeats: 0.0,
            damage: 0.0,
            forgery: 0.0,
            is_mended: false,
            snr_db: 20.0,
            tamper: Box::new(|_, _| {}),
            apart: None,
            usage: Default::default(),
            sent: Vec::new(),
            bearer,
            code,
            deframers: Default::default(),
            rng: Rng::new(seed),
        }
    }

    /// `snr_db` is Es/N0 here. A lost packet's tail is still heard.
    fn carry_bits(&mut self, code: Code, to: usize, packet: &Packet) -> Vec<Heard> {
        let spell = |tail: &Tail| match tail {
            Tail::Bits(bits) => bits.clone(),
            Tail::Characters(bytes) => varicode::encode(bytes),
        };
        let mut bits = [vec![false; 16], spell(&code.frame(packet.mcs, &packet.bytes))].concat();
        let lost = if self.rng.chance(self.loss) { bits.len() } else { 0 };
        bits.extend(packet.tail.iter().flat_map(spell));
        (self.tamper)(packet, &mut bits);
        bits.extend([true; 4]);
        let (mut soft, mut found) = (soft_bits(&bits, self.snr_db, &mut self.rng), Vec::new());
        soft[..lost].fill(0.0);
        self.deframers[to].push(&soft, &mut found);
        found.into_iter().map(|found| psk_link::heard(found, None)).collect()
    }

    fn carry_frame(&mut self, packet: &Packet, mut whole: HeardPacket) -> Vec<Heard> {
        let too_weak = self.snr_db < self.bearer.schemes()[packet.mcs].threshold_db;
        if self.rng.chance(self.loss) || too_weak {
            return Vec::new();
        }
        if self.bearer.sends_envelope() && self.rng.chance(self.damage) {
            let mut bytes =
                packet_link::frames(&Burst::of(vec![packet.clone()])).unwrap().remove(0);
            (0..3).for_each(|_| self.flip(&mut bytes));
            let reliability = vec![5.0; 8 * bytes.len()];
            return vec![Heard::Soft(Soft::Frame(Damaged {
                bytes,
                reliability,
                time: 0.0,
                snr_db: 0.0,
            }))];
        }
        if self.rng.chance(self.forgery) {
            self.flip(&mut whole.bytes);
        }
        vec![Heard::Packet(HeardPacket {
            snr_db: Some(self.snr_db),
            is_mended: self.is_mended,
            ..whole
        })]
    }

    fn flip(&mut self, bytes: &mut [u8]) {
        bytes[self.rng.below(bytes.len())] ^= 1 << self.rng.below(8);
    }
}

impl Medium for Rough {
    fn audible(&self, from: usize, to: usize) -> bool {
        self.apart != Some([from.min(to), from.max(to)])
    }

    fn observe(&mut self, from: usize, burst: &Burst) {
        self.usage[from].add(self.bearer.as_ref(), burst);
        self.sent.extend(burst.packets.iter().map(|packet| (from, packet.clone())));
    }

    fn carry(&mut self, _: usize, to: usize, packet: &Packet, whole: HeardPacket) -> Vec<Heard> {
        let copies = 1 + usize::from(self.rng.chance(self.repeats));
        let copy = |_| match self.code {
            Some(code) => self.carry_bits(code, to, packet),
            None => self.carry_frame(packet, whole.clone()),
        };
        (0..copies).flat_map(copy).collect()
    }
}
