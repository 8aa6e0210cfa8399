//! One link, from the call to the disconnection.
//!
//! Data moves in rounds, by checkpointing: a burst of I frames ends with a poll, and the answer says
//! what has to go again. The poll is a frame of its own. It is short, so it is seldom lost, and it
//! leaves the copies of an I frame alike, so that the peer can combine them.

use super::receiver::{self, Receiver};
use super::sender::Sender;
use super::timing::Timing;
use super::wire::Supervisory::{Rej, Rnr, Srej};
use super::wire::Unnumbered::{Disc, Dm, Frmr, Sabm, Sabme, Test, Ua, Xid};
use super::wire::{Control, Modulus, Pdu, Route, Supervisory};
use super::xid::Parameters;
use crate::link::arq::Timer;
use crate::link::session::{Action, Ending, SessionEvent, SessionKey};
use crate::link::{Claim, Time};
use std::time::Duration;

/// N2: how often a frame is sent without any answer.
const MOST_TRIES: u32 = 10;
/// Calls as version 2.2, before a peer is taken for an old one that ignores them.
const EXTENDED_TRIES: u32 = 3;
/// How often XID is offered, and DISC sent. Neither puts data at stake.
const COURTESY_TRIES: u32 = 4;
/// Rounds in which the peer answers and takes nothing. Combining gains little from more copies.
const MOST_FRUITLESS_ROUNDS: u32 = 30;
/// T3: how long a link may be quiet before the peer is polled.
const KEEPALIVE: Duration = Duration::from_secs(300);
/// T2: the clear time after which the peer has finished. It outlasts a short drop-out.
const PEER_FINISHED: Duration = Duration::from_millis(200);
/// For this long after the peer's transmission, ours counts as a reply and need not contend.
const TURN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Calling,
    Connected,
    Releasing,
    Ended,
}

pub(super) struct Connection {
    pub(super) key: SessionKey,
    pub(super) route: Route,
    pub(super) modulus: Modulus,
    pub(super) timing: Timing,
    pub(super) events: Vec<SessionEvent>,
    /// Unnumbered frames for the next burst, at most one of a kind. They outlive the link.
    pub(super) unnumbered: Vec<Pdu>,
    state: State,
    parameters: Parameters,
    sender: Sender,
    receiver: Receiver,
    /// Whether a numbered frame has shown that the peer is connected too.
    is_confirmed: bool,
    /// How many of our calls have had no UA.
    unanswered_calls: u32,
    offers_left: u32,
    wants_close: bool,
    is_peer_busy: bool,
    owes_acknowledgement: bool,
    owes_final: bool,
    /// Whether a command of ours waits for its answer.
    is_polling: bool,
    tries: u32,
    fruitless_rounds: u32,
    t1: Timer,
    /// Runs while the peer, or a digipeater, may have more to send.
    t2: Timer,
    t3: Timer,
    /// Whether the peer's latest frame was a poll, which ends its transmission.
    was_polled: bool,
    /// The air time of our burst, while it is on the air and asks for an answer.
    asking: Option<Duration>,
}

