//! Streams: reliable, ordered bytes in both directions, in every mode.
//!
//! What is queued when a station's turn comes is cut off as a *segment*, which gets a strong check
//! and crosses as one flow of [`super::arq`]. A *turn* is the packet that acknowledges the peer's
//! segment and announces our own. It also holds a standing *grant*, which says how the first blocks
//! of the peer's next segment are wanted. So those follow their announcement in the same burst, and a
//! question and its answer take one burst each.
//!
//! | Part | Job |
//! |---|---|
//! | `wire` | Packets, and the checks that bind them to a session |
//! | `segment`, `outbound`, `inbound` | The data of each direction |
//! | `session`, `timing` | Whose turn it is, and when a session ends |
//! | `overheard`, `monitor` | Other stations' sessions |
//! | `alias`, `width` | A call sign, or a bandwidth, that is not the station's |
//!
//! This module answers calls. A port holds one stream at a time.

mod alias;
#[cfg(any(test, fuzzing))]
mod fuzzing;
mod inbound;
mod monitor;
mod outbound;
mod overheard;
mod segment;
mod session;
#[cfg(test)]
mod tests;
mod timing;
mod width;
mod wire;

#[cfg(any(test, fuzzing))]
pub(crate) use fuzzing::fuzz;
pub(super) use monitor::Monitor;
pub(crate) use wire::is_packet;

use super::arq::{Closings, Endpoint, Parts, Reservation};
use super::session::{
    Action, Ending, Options, SessionCommand, SessionEvent, SessionKey, SessionKind,
};
use super::{Claim, Command, Context, Event, Protocol, Record, STREAM, Time};
use crate::dsp::Rng;
use crate::frame::callsign::Callsign;
use crate::mode::bearer::{Burst, Grid, Heard, HeardPacket, Packet, Soft};
use alias::Alias;
use session::{Arrival, Finish, Session};
use std::collections::BTreeMap;
use wire::{Call, Control, Counts, Direction, Message, Reason, Sealed, Sequel, Turn};

/// What is kept of a session that has ended, to answer its peer.
#[derive(Clone)]
struct Peer {
    call: Callsign,
    least_counts: Counts,
    is_narrow: bool,
}

struct Streams {
    endpoint: Endpoint,
    rng: Rng,
    listening: BTreeMap<Callsign, Options>,
    session: Option<Session>,
    closings: Closings<Direction, Peer>,
    /// The last is that of the latest session, if that needs one. The others are still owed.
    aliases: Vec<Alias>,
    parts: Parts,
    lead_in: Option<Soft>,
    /// Until then the rest of a call that has been reported as pending may come.
    pending_until: Option<Time>,
    overheard: Reservation,
    is_silent: bool,
    /// Whether the session of the burst that is on the air has ended.
    abandons_burst: bool,
}

pub(crate) fn protocol(context: Context, rng: Rng) -> Box<dyn Protocol> {
    Box::new(Streams {
        endpoint: Endpoint::new(context),
        rng,
        listening: BTreeMap::new(),
        session: None,
        closings: Closings::default(),
        aliases: Vec::new(),
        parts: Parts::default(),
        lead_in: None,
        pending_until: None,
        overheard: Reservation::default(),
        is_silent: false,
        abandons_burst: false,
    })
}

const SILENT: &str = "the station is silent, or cannot transmit";

impl Streams {
    fn grid(&self) -> Grid {
        self.endpoint.framing.grid(STREAM, Grid::USUAL_LARGEST, None)
    }

    fn act(&mut self, now: Time, key: &SessionKey, action: &Action, out: &mut Vec<Event>) {
        match &mut self.session {
            Some(session) if session.key == *key => session.act(&self.endpoint, now, action),
            _ if !matches!(action, Action::Open { .. }) => {}
            _ => {
                if let Err(why) = self.open(now, key) {
                    out.push(Event::Session(
                        key.clone(),
                        SessionEvent::Closed(Ending::Failed(why)),
                    ));
                }
            }
        }
    }

