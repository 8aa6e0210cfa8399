mod net_tests;
mod receiver_tests;
mod restart_tests;
mod source_tests;

use super::partition::Partition;
use super::wire::Need;
use super::*;
use crate::dsp::Rng;
use crate::link::Content;
use crate::mode::bearer::{Bearer, Packet};
use crate::sim::broadcast::bearer;
use crate::sim::ledger::Ledger;
use proptest::prelude::*;
use std::sync::Arc;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

fn job(id: JobId, length: usize) -> Job {
    job_with(id, length, None, None)
}

fn job_with(id: JobId, length: usize, group: Option<&str>, parity: Option<u8>) -> Job {
    let (name, bytes) = ("a.bin".into(), Rng::new(id).bytes(length).into());
    Job {
        id,
        nonce: id,
        work: Work::Broadcast { group: group.map(Into::into), name, bytes, parity },
    }
}

fn file(job: &Job) -> Content {
    let Work::Broadcast { name, bytes, .. } = &job.work else { panic!("not a broadcast") };
    Content::File { name: name.clone(), bytes: bytes.to_vec() }
}

/// One station, in DATAC4 unless it says otherwise, to which a test hands packets itself.
struct Bench {
    protocol: Broadcasts,
    ledger: Ledger,
    notices: Vec<String>,
    now: Time,
}

impl Bench {
    fn new(seed: u64) -> Self {
        Self::in_mode("datac4", seed)
    }

    fn in_mode(mode: &str, seed: u64) -> Self {
        let (call, bearer) = ("N0CALL".parse().unwrap(), bearer(mode.parse().unwrap()).unwrap());
        let context = Context { call, bearer, longest_burst: 115 * SECOND, turnaround: 7 * SECOND };
        let protocol = Broadcasts::new(context, Rng::new(seed));
        Self { protocol, ledger: Ledger::default(), notices: Vec::new(), now: Time::ZERO }
    }

    /// A source that has sent the job, and the packets of its initial transmission.
    fn source(job: &Job) -> (Self, Vec<Packet>) {
        let mut source = Self::new(0);
        let command = source.ledger.submit(job.clone());
        source.command(command);
        let packets = source.sends();
        (source, packets)
    }

    fn act<T>(&mut self, act: impl FnOnce(&mut Broadcasts, Time, &mut Vec<Event>) -> T) -> T {
        let mut events = Vec::new();
        let result = act(&mut self.protocol, self.now, &mut events);
        for event in events {
            if let Event::Notice(text) = &event {
                self.notices.push(text.clone());
            }
            if let Some(answer) = self.ledger.apply(event) {
                self.command(answer);
            }
        }
        result
    }

    fn command(&mut self, command: Command) {
        self.act(|protocol, now, out| protocol.command(now, &command, out));
    }

    fn restart(&mut self) {
        self.protocol =
            Broadcasts::new(self.protocol.packetizer.context.clone(), self.protocol.rng.fork());
        self.ledger.progress.clear();
        for record in Vec::from_iter(self.ledger.saved()) {
            self.act(|protocol, now, out| protocol.restore(now, &record, out));
        }
        self.ledger.jobs.clone().into_values().for_each(|job| self.command(Command::Submit(job)));
    }

    fn hear_as(&mut self, packets: &[Packet], snr_db: f32, doubt: f32) {
        for packet in packets {
            let (mut bytes, snr_db) = (packet.bytes.clone(), Some(snr_db));
            bytes.resize(54, 0);
            let heard = Heard::Packet(HeardPacket {
                envelope: None,
                mcs: 0,
                bytes,
                snr_db,
                snr_error_db: 0.0,
                is_mended: false,
                doubt,
            });
            self.act(|protocol, now, out| protocol.hear(now, &heard, out));
        }
    }

    fn hear(&mut self, packets: &[Packet]) {
        self.hear_as(packets, 0.0, 0.0);
    }

    fn advance(&mut self, time: Duration) {
        self.now += time;
        self.act(|protocol, now, out| protocol.tick(now, false, out));
    }

    /// How long a clear channel lasts until it wants to transmit, if that is within `limit`.
    fn waits(&mut self, limit: Duration) -> Option<Duration> {
        let start = self.now;
        while self.protocol.claim(self.now).is_none() {
            self.advance(SECOND / 4);
            if self.now > start + limit {
                return None;
            }
        }
        Some(self.now - start)
    }

    fn burst(&mut self) -> Vec<Packet> {
        let burst = self.act(Protocol::take_burst).unwrap();
        self.now += self.protocol.packetizer.context.bearer.air_time(&burst);
        self.act(Protocol::sent);
        burst.packets
    }

    /// A burst that is cut short in its last moment.
    fn cut_burst(&mut self) -> Vec<Packet> {
        let burst = self.act(Protocol::take_burst).unwrap();
        self.now += self.protocol.packetizer.context.bearer.air_time(&burst).mul_f64(0.99);
        self.protocol.cut();
        self.act(Protocol::sent);
        burst.packets
    }

    /// All that it sends without waiting.
    fn sends(&mut self) -> Vec<Packet> {
        let mut packets = Vec::new();
        while self.protocol.claim(self.now).is_some() {
            packets.extend(self.burst());
        }
        packets
    }

    fn sends_next(&mut self) -> Vec<Packet> {
        self.waits(HOUR).expect("it has something to send");
        self.burst()
    }

    fn files(&self) -> Vec<Content> {
        self.ledger.inbox.iter().map(|delivery| delivery.content.clone()).collect()
    }

    fn noticed(&self, words: &str) -> usize {
        self.notices.iter().filter(|notice| notice.contains(words)).count()
    }
}

fn wire(packet: &Packet) -> Wire {
    Wire::parse(&packet.bytes).unwrap().1
}

fn indices(packets: &[Packet]) -> Vec<u8> {
    let index = |packet| {
        if let Wire::Segment(segment) = wire(packet) { segment.index } else { panic!("{packet:?}") }
    };
    packets.iter().map(index).collect()
}

/// A request for the broadcast that `packet` belongs to.
fn request(packet: &Packet, open: Option<u8>, highest: u8, needed: u8) -> [Packet; 1] {
    let request = Wire::Request(Request { open, needs: vec![Need { block: 0, highest, needed }] });
    [Packet { bytes: request.emit(Wire::parse(&packet.bytes).unwrap().0), ..packet.clone() }]
}

proptest! {
    #[test]
    fn no_packets_or_records_panic_or_deliver(
        pieces in prop::collection::vec(
            (prop_oneof![0..7u8, 0xb0..0xc0u8], any::<u8>(), prop::collection::vec(prop_oneof![0..3u8, any::<u8>()], 0..40)),
            0..40,
        ),
    ) {
        let piece = |(kind, choice, rest): (u8, u8, Vec<u8>)| [vec![kind, choice], rest, vec![0xc0]].concat();
        fuzz(&Vec::from_iter(pieces.into_iter().flat_map(piece)));
    }
}
