//! Stations joined packet by packet, with no audio. It runs the real protocols, channel access and
//! air times, and is fast enough for a thousand stations.
//!
//! A station hears nothing while it transmits, and two transmissions that overlap at a station
//! destroy each other's packets there.

use super::ledger::Ledger;
use super::stepping::{self, Stepped};
use crate::engine::{Engine, Permit, Settings};
use crate::link::{Command, Job, Time};
use crate::mode::bearer::{Bearer, Burst, Heard, HeardPacket, Packet};
use std::sync::Arc;
use std::time::Duration;

/// What the channel does to packets.
pub(crate) trait Medium {
    /// Whether `to` can hear `from` at all. If not, it neither defers to it nor suffers from it.
    fn audible(&self, _from: usize, _to: usize) -> bool {
        true
    }

    /// Sees each burst once, as it starts.
    fn observe(&mut self, _from: usize, _burst: &Burst) {}

    /// What `to` hears of a packet that met no collision. `whole` is the packet undamaged, without
    /// its tail.
    fn carry(&mut self, from: usize, to: usize, packet: &Packet, whole: HeardPacket) -> Vec<Heard>;
}

pub(crate) struct Node {
    #[cfg(test)]
    pub(crate) settings: Settings,
    pub(crate) engine: Engine,
    pub(crate) ledger: Ledger,
}

struct Transmission {
    from: usize,
    start: Time,
    end: Time,
    /// Packets that have not yet been heard, last first, each with its start and end.
    packets: Vec<(Time, Time, Packet)>,
    keyed: bool,
}

pub(crate) struct PacketNet<M> {
    pub(crate) nodes: Vec<Node>,
    pub(crate) medium: M,
    pub(crate) now: Time,
    bearer: Arc<dyn Bearer>,
    /// Those that are on the air, or ended recently enough to matter.
    transmissions: Vec<Transmission>,
}

impl<M: Medium> PacketNet<M> {
    pub(crate) fn new(bearer: Arc<dyn Bearer>, stations: Vec<Settings>, medium: M) -> Self {
        let node = |settings| Node {
            engine: Engine::new(&settings, bearer.clone(), Time::ZERO, []),
            ledger: Ledger::default(),
            #[cfg(test)]
            settings,
        };
        let nodes = stations.into_iter().map(node).collect();
        Self { nodes, medium, now: Time::ZERO, bearer, transmissions: Vec::new() }
    }

    pub(crate) fn submit(&mut self, station: usize, job: Job) {
        let command = self.nodes[station].ledger.submit(job);
        self.command(station, &command);
    }

    pub(crate) fn command(&mut self, station: usize, command: &Command) {
        self.nodes[station].engine.command(self.now, command);
        if self.nodes[station].engine.abandons_burst() {
            self.unkey(station);
            self.nodes[station].engine.cut(self.now);
        }
        self.nodes[station].settle(self.now);
    }

    /// Takes a station's burst off the air, with the packets that have not ended yet.
    fn unkey(&mut self, station: usize) {
        let now = self.now;
        for transmission in self.transmissions.iter_mut().filter(|t| t.from == station && t.keyed) {
            transmission.packets.retain(|&(_, end, _)| end <= now);
            (transmission.end, transmission.keyed) = (now, false);
        }
    }

    /// Kills a station and starts it again from what it had saved.
    #[cfg(test)]
    pub(crate) fn restart(&mut self, station: usize) {
        self.unkey(station);
        let (now, node) = (self.now, &mut self.nodes[station]);
        node.settings.seed = crate::dsp::Rng::new(node.settings.seed).next_u64();
        node.engine = Engine::new(&node.settings, self.bearer.clone(), now, node.ledger.saved());
        node.ledger.progress.clear();
        for job in node.ledger.jobs.values() {
            node.engine.command(now, &Command::Submit(job.clone()));
        }
        node.settle(now);
    }

    /// Whether nothing is on the air and no station has anything left to do.
    pub(crate) fn is_idle(&self) -> bool {
        self.transmissions.is_empty() && self.nodes.iter().all(|node| node.engine.is_idle())
    }

    /// Steps until `done`, and says whether that came within `limit` from now.
    pub(crate) fn run_until(&mut self, limit: Duration, done: impl FnMut(&Self) -> bool) -> bool {
        stepping::run_until(self, limit, done)
    }

