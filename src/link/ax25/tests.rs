//! Two stations on a channel that loses and repeats frames.

use super::fuzzing::{fuzz, key, station};
use super::wire::Supervisory;
use super::*;
use crate::dsp::Rng;
use crate::frame::ax25::NO_LAYER_3;
use proptest::prelude::*;

const TICK: Duration = Duration::from_millis(100);

struct End {
    key: SessionKey,
    links: Links,
    out: Vec<Event>,
}

impl End {
    fn new(key: SessionKey) -> Self {
        Self { links: station(&key.local), key, out: Vec::new() }
    }

    fn events(&self) -> impl Iterator<Item = &SessionEvent> {
        self.out.iter().filter_map(|event| match event {
            Event::Session(_, event) => Some(event),
            _ => None,
        })
    }

    /// The data of each session.
    fn received(&self) -> Vec<Vec<u8>> {
        let mut sessions: Vec<Vec<u8>> = Vec::new();
        for event in self.events() {
            match event {
                SessionEvent::Connected { .. } => sessions.push(Vec::new()),
                SessionEvent::Data { bytes, .. } => sessions.last_mut().unwrap().extend(bytes),
                _ => {}
            }
        }
        sessions
    }

    fn endings(&self) -> Vec<Ending> {
        let ending = |event: &SessionEvent| match event {
            SessionEvent::Closed(ending) => Some(ending.clone()),
            _ => None,
        };
        self.events().filter_map(ending).collect()
    }
}

struct Net {
    ends: [End; 2],
    now: Time,
    rng: Rng,
    loss: f64,
    duplication: f64,
    /// End 1 never hears SABME.
    is_old: bool,
    /// End 1 takes SABME, but ignores XID and SREJ, as Linux does.
    is_linux: bool,
    /// The frames of either end that went on the air, read as modulo 128.
    sent: Vec<(usize, Pdu)>,
}

impl Net {
    fn new(seed: u64) -> Self {
        let ends = [key("N0CALL", "N1CALL-2"), key("N1CALL-2", "N0CALL")].map(End::new);
        let (now, rng) = (Time::ZERO, Rng::new(seed));
        let (is_old, is_linux) = (false, false);
        Self { ends, now, rng, loss: 0.0, duplication: 0.0, is_old, is_linux, sent: Vec::new() }
    }

    fn connected() -> Self {
        let mut net = Self::new(0);
        net.act(0, Action::Open { path: Vec::new() });
        net.run(10);
        net
    }

    fn act(&mut self, end: usize, action: Action) {
        let End { key, links, out } = &mut self.ends[end];
        links.command(self.now, &Command::Session(SessionCommand::Act(key.clone(), action)), out);
    }

    /// Writes random data in random pieces, and gives it.
    fn write(&mut self, end: usize, size: usize) -> Vec<u8> {
        let data: Vec<u8> = (0..size).map(|_| self.rng.below(256) as u8).collect();
        let mut rest = &data[..];
        while !rest.is_empty() {
            let longest = [3, 20, 600][self.rng.below(3)];
            let piece = rest.split_off(..rest.len().min(1 + self.rng.below(longest))).unwrap();
            self.act(end, Action::Send { pid: NO_LAYER_3, bytes: piece.into() });
        }
        data
    }

    /// Hands over a frame as its last digipeater would.
    fn hear(&mut self, end: usize, bytes: &[u8]) {
        let mut fields = Ax25::parse(bytes).unwrap();
        fields.path.iter_mut().for_each(|hop| hop.marked = true);
        let frame = Frame { snr_db: 10.0, ..Frame::from_tnc(fields.emit(), 0.0) };
        let End { links, out, .. } = &mut self.ends[end];
        links.hear(self.now, &Heard::Frame(frame), out);
    }

    /// Both ends may send in one tick, and then hear each other, as behind two TNCs.
    fn run(&mut self, seconds: u32) {
        for _ in 0..10 * seconds {
            self.now += TICK;
            let mut bursts = Vec::new();
            for (index, End { links, out, .. }) in self.ends.iter_mut().enumerate() {
                links.tick(self.now, false, out);
                if links.claim(self.now).is_some() {
                    bursts.push((index, links.take_burst(self.now, out).unwrap().frames));
                    links.sent(self.now, out);
                }
            }
            for (from, frames) in bursts {
                frames.iter().for_each(|frame| self.carry(from, frame));
            }
        }
    }

