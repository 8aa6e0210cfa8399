//! Connected-mode AX.25, versions 2.0 and 2.2. `docs/formats/ax25-link.md` says where it departs
//! from the standard, and why.
//!
//! Frames are built when the channel has been won, so that each N(R) is fresh. This module sorts
//! what is heard by link, answers for links that do not exist, and shares the transmitter.

mod connection;
#[cfg(any(test, fuzzing))]
mod fuzzing;
mod receiver;
mod segment;
mod sender;
#[cfg(test)]
mod tests;
mod timing;
mod trust;
pub(crate) mod wire;
mod xid;

#[cfg(fuzzing)]
pub(crate) use fuzzing::fuzz;

use super::session::{Action, Ending, SessionCommand, SessionEvent, SessionKey, SessionKind};
use super::{Claim, Command, Context, Event, Protocol, Record, Time};
use crate::frame::Frame;
use crate::frame::ax25::{Address, Ax25, LONGEST_PATH};
use crate::frame::callsign::Callsign;
use crate::mode::bearer::{Burst, Heard};
use connection::Connection;
use std::collections::VecDeque;
use std::time::Duration;
use timing::Timing;
use trust::Trust;
use wire::Unnumbered::{Disc, Dm, Sabm, Sabme, Test, Ua, Xid};
use wire::{Control, Modulus, Pdu, Route};

/// Links on one port. More could not share a channel.
const MOST_LINKS: usize = 32;
/// Frames that belong to no link and wait for the channel.
const MOST_STRAYS: usize = 8;
/// Longer frames are ignored, which bounds what a link holds. N1 is 256, and some stations use 2048.
const LONGEST_FRAME: usize = 2200;
/// For this long after a link's end, a peer that missed it is told. Otherwise only call signs that
/// listen are answered, since a KISS client may run its own links under any other.
const AFTERMATH: Duration = Duration::from_secs(120);
/// After replying to replies for this long, data contends once, so that others get the channel.
const LONGEST_STREAK: Duration = Duration::from_secs(60);
const SILENT: &str = "the station is silent or cannot transmit: `reknit status` says which";

pub(crate) fn protocol(context: Context) -> Box<dyn Protocol> {
    Box::new(Links::new(context))
}

struct Links {
    context: Context,
    /// The one that sent last is at the back.
    links: Vec<Connection>,
    listening: Vec<Address>,
    ended: VecDeque<(Route, Time)>,
    strays: Vec<(Route, Pdu)>,
    trust: Trust,
    is_silent: bool,
    streak_start: Time,
    on_air: Vec<Vec<u8>>,
}

impl Links {
    fn new(context: Context) -> Self {
        Self {
            context,
            links: Vec::new(),
            listening: Vec::new(),
            ended: VecDeque::new(),
            strays: Vec::new(),
            trust: Trust::default(),
            is_silent: false,
            streak_start: Time::ZERO,
            on_air: Vec::new(),
        }
    }

    /// The route for a call, or why it cannot be made.
    fn route(&self, key: &SessionKey, path: &[Callsign]) -> Result<Route, String> {
        let address = |call: &Callsign| Address::try_from(call);
        if !self.context.bearer.carries_frames() {
            Err("this mode does not carry AX.25 frames".into())
        } else if self.is_silent {
            Err(SILENT.into())
        } else if self.links.len() >= MOST_LINKS {
            Err(format!("the port has {MOST_LINKS} links already"))
        } else if path.len() > LONGEST_PATH {
            Err(format!("a path has at most {LONGEST_PATH} digipeaters"))
        } else if key.local == key.remote {
            Err(format!("{} cannot call itself: give the other station's call sign", key.local))
        } else {
            let path = path.iter().map(address).collect::<Result<_, _>>()?;
            Ok(Route { local: address(&key.local)?, remote: address(&key.remote)?, path })
        }
    }

    fn add(&mut self, key: SessionKey, route: Route) -> &mut Connection {
        let (timing, index) = (Timing::new(&self.context, &route), self.links.len());
        self.links.push(Connection::new(key, route, timing));
        &mut self.links[index]
    }

