use super::*;
use crate::dsp::Rng;
use crate::engine::Settings;
use crate::frame::callsign::Callsign;
use crate::link::{Acknowledgement, Content, Job, Outcome, Work};
use crate::mode::bearer::{Bearer, HeardPacket, Packet};
use crate::mode::{Datac, datac, packet_link};
use crate::sim::packet_net::{Medium, PacketNet};
use proptest::prelude::*;
use std::sync::Arc;
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);
const DAY: Duration = Duration::from_secs(86_400);

fn call(station: usize) -> Callsign {
    ["N0CALL-1", "OE/N0CALL/P"][station].parse().unwrap()
}

fn job(id: u64, to: usize, text: &str, acknowledgement: Acknowledgement) -> Job {
    let work = Work::Message { to: call(to), text: text.into(), path: Vec::new(), acknowledgement };
    Job { id, nonce: Rng::new(id).next_u64(), work }
}

/// One end of a 1200 baud link, driven by hand.
struct End {
    messages: Messages,
    events: Vec<Event>,
}

impl End {
    fn new(station: usize) -> Self {
        let bearer = packet_link::tnc_bearer(1200, None);
        let context =
            Context { call: call(station), bearer, longest_burst: 60 * SECOND, turnaround: SECOND };
        Self { messages: Messages::new(context, RetryLimits::default()), events: Vec::new() }
    }

    fn submit(&mut self, job: Job) {
        self.messages.command(Time::ZERO, &Command::Submit(job), &mut self.events);
    }

    /// What it sends at this second, if anything.
    fn send(&mut self, second: u32) -> Option<Packet> {
        let now = second * SECOND;
        self.messages.tick(now, false, &mut self.events);
        self.messages.claim(now)?;
        let mut burst = self.messages.take_burst(now, &mut self.events)?;
        self.messages.sent(now, &mut self.events);
        burst.packets.pop()
    }

    /// Hears a packet, and answers a delivery with `stored`.
    fn hear(&mut self, packet: &Packet, stored: Result<(), String>) {
        let mut envelope = packet.envelope.clone();
        (envelope.from, envelope.to) = (envelope.from.on_ax25(), envelope.to.on_ax25());
        let (envelope, bytes) = (Some(envelope), packet.bytes.clone());
        let heard = HeardPacket {
            envelope,
            mcs: 0,
            bytes,
            snr_db: None,
            snr_error_db: 0.0,
            is_mended: false,
            doubt: 0.0,
        };
        let mut events = Vec::new();
        self.messages.hear(Time::ZERO, &Heard::Packet(heard), &mut events);
        if let Some(Event::Received(delivery)) = events.last() {
            let answer = Command::Stored { receipt: delivery.receipt.clone(), result: stored };
            self.messages.command(Time::ZERO, &answer, &mut events);
        }
        self.events.extend(events);
    }

    fn outcomes(&self) -> Vec<(u64, Outcome)> {
        let outcome = |event: &Event| match event {
            Event::Finished { job, outcome } => Some((*job, outcome.clone())),
            _ => None,
        };
        self.events.iter().filter_map(outcome).collect()
    }
}

#[test]
fn data_is_ui_the_ack_is_ua_and_the_ack_ack_is_an_empty_ui() {
    let (mut a, mut b) = (End::new(0), End::new(1));
    a.submit(job(1, 1, "hello", Acknowledgement::AckAck));
    let data = a.send(0).unwrap();
    assert!(!data.envelope.acknowledgement && data.envelope.poll);
    b.hear(&data, Ok(()));
    let ack = b.send(1).unwrap();
    assert!(ack.envelope.acknowledgement && ack.envelope.poll);
    a.hear(&ack, Ok(()));
    assert_eq!(a.outcomes(), [(1, Outcome::Delivered)]);
    let last = a.send(2).unwrap();
    assert!(last.bytes.is_empty() && !last.envelope.acknowledgement && !last.envelope.poll);
    b.hear(&last, Ok(()));
    for end in [&mut a, &mut b] {
        assert_eq!(end.send(1000), None);
        assert!(!end.messages.sender.holds_state() && !end.messages.receiver.holds_state());
    }
}

#[test]
fn each_kind_of_acknowledgement_gets_its_number_of_acks() {
    use Acknowledgement::{AckAck, None, Plain};
    for (acknowledgement, acks) in [(None, 0), (Plain, 1), (AckAck, 5)] {
        let (mut a, mut b) = (End::new(0), End::new(1));
        a.submit(job(1, 1, "hello", acknowledgement));
        b.hear(&a.send(0).unwrap(), Ok(()));
        assert_eq!((1..100).filter_map(|second| b.send(second)).count(), acks);
    }
}