    fn carry(&mut self, from: usize, frame: &[u8]) {
        let fields = Ax25::parse(frame).unwrap();
        let body = wire::body(&fields, frame);
        let pdu = Pdu::parse(body, fields.destination.marked, Modulus::Extended);
        let is_new = |pdu: &Pdu| pdu.control == Control::U(Xid) || is_srej(&pdu.control);
        let is_ignored = (self.is_old && body[0] & 0xef == Sabme as u8)
            || (self.is_linux && !self.is_old && from == 0 && pdu.as_ref().is_some_and(is_new));
        self.sent.extend(pdu.map(|pdu| (from, pdu)));
        for _ in 0..1 + usize::from(self.rng.uniform() < self.duplication) {
            if self.rng.uniform() >= self.loss && !is_ignored {
                self.hear(1 - from, frame);
            }
        }
    }

    fn count(&self, end: usize, matches: impl Fn(&Control) -> bool) -> usize {
        self.sent.iter().filter(|(from, pdu)| *from == end && matches(&pdu.control)).count()
    }

    /// The frames of an end's next burst, which nobody has heard.
    fn intercept(&mut self, end: usize) -> Vec<Vec<u8>> {
        let End { links, out, .. } = &mut self.ends[end];
        let frames = links.take_burst(self.now, out).unwrap().frames;
        links.sent(self.now, out);
        frames
    }

    /// End 0 hears a frame in end 1's name, on modulo 8.
    fn forge(&mut self, pdu: &Pdu, path: &[Callsign]) {
        let route = self.ends[1].links.route(&self.ends[1].key, path).unwrap();
        self.hear(0, &route.emit(pdu, Modulus::Basic));
    }

    /// End 1 sends three frames, of which the first is lost. Gives what end 0 has of them.
    fn lose_first_of_three(&mut self) -> Vec<u8> {
        (0..3).for_each(|byte| self.act(1, Action::Send { pid: NO_LAYER_3, bytes: vec![byte] }));
        let is_data = |frame: &Vec<u8>| Ax25::parse(frame).unwrap().control & 1 == 0;
        let mut frames = self.intercept(1);
        frames.remove(frames.iter().position(is_data).unwrap());
        frames.iter().for_each(|frame| self.hear(0, frame));
        self.run(30);
        self.ends[0].received().concat()
    }
}

fn is_srej(control: &Control) -> bool {
    matches!(control, Control::S { kind: Supervisory::Srej, .. })
}

/// Whatever a session is given must be the start of what one of the peer's sessions wrote.
fn restart_at_random(mut net: Net) {
    let mut written = [Vec::new(), Vec::new()];
    for _ in 0..20 {
        let end = net.rng.below(2);
        match net.rng.below(3) {
            0 => net.ends[end].links = station(&net.ends[end].key.local),
            1 => net.act(end, Action::Abort),
            _ => {}
        }
        if net.ends[end].links.links.is_empty() {
            net.act(end, Action::Open { path: Vec::new() });
            written[end].push(net.write(end, 2000));
        }
        let seconds = net.rng.below(20) as u32;
        net.run(seconds);
    }
    for (end, written) in net.ends.iter().rev().zip(written) {
        for got in end.received().iter().filter(|got| !got.is_empty()) {
            assert!(
                written.iter().any(|data| data.starts_with(got)),
                "{:?}",
                &got[..got.len().min(8)]
            );
        }
    }
}