    fn act(&mut self, key: &SessionKey, action: &Action, out: &mut Vec<Event>) {
        if let Some(link) = self.links.iter_mut().find(|link| link.key == *key) {
            link.act(action);
        } else if let Action::Open { path } = action {
            match self.route(key, path) {
                Ok(route) => _ = self.add(key.clone(), route),
                Err(why) => {
                    out.push(Event::Session(
                        key.clone(),
                        SessionEvent::Closed(Ending::Failed(why)),
                    ));
                }
            }
        }
    }

    fn stray(&mut self, route: Route, pdu: Pdu) {
        self.strays.retain(|(other, _)| !other.has_ends_of(&route));
        if self.strays.len() < MOST_STRAYS && !self.is_silent {
            self.strays.push((route, pdu));
        }
    }

    /// Passes on the links' events, and clears away those that have ended.
    fn settle(&mut self, now: Time, out: &mut Vec<Event>) {
        for link in &mut self.links {
            out.extend(link.events.drain(..).map(|event| Event::Session(link.key.clone(), event)));
        }
        while let Some(index) = self.links.iter().position(Connection::has_ended) {
            let Connection { route, mut unnumbered, .. } = self.links.remove(index);
            unnumbered.pop().into_iter().for_each(|pdu| self.stray(route.clone(), pdu));
            self.ended.push_front((route, now));
            self.ended.truncate(MOST_LINKS);
        }
    }

    fn hear_frame(&mut self, now: Time, frame: &Frame, out: &mut Vec<Event>) -> Option<()> {
        let fields = Ax25::parse(&frame.bytes).filter(|_| frame.bytes.len() <= LONGEST_FRAME)?;
        let route = Route::back(&fields);
        let index = self.links.iter().position(|link| link.route.has_ends_of(&route));
        let listens = self.listening.contains(&route.local) && route.local != route.remote;
        let has_just_ended =
            |(old, at): &(Route, Time)| old.has_ends_of(&route) && now < *at + AFTERMATH;
        if self.is_silent || !(index.is_some() || listens || self.ended.iter().any(has_just_ended))
        {
            return None;
        }
        // A frame counts once it has passed its last digipeater. An answer before would collide.
        let hops_left = fields.path.iter().rev().take_while(|hop| !hop.marked).count() as u32;
        if hops_left > 0 {
            let link = &mut self.links[index?];
            let air_time = link.timing.keying + link.timing.frame(frame.bytes.len());
            link.wait_until(now + link.timing.relay(hops_left, air_time));
            return None;
        }
        let body = wire::body(&fields, &frame.bytes);
        let modulus = index.map_or(Modulus::guess(body), |index| self.links[index].modulus);
        let is_command = wire::is_command(&fields);
        let pdu = Pdu::parse(body, is_command, modulus).filter(|_| self.trust.admits(frame))?;
        let is_blind = frame.snr_db.is_nan();
        let is_call = matches!(pdu.control, Control::U(Sabm | Sabme));
        if let Some(link) = index.map(|index| &mut self.links[index]) {
            link.note(now, &pdu, is_blind);
            if !is_call {
                link.hear(now, pdu);
                return Some(());
            } else if !link.is_ended_by_call() {
                // A caller that did not hear our answer may try another path.
                (link.timing, link.route) = (Timing::new(&self.context, &route), route);
                link.hear_call(now, &pdu, false);
                return Some(());
            }
            link.end(Ending::Failed("the other station reset the link".into()));
            self.settle(now, out);
        }
        let response = |kind| Pdu::response(Control::U(kind), pdu.poll);
        match pdu.control {
            _ if is_call && listens && self.links.len() < MOST_LINKS => {
                let (local, remote) = (route.local.callsign()?, route.remote.callsign()?);
                self.strays.retain(|(other, _)| !other.has_ends_of(&route));
                let link = self.add(SessionKey { kind: SessionKind::Ax25, local, remote }, route);
                link.note(now, &pdu, is_blind);
                link.hear_call(now, &pdu, true);
            }
            // The two are starting a link that is not ours.
            Control::U(Sabm | Sabme | Ua) if !listens && index.is_none() => {
                self.ended.retain(|(old, _)| !old.has_ends_of(&route));
            }
            Control::U(Test) if is_command => self.stray(route, pdu.echo()),
            Control::U(Sabm | Sabme | Disc | Xid) if is_command => self.stray(route, response(Dm)),
            Control::I { .. } | Control::S { .. } if is_command && pdu.poll => {
                self.stray(route, response(Dm));
            }
            _ => {}
        }
        Some(())
    }