#[test]
fn a_late_ack_does_not_confirm_the_next_message_with_the_same_text() {
    let (mut a, mut b) = (End::new(0), End::new(1));
    a.submit(job(1, 1, "same", Acknowledgement::AckAck));
    a.submit(job(2, 1, "same", Acknowledgement::AckAck));
    b.hear(&a.send(0).unwrap(), Ok(()));
    let ack = b.send(1).unwrap();
    a.hear(&ack, Ok(()));
    assert!(is_data(&a.send(2).unwrap().bytes), "the next data serves as the ACK-ACK");
    a.hear(&ack, Ok(()));
    assert_eq!(a.outcomes(), [(1, Outcome::Delivered)]);
}

#[test]
fn a_message_that_is_not_on_disk_is_not_acknowledged() {
    let (mut a, mut b) = (End::new(0), End::new(1));
    a.submit(job(1, 1, "hello", Acknowledgement::AckAck));
    b.hear(&a.send(0).unwrap(), Err("the disk is full".into()));
    assert_eq!((1..100).filter_map(|second| b.send(second)).count(), 0);
    assert_eq!((1..1000).filter_map(|second| a.send(second)).count(), 11);
    assert!(matches!(a.outcomes()[..], [(1, Outcome::Failed(_))]));
}

#[test]
fn the_ack_goes_back_along_the_digipeaters() {
    let hops = |calls: &[&str]| calls.iter().map(|c| c.parse().unwrap()).collect::<Vec<Callsign>>();
    let (mut a, mut b) = (End::new(0), End::new(1));
    let mut message = job(1, 1, "hello", Acknowledgement::AckAck);
    if let Work::Message { path, .. } = &mut message.work {
        *path = hops(&["N0DIG-1", "N0DIG-2", "WIDE1"]);
    }
    a.submit(message);
    b.hear(&a.send(0).unwrap(), Ok(()));
    assert_eq!(b.send(1).unwrap().envelope.path, hops(&["N0DIG-2", "N0DIG-1"]));
}

/// Loses, repeats and damages packets.
struct Hostile {
    loss: f64,
    rng: Rng,
}

impl Medium for Hostile {
    fn carry(&mut self, _: usize, _: usize, _: &Packet, mut whole: HeardPacket) -> Vec<Heard> {
        if !whole.bytes.is_empty() && self.rng.chance(self.loss / 4.0) {
            let at = self.rng.below(whole.bytes.len());
            whole.bytes[at] ^= 1 << self.rng.below(8);
        }
        let copies = if self.rng.chance(self.loss) { 0 } else { 1 + self.rng.below(2) };
        vec![Heard::Packet(whole); copies]
    }
}

fn bearer(index: usize) -> Arc<dyn Bearer> {
    match index {
        0 => packet_link::tnc_bearer(1200, None),
        1 => datac::bearer(Some(Datac::C13)),
        _ => datac::bearer(None),
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn nothing_is_wrong_doubled_or_falsely_confirmed(
        seed: u64,
        mode in 0usize..3,
        loss in prop_oneof![Just(0.0), 0.0..0.7],
        texts in prop::collection::vec((0usize..2, "same|.{0,40}"), 1..6),
        restarts in prop::collection::vec((0usize..2, 0u32..60), 0..3),
    ) {
        let (bearer, mut rng) = (bearer(mode), Rng::new(seed));
        let stations = [0, 1].map(|i| Settings::new(call(i), bearer.schemes()[0].mode, rng.next_u64()));
        let mut net = PacketNet::new(bearer, stations.into(), Hostile { loss, rng });
        for (id, (from, text)) in texts.iter().enumerate() {
            net.submit(*from, job(id as u64, 1 - from, text, Acknowledgement::AckAck));
        }
        for (station, seconds) in restarts {
            net.run_until(seconds * SECOND, |_| false);
            net.restart(station);
        }
        prop_assert!(net.run_until(DAY, PacketNet::is_idle));
        for (from, text) in &texts {
            let alike = || (0..texts.len()).filter(|&id| texts[id] == (*from, text.clone()));
            let outcomes = &net.nodes[*from].ledger.outcomes;
            let confirmed = alike().filter(|&id| outcomes[&(id as u64)] == Outcome::Delivered).count();
            let inbox = &net.nodes[1 - from].ledger.inbox;
            let held = inbox.iter().filter(|got| got.content == Content::Text(text.clone())).count();
            prop_assert!(confirmed <= held && held <= alike().count());
            prop_assert!(loss > 0.0 || confirmed == alike().count());
        }
        for (station, node) in net.nodes.iter().enumerate() {
            for got in &node.ledger.inbox {
                let was_sent = |(from, text): &(usize, String)| {
                    *from != station && got.from == call(*from) && got.content == Content::Text(text.clone())
                };
                prop_assert!(texts.iter().any(was_sent));
            }
        }
    }

    #[test]
    fn any_bytes_are_survived(mut data: Vec<u8>, kind in 0xa0u8..0xb0) {
        data.insert(0, kind);
        fuzz(&data);
    }
}