    fn open(
        &mut self,
        now: Time,
        SessionKey { local, remote, .. }: &SessionKey,
    ) -> Result<(), String> {
        if let Some(session) = &self.session {
            return Err(format!("this port has a stream with {} already", session.key.remote));
        } else if self.is_silent {
            return Err(SILENT.into());
        } else if local == remote {
            return Err(format!(
                "{remote} is this station's own call sign: give the other station's"
            ));
        } else if !Alias::is_possible(&self.endpoint, local) {
            return Err(format!("{local} is too long for a frame of this mode"));
        }
        // The time tells sessions apart even if a restart has brought the same seed.
        let nonce = Rng::new(self.rng.next_u64() ^ now.as_nanos() as u64).next_u64() as u32;
        let call = Call { nonce, grid: self.grid(), from: local.clone(), to: remote.clone() };
        self.session = Some(self.start(call, true, now));
        Ok(())
    }

    fn start(&mut self, call: Call, is_caller: bool, now: Time) -> Session {
        let session = Session::new(&self.endpoint, call, is_caller, now, self.rng.fork());
        self.aliases.retain(Alias::is_owed);
        if !self.aliases.iter().any(|alias| alias.is_for(&session.key.local)) {
            self.aliases.extend(Alias::new(&self.endpoint, &session.key.local));
        }
        session
    }

    /// Passes on the session's events, and lets it go if it has ended.
    fn settle(&mut self, now: Time, out: &mut Vec<Event>) {
        let Some(session) = &mut self.session else { return };
        out.extend(
            session.events.drain(..).map(|event| Event::Session(session.key.clone(), event)),
        );
        let Some(Finish { ending, last_word }) = session.finish.take() else { return };
        let (direction, least_counts) = (session.direction().clone(), session.peers_least_counts());
        let peer =
            Peer { call: session.key.remote.clone(), least_counts, is_narrow: session.is_narrow() };
        match last_word {
            Some((reason, has_turn)) => {
                let packet = session.last_word(&self.endpoint, reason);
                self.closings.announce(direction, peer, packet, has_turn, now);
            }
            None => self.closings.remember(direction, peer),
        }
        self.abandons_burst = session.is_on_air();
        out.push(Event::Session(session.key.clone(), SessionEvent::Closed(ending)));
        self.session = None;
    }

    fn hear_packet(
        &mut self,
        now: Time,
        heard: &Heard,
        packet: &HeardPacket,
        out: &mut Vec<Event>,
    ) {
        let Some(mut message) = Message::parse(&packet.bytes) else { return };
        if let Message::CallPart(tag, part) = &message {
            self.ring(now, out);
            let call = self.parts.add(*tag, part).and_then(|bytes| Call::parse(&bytes));
            message = call.map_or(message, Message::Call);
        }
        let lead_in = self.lead_in.take();
        let arrival = Arrival { now, packet, lead_in: lead_in.as_ref() };
        let is_ours = match &message {
            Message::Call(call) => {
                out.push(Event::Station {
                    call: call.from.without_letter(),
                    snr_db: packet.shown_snr_db(),
                });
                self.ring(now, out);
                let is_ours = self.hear_call(call, arrival, out);
                self.stop_ringing(out);
                is_ours
            }
            Message::CallPart(..) => false,
            Message::Blocks(_) => {
                self.session.as_mut().is_some_and(|it| it.hear_blocks(&self.endpoint, now, heard))
            }
            Message::Sealed(sealed) => self.hear_sealed(sealed, arrival, out),
        };
        if is_ours {
            self.overheard = Reservation::default();
        } else if !self.endpoint.bearer().sends_envelope() || is_packet(&packet.bytes) {
            overheard::reserve(&mut self.overheard, &self.endpoint, now, &message);
        }
    }

    /// A call is being heard.
    fn ring(&mut self, now: Time, out: &mut Vec<Event>) {
        if self.session.is_none() && !self.listening.is_empty() && !self.is_silent {
            let until = now + self.endpoint.answer_timeout;
            if self.pending_until.replace(until).is_none() {
                self.tell_pending(true, out);
            }
        }
    }

    fn stop_ringing(&mut self, out: &mut Vec<Event>) {
        if self.pending_until.take().is_some() {
            self.tell_pending(false, out);
        }
    }

    fn tell_pending(&self, is_heard: bool, out: &mut Vec<Event>) {
        let call = &self.endpoint.context.call;
        let key =
            SessionKey { kind: SessionKind::Stream, local: call.clone(), remote: call.clone() };
        out.push(Event::Session(key, SessionEvent::Pending(is_heard)));
    }