    /// Moves on by a quarter of a slot.
    pub(crate) fn step(&mut self) {
        let slot = self.bearer.slot();
        self.now += slot / 4;
        let now = self.now;
        for transmission in self.transmissions.iter_mut().filter(|t| t.keyed && t.end <= now) {
            transmission.keyed = false;
            self.nodes[transmission.from].engine.sent(now);
        }
        self.deliver();
        for station in 0..self.nodes.len() {
            let busy = self.transmissions.iter().any(|t| {
                t.keyed
                    && t.from != station
                    && now >= t.start + slot
                    && self.medium.audible(t.from, station)
            });
            if let Some(burst) = self.nodes[station].engine.tick(now, busy, Permit::Anything) {
                self.transmit(station, burst);
            }
            self.nodes[station].settle(now);
        }
        let undelivered = self.transmissions.iter().filter_map(|t| t.packets.last());
        let earliest = undelivered.map(|&(start, ..)| start).min().unwrap_or(now);
        self.transmissions.retain(|t| t.keyed || !t.packets.is_empty() || t.end > earliest);
    }

    fn transmit(&mut self, from: usize, burst: Burst) {
        self.medium.observe(from, &burst);
        let (start, end) = (self.now, self.now + self.bearer.air_time(&burst));
        // Each packet gets a share of the burst in proportion to the time that it would take alone.
        let alone =
            |packet: &Packet| self.bearer.air_time(&Burst::of(vec![packet.clone()])).as_secs_f64();
        let weights: Vec<f64> = burst.packets.iter().map(alone).collect();
        let total: f64 = weights.iter().sum();
        let mut packets = Vec::new();
        let mut until = end;
        for (packet, weight) in burst.packets.into_iter().zip(weights).rev() {
            let since = until.saturating_sub((end - start).mul_f64(weight / total));
            packets.push((since, until, packet));
            until = since;
        }
        self.transmissions.push(Transmission { from, start, end, packets, keyed: true });
    }

    fn deliver(&mut self) {
        let due = self.now.saturating_sub(self.bearer.latency() / 2);
        for index in 0..self.transmissions.len() {
            let from = self.transmissions[index].from;
            while let Some((start, end, packet)) =
                self.transmissions[index].packets.pop_if(|p| p.1 <= due)
            {
                let overlapping =
                    |t: &&Transmission| t.from != from && t.start < end && t.end > start;
                let others: Vec<usize> =
                    self.transmissions.iter().filter(overlapping).map(|t| t.from).collect();
                for to in (0..self.nodes.len()).filter(|&to| to != from) {
                    let spoilt =
                        others.iter().any(|&other| other == to || self.medium.audible(other, to));
                    if !spoilt && self.medium.audible(from, to) {
                        let whole = whole(self.bearer.as_ref(), &packet);
                        for heard in self.medium.carry(from, to, &packet, whole) {
                            self.nodes[to].engine.hear(self.now, &heard);
                        }
                        self.nodes[to].settle(self.now);
                    }
                }
            }
        }
    }
}

impl<M: Medium> Stepped for PacketNet<M> {
    fn now(&self) -> Time {
        self.now
    }

    fn advance(&mut self) {
        self.step();
    }
}

impl Node {
    /// Acts on events until the answers to them bring no more.
    fn settle(&mut self, now: Time) {
        loop {
            let events = self.engine.take_events();
            if events.is_empty() {
                return;
            }
            for event in events {
                if let Some(answer) = self.ledger.apply(event) {
                    self.engine.command(now, &answer);
                }
            }
        }
    }
}

/// A packet as its bearer would hand it over.
fn whole(bearer: &dyn Bearer, packet: &Packet) -> HeardPacket {
    let mut bytes = packet.bytes.clone();
    let capacity = bearer.schemes()[packet.mcs].capacity;
    assert!(bytes.len() <= capacity, "a protocol made a packet too long for its MCS");
    if bearer.pads_packets() {
        bytes.resize(capacity, 0);
    }
    let envelope = bearer.sends_envelope().then(|| {
        let mut envelope = packet.envelope.clone();
        (envelope.from, envelope.to) = (envelope.from.on_ax25(), envelope.to.on_ax25());
        envelope
    });
    HeardPacket {
        envelope,
        mcs: packet.mcs,
        bytes,
        snr_db: None,
        snr_error_db: 0.0,
        is_mended: false,
        doubt: 0.0,
    }
}