#[test]
fn restarts_that_cross_their_answers_give_no_wrong_byte() {
    for (seed, loss, duplication) in [
        (13599034125093976588, 0.2856187333449906, 0.07771691376506507),
        (13528568704179508731, 0.3743028394894056, 0.3502236600727016),
    ] {
        restart_at_random(Net { loss, duplication, ..Net::new(seed) });
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn data_crosses_whole_under_loss_duplication_and_crossed_calls(
        seed: u64, loss in 0.0..0.15, duplication in 0.0..0.3, is_old: bool, is_crossed: bool, via: bool,
        is_linux: bool,
    ) {
        let mut net = Net { loss, duplication, is_old, is_linux: is_linux && !is_crossed, ..Net::new(seed) };
        let path = Vec::from_iter(via.then(|| "N2CALL".parse().unwrap()));
        (0..=usize::from(is_crossed)).for_each(|end| net.act(end, Action::Open { path: path.clone() }));
        let there = net.write(0, 9000);
        for _ in 0..200 {
            net.run(u32::from(net.ends[1].received().is_empty()));
        }
        let back = net.write(1, 9000);
        net.run(900);
        net.act(0, Action::Close);
        net.run(100);
        prop_assert_eq!(net.ends[1].received(), [there]);
        prop_assert_eq!(net.ends[0].received(), [back]);
        prop_assert_eq!(net.ends[0].endings(), [Ending::Closed]);
    }

    #[test]
    fn no_session_gets_a_wrong_byte_when_stations_restart_on_a_bad_channel(
        seed: u64, loss in 0.0..0.7, duplication in 0.0..0.5, is_old: bool,
    ) {
        restart_at_random(Net { loss, duplication, is_old, ..Net::new(seed) });
    }

    #[test]
    fn no_frames_panic(steps in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..6), 0..60), call: bool) {
        let start = [0x06, if call { 0x3f } else { 0x7f }, 0xc0];
        fuzz(&[&start[..], &steps.join(&0xc0)].concat());
    }
}

#[test]
fn only_the_lost_frame_goes_again_and_it_is_the_same_on_the_air() {
    let mut net = Net::connected();
    (0..5).for_each(|byte| net.act(0, Action::Send { pid: NO_LAYER_3, bytes: vec![byte] }));
    let mut frames = net.intercept(0);
    let lost = frames.remove(2);
    frames.iter().for_each(|frame| net.hear(1, frame));
    net.run(10);
    assert_eq!(net.ends[1].received(), [[0, 1, 2, 3, 4]]);
    assert_eq!(net.count(0, |control| matches!(control, Control::I { .. })), 1);
    assert_eq!(net.count(1, is_srej), 1);
    let copies = net.ends[0].out.iter().filter(|&event| *event == Event::FrameSent(lost.clone()));
    assert_eq!(copies.count(), 2);
}

#[test]
fn a_disconnection_that_leaves_a_gap_is_a_failure() {
    let mut net = Net::connected();
    (0..3).for_each(|byte| net.act(0, Action::Send { pid: NO_LAYER_3, bytes: vec![byte] }));
    let mut frames = net.intercept(0);
    // The burst starts with XID.
    frames.remove(2);
    net.act(0, Action::Abort);
    frames.extend(net.intercept(0));
    frames.iter().for_each(|frame| net.hear(1, frame));
    assert_eq!(net.ends[1].received(), [[0]]);
    assert!(matches!(net.ends[1].endings()[..], [Ending::Failed(_)]));
}

#[test]
fn a_long_packet_of_a_higher_layer_arrives_in_one_piece() {
    let mut net = Net::connected();
    net.act(0, Action::Send { pid: 0xcc, bytes: vec![7; 1000] });
    net.run(20);
    assert_eq!(net.count(0, |control| matches!(control, Control::I { pid: 8, .. })), 4);
    let whole = SessionEvent::Data { pid: 0xcc, bytes: vec![7; 1000] };
    assert!(net.ends[1].events().any(|event| *event == whole));
}

#[test]
fn a_reader_that_is_behind_holds_the_peer_for_as_long_as_it_likes() {
    let mut net = Net::connected();
    net.act(1, Action::Hold(true));
    let data = net.write(0, 3000);
    net.run(1000);
    assert_eq!(net.ends[1].received(), [[0u8; 0]]);
    net.act(1, Action::Hold(false));
    net.run(60);
    assert_eq!(net.ends[1].received(), [data]);
}

#[test]
fn an_unanswered_call_falls_back_and_gives_up_and_a_messages_ua_does_not_answer_it() {
    let mut net = Net { loss: 1.0, ..Net::new(0) };
    net.act(0, Action::Open { path: Vec::new() });
    net.run(1);
    let back = net.ends[1].links.route(&net.ends[1].key, &[]).unwrap();
    let ack = Pdu::response(Control::U(Ua), true).with(vec![0xa5, 1, 2, 3, 4, 5, 6, 7]);
    net.hear(0, &back.emit(&ack, Modulus::Basic));
    net.run(120);
    assert_eq!([Sabme, Sabm].map(|kind| net.count(0, |it| *it == Control::U(kind))), [3, 7]);
    assert!(net.ends[0].events().eq([&SessionEvent::Closed(Ending::NoAnswer)]));
}