    /// Answers a call if it is for us, and says whether it was.
    fn hear_call(&mut self, call: &Call, arrival: Arrival<'_>, out: &mut Vec<Event>) -> bool {
        let (direction, now) = (call.direction(false), arrival.now);
        if self.is_silent || call.from == call.to {
            return false;
        } else if self.closings.recent().any(|(ended, _)| *ended == direction) {
            self.closings.ask(&direction);
            return true;
        }
        let is_usable =
            call.grid.unit == self.grid().unit && self.endpoint.framing.takes_grid(call.grid);
        let is_peers = |it: &&mut Session| it.key.local == call.to && it.key.remote == call.from;
        if let Some(session) = self.session.as_mut().filter(is_peers).filter(|_| is_usable) {
            if session.call == *call {
                session.hear_own_call(&self.endpoint, arrival);
                return true;
            } else if session.is_calling() {
                if !session.prevails_over(call) {
                    let mut theirs = self.start(call.clone(), false, now);
                    self.session
                        .take()
                        .into_iter()
                        .for_each(|ours| theirs.take_over(&self.endpoint, arrival, ours));
                    self.session = Some(theirs);
                }
                return true;
            }
            session.end(Ending::Failed(format!("{} has started a new session", call.from)), None);
            self.settle(now, out);
        }
        let options = self.listening.get(&call.to).copied();
        if let Some(options) = options.filter(|_| is_usable && self.session.is_none()) {
            let mut session = self.start(call.clone(), false, now);
            session.accept(&self.endpoint, arrival, options);
            (self.session, self.pending_until) = (Some(session), None);
            return true;
        }
        let is_for_us = options.is_some() || call.to == self.endpoint.context.call;
        if is_for_us && self.session.as_ref().is_none_or(Session::is_resting) {
            let is_narrow = options.is_some_and(|options| options.narrow);
            let peer = Peer { call: call.from.clone(), least_counts: Counts::default(), is_narrow };
            self.reply(&direction, &peer, &Control::End(Reason::Refused), arrival.packet);
        }
        is_for_us
    }

    /// Answers a packet once, outside any session.
    fn reply(
        &mut self,
        direction: &Direction,
        peer: &Peer,
        control: &Control,
        heard: &HeardPacket,
    ) {
        let mcs = if peer.is_narrow {
            width::narrowed(self.endpoint.bearer(), heard.mcs)
        } else {
            heard.mcs
        };
        let bytes = direction.seal(Counts::default(), control);
        let packet = self.endpoint.packet(&peer.call.without_letter(), mcs, bytes);
        self.closings.reply(Packet { fec: true, ..packet });
    }

    /// Hands a packet to the session that it is for, and says whether there is or was one.
    fn hear_sealed(&mut self, sealed: &Sealed, arrival: Arrival<'_>, out: &mut Vec<Event>) -> bool {
        if let Some(session) = &mut self.session {
            let was_calling = session.is_calling();
            if session.hear_sealed(&self.endpoint, arrival, sealed) {
                let (call, snr_db) =
                    (session.key.remote.without_letter(), arrival.packet.shown_snr_db());
                out.extend(was_calling.then_some(Event::Station { call, snr_db }));
                // An end is confirmed below, like a repeat of it.
                self.settle(arrival.now, out);
                if !matches!(sealed.control, Control::End(_)) {
                    return true;
                }
            }
        }
        let is_its = |(ours, peer): &&(Direction, Peer)| {
            sealed.open(&ours.reversed(), peer.least_counts).is_some()
        };
        let Some((direction, peer)) = self.closings.recent().find(is_its).cloned() else {
            return false;
        };
        match sealed.control {
            Control::Confirm | Control::End(Reason::Refused) => self.closings.withdraw(&direction),
            Control::End(_) => {
                self.closings.withdraw(&direction);
                self.reply(&direction, &peer, &Control::Confirm, arrival.packet);
            }
            Control::Turn(Turn { sequel: Sequel::Blocks, .. }) => {}
            Control::Turn(_) | Control::Report(_) => self.closings.ask(&direction),
        }
        true
    }

    /// Who wants the channel: the session, the closings, and then each alias.
    fn claims(&self, now: Time) -> impl Iterator<Item = (Claimant, Claim)> {
        let session =
            self.session.as_ref().and_then(|it| Some((Claimant::Session, it.claim(now)?)));
        let closings = self.closings.claim(now).map(|claim| (Claimant::Closings, claim));
        let is_over = self.session.is_none() && self.closings.is_idle();
        let aliases = self.aliases.iter().enumerate();
        let aliases = aliases
            .filter_map(move |(index, it)| Some((Claimant::Alias(index), it.claim(now, is_over)?)));
        session.into_iter().chain(closings).chain(aliases)
    }