    /// Whether the next data has to contend for the channel.
    fn yields(&self, now: Time) -> bool {
        now >= self.streak_start + LONGEST_STREAK
    }

    /// The link that sends next, and its claim.
    fn next_link(&self, now: Time) -> Option<(usize, Claim)> {
        let claim = |(index, link): (usize, &Connection)| {
            let gives_way = self.yields(now) && !link.owes_response();
            link.claim(now).map(|claim| (index, if gives_way { Claim::Contend } else { claim }))
        };
        self.links
            .iter()
            .enumerate()
            .filter_map(claim)
            .min_by_key(|&(_, claim)| claim != Claim::Turn)
    }
}

impl Protocol for Links {
    fn restore(&mut self, _: Time, _: &Record, _: &mut Vec<Event>) {}

    fn command(&mut self, now: Time, command: &Command, out: &mut Vec<Event>) {
        match command {
            Command::Session(SessionCommand::Listen {
                kind: SessionKind::Ax25, call, on, ..
            }) => {
                self.listening.retain(|address| *address != Address::of(call));
                self.listening.extend(on.then(|| Address::of(call)));
            }
            Command::Session(SessionCommand::Act(key, action)) if key.kind == SessionKind::Ax25 => {
                self.act(key, action, out);
            }
            Command::Silent(silent) => {
                self.is_silent = *silent;
                if *silent {
                    self.strays.clear();
                    self.links.iter_mut().for_each(|link| link.end(Ending::Failed(SILENT.into())));
                }
            }
            _ => {}
        }
        self.settle(now, out);
    }

    fn hear(&mut self, now: Time, heard: &Heard, out: &mut Vec<Event>) {
        if let Heard::Frame(frame) = heard
            && frame.framing.is_some()
        {
            self.hear_frame(now, frame, out);
            self.settle(now, out);
        }
    }

    fn tick(&mut self, now: Time, busy: bool, out: &mut Vec<Event>) {
        self.links.iter_mut().for_each(|link| link.tick(now, busy));
        self.settle(now, out);
    }

    fn claim(&self, now: Time) -> Option<Claim> {
        if self.strays.is_empty() { Some(self.next_link(now)?.1) } else { Some(Claim::Turn) }
    }

    fn take_burst(&mut self, now: Time, _: &mut Vec<Event>) -> Option<Burst> {
        self.on_air = if self.strays.is_empty() {
            let (index, claim) = self.next_link(now)?;
            let mut link = self.links.remove(index);
            let frames = link.take_burst(now, claim == Claim::Contend || !self.yields(now));
            if claim == Claim::Contend || self.yields(now) {
                self.streak_start = now;
            }
            self.links.push(link);
            frames
        } else {
            let (route, pdu) = self.strays.remove(0);
            vec![route.emit(&pdu, Modulus::Basic)]
        };
        (!self.on_air.is_empty()).then(|| Burst { frames: self.on_air.clone(), ..Burst::default() })
    }

    fn sent(&mut self, now: Time, out: &mut Vec<Event>) {
        self.links.iter_mut().for_each(|link| link.sent(now));
        out.extend(self.on_air.drain(..).map(Event::FrameSent));
    }

    fn cut(&mut self) {
        self.on_air.clear();
    }

    fn holds_channel(&self, _: Time) -> bool {
        false
    }

    fn is_idle(&self) -> bool {
        self.links.is_empty() && self.strays.is_empty()
    }
}
