//! Our end of a link: its packets and waits, as the station's bearer has them.

use super::rate::{self, Limit, REPLY_BYTES};
use crate::frame::callsign::Callsign;
use crate::link::Context;
use crate::mode::bearer::{Bearer, Burst, Envelope, LinkFraming, Packet};
use std::time::Duration;

pub(crate) struct Endpoint {
    pub(crate) context: Context,
    pub(crate) framing: Box<dyn LinkFraming>,
    /// How long the channel must be clear until all that was on it has been heard.
    pub(crate) settling: Duration,
    /// From the end of our burst until an answer is overdue, unless the channel is busy.
    pub(crate) answer_timeout: Duration,
}

impl Endpoint {
    pub(crate) fn new(context: Context) -> Self {
        let Context { call, bearer, longest_burst, turnaround, .. } = &context;
        let answer_time = |mcs| bearer.time_of(call, 1, mcs, REPLY_BYTES, true);
        let slowest = (0..bearer.schemes().len()).map(answer_time).max().unwrap_or_default();
        let settling = bearer.latency() + bearer.slot();
        let answer_timeout = *turnaround + slowest + settling;
        let framing = bearer.clone().link_framing(*longest_burst);
        Self { context, framing, settling, answer_timeout }
    }

    pub(crate) fn bearer(&self) -> &dyn Bearer {
        &*self.context.bearer
    }

    /// From the end of a burst that ends with this packet until its answer is overdue.
    pub(crate) fn timeout_after(&self, packet: &Packet) -> Duration {
        let Context { call, bearer, turnaround, .. } = &self.context;
        if !bearer.asks_for_replies() {
            return self.answer_timeout;
        }
        let mcs = packet.reply.unwrap_or(packet.mcs);
        *turnaround + bearer.time_of(call, 1, mcs, REPLY_BYTES, true) + self.settling
    }

    /// The longest packet of a scheme, in bytes.
    pub(crate) fn capacity(&self, mcs: usize) -> usize {
        self.bearer().schemes()[mcs].capacity
    }

    pub(crate) fn packet(&self, to: &Callsign, mcs: usize, bytes: Vec<u8>) -> Packet {
        Packet::new(Envelope::direct(&self.context.call, to), mcs, bytes)
    }

    /// The most robust scheme that holds a packet of this length, or else the roomiest of those.
    pub(crate) fn robust_mcs(&self, length: usize) -> usize {
        rate::for_packet(self.bearer(), &self.context.call, Limit::MOST_ROBUST, length)
    }

    /// The packet in that scheme, with FEC where that is a choice.
    pub(crate) fn robust(&self, to: &Callsign, bytes: Vec<u8>) -> Packet {
        Packet { fec: true, ..self.packet(to, self.robust_mcs(bytes.len()), bytes) }
    }

    /// The mode of a packet of data in this MCS, and the modulation of its blocks if that can vary.
    pub(crate) fn name_scheme(&self, mcs: usize, packet: &[u8]) -> Option<String> {
        let mode = self.bearer().schemes().get(mcs)?.mode;
        let modulation = self.framing.modulation_of(packet);
        Some(modulation.map_or_else(|| mode.to_string(), |it| format!("{mode} in {it}")))
    }

    /// How a burst that starts with this packet carries its data, in words.
    pub(crate) fn describe_scheme(&self, first: &Packet, bytes_per_second: f64) -> String {
        let name = self.name_scheme(first.mcs, &first.bytes).unwrap_or_default();
        let fec = if first.fec { " with FX.25" } else { "" };
        format!("{name}{fec}, {:.0} bit/s", 8.0 * bytes_per_second)
    }

    pub(crate) fn air_time(&self, packets: &[Packet]) -> Duration {
        self.bearer().air_time(&Burst::of(packets.to_vec()))
    }

    /// Whether one burst can hold these packets.
    pub(crate) fn fits(&self, packets: &[Packet]) -> bool {
        self.air_time(packets) <= self.context.longest_burst
    }
}