    fn first_claim(&self, now: Time) -> Option<(Claimant, Claim)> {
        self.claims(now).min_by_key(|(_, claim)| (*claim != Claim::Turn, *claim == Claim::Contend))
    }
}

enum Claimant {
    Session,
    Closings,
    Alias(usize),
}

impl Protocol for Streams {
    fn restore(&mut self, _now: Time, _record: &Record, _out: &mut Vec<Event>) {}

    fn command(&mut self, now: Time, command: &Command, out: &mut Vec<Event>) {
        match command {
            Command::Session(SessionCommand::Listen {
                kind: SessionKind::Stream,
                call,
                on,
                options,
            }) => {
                self.listening.remove(call);
                if *on && Alias::is_possible(&self.endpoint, call) {
                    self.listening.insert(call.clone(), *options);
                }
            }
            Command::Session(SessionCommand::Act(key, action))
                if key.kind == SessionKind::Stream =>
            {
                self.act(now, key, action, out);
            }
            Command::Silent(silent) => {
                self.is_silent = *silent;
                if let Some(session) = self.session.as_mut().filter(|_| *silent) {
                    session.end(Ending::Failed(SILENT.into()), None);
                }
            }
            _ => {}
        }
        self.settle(now, out);
    }

    fn hear(&mut self, now: Time, heard: &Heard, out: &mut Vec<Event>) {
        match heard {
            Heard::Packet(packet) => self.hear_packet(now, heard, packet, out),
            Heard::Soft(soft) => {
                if soft.is_lead_in() {
                    self.lead_in = Some(soft.clone());
                }
                self.session
                    .iter_mut()
                    .for_each(|it| _ = it.hear_blocks(&self.endpoint, now, heard));
            }
            _ => {}
        }
        self.settle(now, out);
    }

    fn tick(&mut self, now: Time, busy: bool, out: &mut Vec<Event>) {
        self.session.iter_mut().for_each(|session| session.tick(&self.endpoint, now, busy));
        self.settle(now, out);
        self.closings.tick(now);
        if self.is_silent {
            self.closings.clear();
            self.aliases.clear();
        }
        if self.pending_until.is_some_and(|until| now >= until) {
            self.stop_ringing(out);
        }
    }

    fn claim(&self, now: Time) -> Option<Claim> {
        self.first_claim(now).map(|(_, claim)| claim)
    }

    fn take_burst(&mut self, now: Time, out: &mut Vec<Event>) -> Option<Burst> {
        let mut packets = match self.first_claim(now)?.0 {
            Claimant::Session => self.session.as_mut()?.take_burst(&self.endpoint, now),
            Claimant::Closings => vec![self.closings.take(&self.endpoint, now)?],
            Claimant::Alias(index) => return Some(Burst::of(vec![self.aliases[index].take()?])),
        };
        let local = self.session.as_ref().map(|session| &session.key.local);
        for alias in &mut self.aliases {
            if local.map_or(alias.is_owed(), |local| alias.is_for(local)) {
                alias.mark(&self.endpoint, now, &mut packets);
            }
        }
        self.settle(now, out);
        self.abandons_burst = false;
        (!packets.is_empty()).then(|| Burst::of(packets))
    }

    fn sent(&mut self, now: Time, _out: &mut Vec<Event>) {
        self.abandons_burst = false;
        self.session.iter_mut().for_each(|session| session.sent(&self.endpoint, now));
    }

    fn abandons_burst(&self) -> bool {
        self.abandons_burst
    }

    fn holds_channel(&self, now: Time) -> bool {
        self.session.as_ref().is_some_and(|it| !it.is_resting())
            || self.overheard.holds_channel(now)
    }

    fn is_in_gap(&self, now: Time) -> bool {
        self.holds_channel(now)
            && self.session.as_ref().is_none_or(|it| it.is_resting() || it.is_in_gap())
            && self.overheard.has_gap(now)
    }

    fn occupant(&self, now: Time) -> Option<String> {
        let session = self.session.as_ref().filter(|session| !session.is_resting());
        let overheard =
            || self.overheard.holds_channel(now).then(|| "a session between other stations".into());
        session.map(|session| format!("a session with {}", session.key.remote)).or_else(overheard)
    }

    fn is_idle(&self) -> bool {
        self.session.is_none()
            && self.closings.is_idle()
            && !self.aliases.iter().any(Alias::is_owed)
    }
}