impl Connection {
    /// A link that calls, unless the first thing that it hears is the peer's call.
    pub(super) fn new(key: SessionKey, route: Route, timing: Timing) -> Self {
        Self {
            key,
            route,
            modulus: Modulus::Extended,
            timing,
            events: Vec::new(),
            unnumbered: Vec::new(),
            state: State::Calling,
            parameters: Parameters::standard(Modulus::Extended),
            sender: Sender::new(timing.longest_cut()),
            receiver: Receiver::default(),
            is_confirmed: false,
            unanswered_calls: 0,
            offers_left: 0,
            wants_close: false,
            is_peer_busy: false,
            owes_acknowledgement: false,
            owes_final: false,
            is_polling: false,
            tries: 0,
            fruitless_rounds: 0,
            t1: Timer::STOPPED,
            t2: Timer::STOPPED,
            t3: Timer::STOPPED,
            was_polled: false,
            asking: None,
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.state == State::Ended
    }

    pub(super) fn act(&mut self, action: &Action) {
        match action {
            Action::Open { .. } | Action::Set(_) | Action::Discard => {}
            Action::Send { pid, bytes } => {
                self.sender.push((*pid, bytes.clone()));
                self.events.push(SessionEvent::Outstanding(self.sender.outstanding()));
            }
            Action::Hold(on) => {
                self.owes_acknowledgement |= self.receiver.is_busy && !on;
                self.receiver.is_busy = *on;
            }
            Action::Close if self.state != State::Calling => self.wants_close = true,
            Action::Close | Action::Abort => self.break_off(Ending::Aborted),
        }
    }

    pub(super) fn end(&mut self, ending: Ending) {
        if std::mem::replace(&mut self.state, State::Ended) != State::Ended {
            self.events.push(SessionEvent::Closed(ending));
        }
    }

    /// Ends the link, and tells the peer once.
    fn break_off(&mut self, ending: Ending) {
        if self.state != State::Calling || self.unanswered_calls > 0 {
            self.unnumbered = vec![Pdu::command(Control::U(Disc), true)];
        }
        self.end(ending);
    }

    fn fail(&mut self, why: &str) {
        self.break_off(Ending::Failed(why.into()));
    }

    fn respond(&mut self, pdu: Pdu) {
        self.unnumbered.retain(|earlier| earlier.control != pdu.control);
        self.unnumbered.push(pdu);
    }

    fn stop_polling(&mut self) {
        (self.is_polling, self.tries, self.t1) = (false, 0, Timer::STOPPED);
    }

    fn set_modulus(&mut self, modulus: Modulus) {
        (self.modulus, self.parameters) = (modulus, Parameters::standard(modulus));
    }

    /// Keeps quiet until then, since more of the peer's transmission may be on its way.
    pub(super) fn wait_until(&mut self, until: Time) {
        self.t2 = Timer::at(until);
        self.t1.defer(until);
    }

    /// Whether a call from the peer starts another session. The standard would reset the link and
    /// carry on, which loses or repeats data without a word.
    pub(super) fn is_ended_by_call(&self) -> bool {
        self.is_confirmed || self.state == State::Releasing
    }

    /// Takes SABM or SABME: a new call, one that crossed ours, or a repeat after a lost UA.
    pub(super) fn hear_call(&mut self, now: Time, pdu: &Pdu, incoming: bool) {
        let modulus =
            if pdu.control == Control::U(Sabm) { Modulus::Basic } else { Modulus::Extended };
        if self.state == State::Calling {
            // Of two crossed calls, the older version wins at both ends.
            if (self.modulus, modulus) == (Modulus::Basic, Modulus::Extended) {
                return;
            }
            self.connect(now, incoming);
        }
        if modulus == self.modulus {
            self.sender.repeat_all();
        } else {
            self.set_modulus(modulus);
            self.sender.rewind();
        }
        self.stop_polling();
        self.unnumbered = vec![Pdu::response(Control::U(Ua), pdu.poll)];
    }

    fn connect(&mut self, now: Time, incoming: bool) {
        (self.state, self.t3) = (State::Connected, Timer::after(now, KEEPALIVE));
        self.stop_polling();
        self.offers_left = if incoming { 0 } else { COURTESY_TRIES };
        self.events.push(SessionEvent::Connected { incoming, bandwidth_hz: None });
    }

    /// Notes that the peer was heard. A port without carrier detect gives `is_blind`.
    pub(super) fn note(&mut self, now: Time, pdu: &Pdu, is_blind: bool) {
        self.was_polled = pdu.is_command && pdu.poll;
        let may_go_on = !self.was_polled && !matches!(pdu.control, Control::U(_));
        let next_frame =
            if is_blind && may_go_on { self.timing.frame(256) } else { Duration::ZERO };
        self.wait_until(
            now + next_frame + if self.was_polled { Duration::ZERO } else { PEER_FINISHED },
        );
    }

    /// Takes any frame but a call.
    pub(super) fn hear(&mut self, now: Time, pdu: Pdu) {
        let response = |kind| Pdu::response(Control::U(kind), pdu.poll);
        match (self.state, pdu.control) {
            (State::Calling, Control::U(Ua)) if self.is_polling => {
                self.unanswered_calls -= 1;
                // The called station usually speaks first, so our data has to contend.
                self.t2 = Timer::STOPPED;
                self.connect(now, false);
            }
            (State::Calling, Control::U(Dm | Frmr)) if self.is_polling => match self.modulus {
                Modulus::Extended => {
                    self.set_modulus(Modulus::Basic);
                    self.stop_polling();
                    self.unanswered_calls -= 1;
                }
                // FRMR here is a late answer to SABME.
                Modulus::Basic if pdu.poll && pdu.control == Control::U(Dm) => {
                    self.end(Ending::Refused)
                }
                Modulus::Basic => {}
            },
            (State::Calling, Control::U(Disc)) => self.respond(response(Dm)),
            // The peer is connected, so its UA was lost.
            (State::Calling, Control::I { .. } | Control::S { .. }) => {
                self.t1.restart(now, TURN / 4)
            }
            (State::Releasing, Control::U(Ua | Dm)) => self.end(Ending::Closed),
            (State::Releasing, Control::U(Disc)) => {
                self.respond(response(Ua));
                self.end(Ending::Closed);
            }
            (State::Connected, Control::U(Disc)) => {
                self.unnumbered = vec![response(Ua)];
                self.end(if self.receiver.lacks_data() {
                    Ending::Failed("the other station disconnected with data missing".into())
                } else {
                    Ending::ClosedByPeer
                });
            }
            (State::Connected, Control::U(Dm)) => {
                self.end(Ending::Failed("the other station has dropped the link".into()));
            }
            (State::Connected, Control::U(Frmr)) => match pdu.information.first() {
                Some(control) if control & 0xef == Xid as u8 => self.offers_left = 0,
                _ => self.fail("the other station rejected a frame (FRMR)"),
            },
            // The peer took a late repeat of our call for a reset, after it had begun to send.
            (State::Connected, Control::U(Ua))
                if self.is_confirmed && self.unanswered_calls > 0 =>
            {
                self.fail("the other station reset the link");
            }
            (State::Connected, Control::U(Xid)) => {
                self.offers_left = 0;
                self.parameters = self
                    .parameters
                    .agree(&pdu.information, self.modulus)
                    .unwrap_or(self.parameters);
                if pdu.is_command {
                    self.respond(response(Xid).with(self.parameters.emit(self.modulus, false)));
                }
            }
            (State::Connected, Control::U(Test)) if pdu.is_command => {
                self.respond(pdu.echo());
            }
            (State::Connected, Control::I { ns, nr, pid }) => self.hear_data(now, ns, nr, pid, pdu),
            (State::Connected, Control::S { kind, nr }) => {
                self.hear_supervisory(now, kind, nr, &pdu)
            }
            _ => {}
        }
    }

    /// Gives `false` for an N(R) that is impossible or stale, whose frame must be ignored.
    fn hear_number(&mut self, now: Time, nr: u8, acknowledges: bool) -> bool {
        let Some(count) = self.sender.covered_by(nr, self.modulus) else { return false };
        (self.is_confirmed, self.tries, self.t3) = (true, 0, Timer::after(now, KEEPALIVE));
        if acknowledges && count > 0 {
            self.sender.acknowledge(count, self.modulus);
            self.fruitless_rounds = 0;
            self.events.push(SessionEvent::Outstanding(self.sender.outstanding()));
        }
        if !self.sender.awaits_acknowledgement() {
            self.stop_polling();
        }
        true
    }

    fn hear_data(&mut self, now: Time, ns: u8, nr: u8, pid: u8, pdu: Pdu) {
        // A late UA may have answered another call than it seemed to, and left the peer on modulo
        // 128. Its second control byte, with N(R) = 0, would be read as the PID, and its PID as data.
        let looks_extended = pid == 0 || (pid == 1 && pdu.information.starts_with(&[0xf0]));
        if self.modulus == Modulus::Basic && !self.is_confirmed && looks_extended {
            return self.fail("the two stations disagree on the version of AX.25");
        }
        if !self.hear_number(now, nr, true) {
            return;
        }
        self.owes_acknowledgement = true;
        self.owes_final |= pdu.poll;
        let (mut units, rules) = (Vec::new(), (self.modulus, self.parameters.reject));
        let result = self.receiver.accept(ns, (pid, pdu.information), rules, &mut units);
        let units = units.into_iter().filter(|(_, bytes)| !bytes.is_empty());
        self.events.extend(units.map(|(pid, bytes)| SessionEvent::Data { pid, bytes }));
        if result.is_err() {
            self.fail("the other station sent segments that do not join");
        }
    }

    fn hear_supervisory(&mut self, now: Time, kind: Supervisory, nr: u8, pdu: &Pdu) {
        let is_answer = self.is_polling && pdu.poll && !pdu.is_command;
        if !self.hear_number(now, nr, kind != Srej || pdu.poll) {
            return;
        }
        self.owes_final |= pdu.poll && pdu.is_command;
        let was_busy = std::mem::replace(&mut self.is_peer_busy, kind == Rnr);
        match kind {
            Srej => {
                let numbers = receiver::listed(&pdu.information).into_iter().chain([nr]);
                numbers.for_each(|ns| self.sender.repeat(ns, self.modulus));
            }
            _ if is_answer || kind == Rej || (was_busy && kind != Rnr) => self.sender.repeat_all(),
            _ => return,
        }
        self.stop_polling();
        if self.is_peer_busy {
            self.fruitless_rounds = 0;
        }
    }

    pub(super) fn tick(&mut self, now: Time, busy: bool) {
        if busy {
            self.t1.pause(now, now + PEER_FINISHED);
            if !self.was_polled && self.t2.deadline().is_some_and(|end| now < end + TURN) {
                self.t2.defer(now + PEER_FINISHED);
            }
        }
        // The frame that ends the peer's busy spell may be lost.
        if self.is_peer_busy && !self.is_polling && self.t1.is_stopped() && !self.sender.is_empty()
        {
            self.t1 = Timer::after(now, self.timing.t1(Duration::ZERO, MOST_TRIES));
        }
        match self.state {
            State::Releasing if self.t1.has_expired(now) && self.tries >= COURTESY_TRIES => {
                self.end(Ending::Closed);
            }
            State::Calling if self.t1.has_expired(now) && self.tries >= MOST_TRIES => {
                self.end(Ending::NoAnswer);
            }
            _ if self.t1.has_expired(now) && self.tries >= MOST_TRIES => {
                self.break_off(Ending::NoAnswer);
            }
            _ if self.fruitless_rounds > MOST_FRUITLESS_ROUNDS => {
                self.fail("the other station answers, but the data does not reach it");
            }
            _ => {}
        }
    }

    pub(super) fn owes_response(&self) -> bool {
        let numbered = self.owes_acknowledgement || self.owes_final;
        !self.unnumbered.is_empty() || (self.state == State::Connected && numbered)
    }

    fn has_data_to_send(&self) -> bool {
        !self.is_polling && !self.is_peer_busy && !self.sender.is_empty()
    }

    pub(super) fn claim(&self, now: Time) -> Option<Claim> {
        let has_work = self.t1.has_expired(now)
            || match self.state {
                State::Connected => {
                    self.has_data_to_send()
                        || (self.wants_close && self.sender.is_empty())
                        || (!self.is_polling && self.t3.has_expired(now))
                }
                _ => !self.is_polling,
            };
        let has_turn = self.t2.deadline().is_some_and(|end| now < end + TURN);
        match (self.owes_response(), has_work) {
            _ if self.t2.is_running(now) => None,
            (true, _) => Some(Claim::Turn),
            (false, true) => Some(if has_turn { Claim::Turn } else { Claim::Contend }),
            (false, false) => None,
        }
    }

    /// The frames to send now. Without `with_data`, they hold no I frame.
    pub(super) fn take_burst(&mut self, now: Time, with_data: bool) -> Vec<Vec<u8>> {
        let mut pdus = std::mem::take(&mut self.unnumbered);
        let is_due = !self.is_polling || self.t1.has_expired(now);
        match self.state {
            State::Calling if is_due => {
                if self.tries >= EXTENDED_TRIES {
                    self.set_modulus(Modulus::Basic);
                }
                self.unanswered_calls += 1;
                let kind = if self.modulus == Modulus::Basic { Sabm } else { Sabme };
                pdus.push(Pdu::command(Control::U(kind), true));
            }
            State::Releasing if is_due => pdus.push(Pdu::command(Control::U(Disc), true)),
            State::Connected => self.add_numbered(now, with_data, &mut pdus),
            _ => {}
        }
        if pdus.last().is_some_and(|last| last.is_command && last.poll) {
            (self.is_polling, self.t1) = (true, Timer::STOPPED);
            self.tries += 1;
            self.asking = Some(self.air_time(&pdus));
        }
        self.t2 = Timer::STOPPED;
        pdus.iter().map(|pdu| self.route.emit(pdu, self.modulus)).collect()
    }

    fn air_time(&self, pdus: &[Pdu]) -> Duration {
        let frames = pdus.iter().map(|pdu| self.timing.frame(pdu.information.len()));
        self.timing.keying + frames.sum::<Duration>()
    }

    fn add_numbered(&mut self, now: Time, with_data: bool, pdus: &mut Vec<Pdu>) {
        let is_final = std::mem::take(&mut self.owes_final);
        let is_owed = std::mem::take(&mut self.owes_acknowledgement) || is_final;
        let sends_data = with_data && self.has_data_to_send();
        // If the peer has sent without answering, the poll or its answer was lost.
        let polls = sends_data
            || self.t1.has_expired(now)
            || (self.is_polling && is_owed)
            || (!self.is_polling && self.t3.has_expired(now));
        let closes = self.wants_close && self.sender.is_empty();
        if (polls || is_owed)
            && !closes
            && self.offers_left > 0
            && self.modulus == Modulus::Extended
        {
            self.offers_left -= 1;
            let offer = Parameters::offer(self.modulus).emit(self.modulus, true);
            pdus.push(Pdu::command(Control::U(Xid), true).with(offer));
        }
        if is_owed {
            let rejects = self.receiver.rejects(self.modulus, &self.parameters, is_final);
            // A poll carries N(R) too.
            if rejects.is_empty() && (is_final || !polls) {
                pdus.push(Pdu::response(self.receiver.readiness(), is_final));
            }
            pdus.extend(rejects);
        }
        if closes {
            self.stop_polling();
            self.state = State::Releasing;
            return pdus.push(Pdu::command(Control::U(Disc), true));
        }
        if sends_data {
            self.add_data(pdus);
        }
        if polls {
            pdus.push(Pdu::command(self.receiver.readiness(), true));
        }
    }

    fn add_data(&mut self, pdus: &mut Vec<Pdu>) {
        let (timing, nr) = (self.timing, self.receiver.expected);
        let (mut air_time, mut is_first) = (self.air_time(pdus) + timing.frame(0), true);
        let fits = |bytes| {
            air_time += timing.frame(bytes);
            std::mem::take(&mut is_first) || air_time <= timing.longest_burst
        };
        self.sender.adapt();
        self.fruitless_rounds += 1;
        for (ns, (pid, bytes)) in self.sender.take(self.modulus, &self.parameters, fits) {
            pdus.push(Pdu::command(Control::I { ns, nr, pid }, false).with(bytes));
        }
    }

    /// Starts T1, now that the burst has left the transmitter.
    pub(super) fn sent(&mut self, now: Time) {
        if let Some(air_time) = self.asking.take().filter(|_| self.is_polling) {
            self.t1 = Timer::after(now, self.timing.t1(air_time, self.tries));
        }
    }
}