#[test]
fn a_peer_that_is_left_on_another_modulus_ends_the_link_before_any_data() {
    let mut net = Net::new(0);
    let route = net.ends[1].links.route(&net.ends[1].key, &[]).unwrap();
    let data = Pdu::command(Control::I { ns: 0, nr: 0, pid: NO_LAYER_3 }, false).with(vec![1]);
    for pdu in [Pdu::command(Control::U(Sabm), true), data] {
        net.hear(0, &route.emit(&pdu, Modulus::Extended));
    }
    assert_eq!(net.ends[0].received(), [[0u8; 0]]);
    assert!(matches!(net.ends[0].endings()[..], [Ending::Failed(_)]));
}

#[test]
fn a_call_sign_that_does_not_listen_says_nothing() {
    let mut net = Net::new(0);
    net.ends[1].links.listening.clear();
    net.act(0, Action::Open { path: Vec::new() });
    net.run(120);
    assert_eq!(net.count(1, |_| true), 0);
}

#[test]
fn a_peer_that_has_vanished_is_noticed_on_an_idle_link() {
    let mut net = Net { loss: 1.0, ..Net::connected() };
    net.run(500);
    assert_eq!(net.ends.map(|end| end.endings()), [[Ending::NoAnswer], [Ending::NoAnswer]]);
}

#[test]
fn a_peer_that_takes_sabme_and_ignores_xid_is_asked_with_rej() {
    let mut net = Net { is_linux: true, ..Net::connected() };
    assert_eq!(net.lose_first_of_three(), [0, 1, 2]);
    assert_eq!(net.count(0, is_srej), 0);
}

#[test]
fn a_caller_that_only_receives_negotiates_and_so_do_crossed_calls() {
    for callers in [1, 2] {
        let mut net = Net::new(0);
        (0..callers).for_each(|end| net.act(end, Action::Open { path: Vec::new() }));
        net.run(10);
        net.act(1, Action::Send { pid: NO_LAYER_3, bytes: vec![9] });
        net.run(10);
        assert_eq!(net.lose_first_of_three(), [9, 0, 1, 2]);
        assert_eq!(net.count(0, is_srej), 1);
    }
}

#[test]
fn a_call_that_is_repeated_by_another_path_is_answered_by_that_path() {
    let mut net = Net::new(0);
    for path in [vec![], vec!["N2CALL".parse().unwrap(), "N3CALL".parse().unwrap()]] {
        net.forge(&Pdu::command(Control::U(Sabm), true), &path);
        let answer = net.intercept(0).remove(0);
        assert_eq!(
            Ax25::parse(&answer).unwrap().path,
            Vec::from_iter(path.iter().rev().map(Address::of))
        );
    }
}

#[test]
fn a_second_frmr_for_sabme_does_not_refuse_the_call_with_sabm() {
    let mut net = Net::new(0);
    net.act(0, Action::Open { path: Vec::new() });
    for _ in 0..2 {
        net.intercept(0);
        net.forge(
            &Pdu::response(Control::U(wire::Unnumbered::Frmr), true).with(vec![0x7f, 0, 1]),
            &[],
        );
        net.now += 5 * TICK;
    }
    net.forge(&Pdu::response(Control::U(Ua), true), &[]);
    assert!(matches!(net.ends[0].events().last(), Some(SessionEvent::Connected { .. })));
}

#[test]
fn an_answer_without_command_bits_is_not_taken_for_a_poll() {
    let mut net = Net::new(0);
    net.forge(&Pdu::command(Control::U(Sabm), true), &[]);
    net.act(0, Action::Send { pid: NO_LAYER_3, bytes: vec![1] });
    net.intercept(0);
    let ready = Pdu::response(Control::S { kind: Supervisory::Rr, nr: 0 }, true);
    let route = net.ends[1].links.route(&net.ends[1].key, &[]).unwrap();
    let mut answer = route.emit(&ready, Modulus::Basic);
    answer[13] &= 0x7f;
    net.hear(0, &answer);
    net.now += 5 * TICK;
    // The I frame again, and its poll.
    assert_eq!(Vec::from_iter(net.intercept(0).iter().map(|frame| frame[14])), [0x00, 0x11]);
}
