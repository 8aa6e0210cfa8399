//! What one VARA host sees of a radio port: its settings and its link. It has no I/O.
//!
//! ```text
//! no link --CONNECT, or a call--> calling --CONNECTED--> up --> ended --DISCONNECTED--> no link
//!                                    '-------------------------^
//! ```
//!
//! Commands and data travel on two sockets and can overtake each other, in both directions. The
//! pauses here put them back in order.

use super::buffer::Buffer;
use super::wire::{Bandwidth, Command, Listening, Name, Reply};
use crate::frame::callsign::Callsign;
use crate::link::session::{Options, SessionEvent, SessionKey, SessionKind};
use crate::link::{Cq, Time};
use crate::station::radio::Drive;
use std::time::Duration;

/// VARA's. BPQ32 drops a modem after 90 s of silence, and Pat after 120 s.
const ALIVE_INTERVAL: Duration = Duration::from_secs(60);
/// Bridges the gaps within an exchange between other stations, in which a host must not dial.
const BUSY_HOLD: Duration = Duration::from_millis(1000);
/// How long data may trail the `DISCONNECT` behind it: Nagle's algorithm against a delayed
/// acknowledgement. A longer time would delay the end of every link.
const LATE_DATA: Duration = Duration::from_millis(200);
/// How long data may lead the `CONNECT` before it. For as long after `DISCONNECTED`, data is taken
/// to be left over from that link.
const EARLY_DATA: Duration = Duration::from_secs(1);
/// Pat 0.13 closes both sockets on `DISCONNECTED`. So that line waits until the last data and the
/// last transmission, which the host may have to key, are this long past.
const FAREWELL_GAP: Duration = Duration::from_millis(500);
/// It waits no longer than this for other traffic, or for a host that does not read.
const LONGEST_FAREWELL: Duration = Duration::from_secs(30);
/// From `DISCONNECTED` until a call is passed on. Pat hangs up on one that comes while it is still
/// winding up the last link, and data for that link may still be on its way.
const CALL_PAUSE: Duration = Duration::from_secs(2);
/// How long a chat host's `CONNECTED` waits for the SNR, which the port gives right behind it.
const SNR_WAIT: Duration = Duration::from_millis(200);
/// Bytes that wait for the data port or for a link. Beyond that, their source waits.
const MOST_WAITING: usize = 16 << 10;
/// Each CQ is queued at the port, so this bounds what a host can heap up there.
const CQ_INTERVAL: Duration = Duration::from_secs(2);

/// What a host may learn of the radio port.
#[derive(Clone)]
pub(super) struct Setup {
    /// For modes whose links do not say.
    pub(super) bandwidth: Bandwidth,
    pub(super) drive: Drive,
}

/// How things stand outside.
#[derive(Clone, Copy, Default)]
pub(super) struct Conditions {
    pub(super) is_keyed: bool,
    /// Another station is on the air.
    pub(super) is_busy: bool,
    /// Of the present link's bytes.
    pub(super) acknowledged: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Output {
    Say(Reply),
    /// Must end in a [`SessionEvent::Closed`]. The next five are for that session, or an answered one.
    Open(SessionKey, Options),
    Write(Vec<u8>),
    Set(Options),
    Discard,
    Close,
    Abort,
    Cq(Cq),
    /// For the operator.
    Warn(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Open,
    /// The host wants it closed, and its last data or command came at this time.
    Draining(Time),
    Closing,
    Aborting,
    /// The session is over. The times are of that, or of later data to the host, and of the last
    /// thing that `DISCONNECTED` must stay clear of.
    Ended {
        at: Time,
        stirred: Time,
    },
}

struct Link {
    own: String,
    far: String,
    stage: Stage,
    /// A `CONNECTED` that has yet to be said, and the latest time for that.
    greeting: Option<(Time, Reply)>,
    buffer: Buffer,
    /// What the host has yet to be given.
    received: Vec<u8>,
}

pub(super) struct Tnc {
    setup: Setup,
    calls: Vec<Name>,
    listening: Listening,
    options: Options,
    wants_encryption_state: bool,
    link: Option<Link>,
    is_pending: bool,
    /// Data that came without a link, and when it began to.
    early: Option<(Time, Vec<u8>)>,
    stale_until: Time,
    next_call: Time,
    busy_until: Option<Time>,
    next_alive: Time,
    next_cq: Time,
    outputs: Vec<Output>,
}

impl Tnc {
    pub(super) fn new(now: Time, setup: Setup) -> Self {
        Self {
            setup,
            calls: Vec::new(),
            listening: Listening::Off,
            options: Options::default(),
            wants_encryption_state: false,
            link: None,
            is_pending: false,
            early: None,
            stale_until: now,
            next_call: now,
            busy_until: None,
            next_alive: now + ALIVE_INTERVAL,
            next_cq: now,
            outputs: Vec::new(),
        }
    }

    pub(super) fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    fn say(&mut self, reply: Reply) {
        self.outputs.push(Output::Say(reply));
    }

    fn stage(&self) -> Option<Stage> {
        self.link.as_ref().map(|link| link.stage)
    }

    fn is_chatting(&self) -> bool {
        self.options.stays_when_idle
    }

    /// The call signs to answer, and how.
    pub(super) fn answering(&self) -> (Vec<Callsign>, Options) {
        let calls = self.calls.iter().filter(|_| self.listening != Listening::Off);
        (calls.map(|name| name.call.clone()).collect(), self.options)
    }

    pub(super) fn command(&mut self, now: Time, command: Command) {
        let is_possible = match command {
            Command::Connect { .. } | Command::ConnectVia => self.link.is_none(),
            Command::Cq(_) => self.link.is_none() && now >= self.next_cq,
            Command::Tune | Command::Wrong { .. } => false,
            _ => true,
        };
        self.say(match command {
            Command::Version => Reply::Version,
            _ if is_possible => Reply::Ok,
            _ => Reply::Wrong,
        });
        match command {
            // Pat heeds only the outcome of a dial, and would wait for ever.
            Command::Wrong { is_connect: true } if self.link.is_none() => {
                self.say(Reply::Disconnected);
            }
            Command::Tune => {
                self.outputs.push(Output::Warn("TUNE is refused: use `reknit tune` and `volume`"));
            }
            _ if !is_possible => {}
            Command::MyCall(calls) => self.register(calls),
            Command::Listen(listening) => self.listening = listening,
            Command::Connect { from, to } => self.dial(now, from, to),
            Command::ConnectVia => {
                self.outputs.push(Output::Warn("a stream cannot go through digipeaters"));
                self.say(Reply::Disconnected);
            }
            Command::Disconnect => self.disconnect(now),
            Command::Abort => self.abort(),
            Command::Bandwidth(hertz) => self.options.narrow = hertz == 500,
            Command::Chat(on) => self.chat(on),
            Command::Cq(cq) => {
                self.next_cq = now + CQ_INTERVAL;
                self.outputs.push(Output::Cq(cq));
            }
            Command::CleanTxBuffer => {
                let was_empty = self.link.as_ref().is_none_or(|link| link.buffer.held() == 0);
                self.early = None;
                self.outputs.extend((!was_empty).then_some(Output::Discard));
                self.say(Reply::Cleaned { was_empty });
            }
            Command::LegacyCompression => self.wants_encryption_state = true,
            Command::AskDrive => {
                self.say(Reply::Drive { level_db: self.setup.drive.peak_db().round() as i32 })
            }
            Command::Version | Command::Ignored | Command::Wrong { .. } => {}
        }
        if self.listening == Listening::Off {
            self.hear_call(false);
        }
    }

    /// VARA is slow until it has been paid for, and hosts warn of that unless told otherwise.
    fn register(&mut self, calls: Vec<Name>) {
        self.say(Reply::Registered(calls.iter().map(|name| name.text.clone()).collect()));
        self.calls = calls;
        if self.wants_encryption_state {
            self.say(Reply::EncryptionDisabled);
        }
    }

    fn chat(&mut self, on: bool) {
        self.options.stays_when_idle = on;
        self.listening = match self.listening {
            _ if on => Listening::CallsAndCq,
            Listening::Off => Listening::Off,
            _ => Listening::Calls,
        };
        self.outputs.extend(self.link.is_some().then_some(Output::Set(self.options)));
    }

    fn dial(&mut self, now: Time, from: Name, to: Name) {
        self.hear_call(false);
        let key = SessionKey { kind: SessionKind::Stream, local: from.call, remote: to.call };
        self.outputs.push(Output::Open(key, self.options));
        self.begin(from.text, to.text);
        if let Some((_, bytes)) = self.early.take().filter(|early| now < early.0 + EARLY_DATA) {
            self.write(now, &bytes);
        }
    }

    fn begin(&mut self, own: String, far: String) {
        let (buffer, received) = Default::default();
        self.link = Some(Link { own, far, stage: Stage::Open, greeting: None, buffer, received });
    }

    /// Ends the link once the host's data has been delivered.
    pub(super) fn disconnect(&mut self, now: Time) {
        self.early = None;
        if let Some(link) = self.link.as_mut().filter(|link| link.stage == Stage::Open) {
            link.stage = Stage::Draining(now);
        }
    }

    pub(super) fn abort(&mut self) {
        self.early = None;
        let Some(link) = &mut self.link else { return };
        link.received.clear();
        link.greeting = None;
        if !matches!(link.stage, Stage::Aborting | Stage::Ended { .. }) {
            link.stage = Stage::Aborting;
            self.outputs.push(Output::Abort);
        }
    }

    /// The host has gone. A link that it had asked to close is still closed in order, if the data
    /// port `is_drained`: otherwise the far end would take a part for the whole.
    pub(super) fn leave(&mut self, is_drained: bool) {
        match self.stage() {
            Some(Stage::Draining(_)) if is_drained => self.outputs.push(Output::Close),
            Some(Stage::Closing) => {}
            _ => self.abort(),
        }
    }

    /// How many bytes [`Tnc::write`] can take.
    pub(super) fn room(&self) -> usize {
        match (&self.link, &self.early) {
            (Some(link @ Link { stage: Stage::Open | Stage::Draining(_), .. }), _) => {
                link.buffer.room()
            }
            (None, Some((_, bytes))) => MOST_WAITING.saturating_sub(bytes.len()),
            _ => MOST_WAITING,
        }
    }

    /// Takes bytes from the data port. Those for a link that is ending never reach the next.
    pub(super) fn write(&mut self, now: Time, bytes: &[u8]) {
        match &mut self.link {
            Some(link @ Link { stage: Stage::Open | Stage::Draining(_), .. }) => {
                if let Stage::Draining(last) = &mut link.stage {
                    *last = now;
                }
                link.buffer.write(now, bytes.len());
                self.outputs.push(Output::Write(bytes.into()));
            }
            None if now >= self.stale_until => {
                self.early.get_or_insert((now, Vec::new())).1.extend(bytes);
            }
            _ => {}
        }
    }

    /// What waits for the data port.
    pub(super) fn received(&self) -> &[u8] {
        self.link.as_ref().map_or(&[], |link| &link.received)
    }

    /// The data port has taken this much of [`Tnc::received`].
    pub(super) fn delivered(&mut self, now: Time, count: usize) {
        if let Some(link) = self.link.as_mut().filter(|_| count > 0) {
            link.received.drain(..count);
            link.buffer.expect_writes(now);
            if let Stage::Ended { at, stirred } = &mut link.stage {
                (*at, *stirred) = (now, now);
            }
        }
    }

    /// Whether the host keeps up. If not, a live session's events must wait.
    pub(super) fn takes_events(&self) -> bool {
        self.received().len() < MOST_WAITING
    }

    /// Whether a new call can be judged. It has to wait while the last link's end is being told, and
    /// until the host is done with that link. `has_ended` is of the latest session, whose
    /// events may not have been taken yet.
    pub(super) fn takes_calls(&self, now: Time, has_ended: bool) -> bool {
        match self.stage() {
            Some(Stage::Ended { .. }) => false,
            Some(_) => !has_ended,
            None => now >= self.next_call,
        }
    }

    /// A call is being heard, or has come to nothing.
    pub(super) fn hear_call(&mut self, is_heard: bool) {
        let is_heard = is_heard && self.link.is_none() && self.listening != Listening::Off;
        if std::mem::replace(&mut self.is_pending, is_heard) != is_heard {
            self.say(if is_heard { Reply::Pending } else { Reply::CancelPending });
        }
    }

    /// The port has answered a call. Says whether that session is the link from now on.
    pub(super) fn answer(&mut self, key: &SessionKey) -> bool {
        let own = self.calls.iter().find(|name| name.call == key.local).cloned();
        let own = own.filter(|_| self.link.is_none() && self.listening != Listening::Off);
        self.hear_call(own.is_some());
        let Some(own) = own else { return false };
        (self.is_pending, self.early) = (false, None);
        self.begin(own.text, key.remote.to_string());
        true
    }

    pub(super) fn hear_cq(&mut self, cq: Cq, snr_db: Option<f32>) {
        let is_wanted = match self.listening {
            Listening::Off => false,
            Listening::Calls => self.is_chatting(),
            Listening::CallsAndCq => true,
        };
        // A host of VARA FM takes what follows the call sign for a digipeater.
        let own_hz = match self.setup.bandwidth {
            Bandwidth::Hertz(hertz) => Some(hertz),
            Bandwidth::FmNarrow | Bandwidth::FmWide => None,
        };
        if is_wanted {
            self.say_snr(snr_db);
            self.say(Reply::Cq(cq.call, cq.bandwidth_hz.or(own_hz)));
        }
    }

    fn say_snr(&mut self, snr_db: Option<f32>) {
        let snr_db = snr_db.filter(|snr_db| snr_db.is_finite());
        self.outputs.extend(snr_db.map(|snr_db| Output::Say(Reply::Snr(snr_db))));
    }

    /// Takes an event of the link's session.
    pub(super) fn event(&mut self, now: Time, event: SessionEvent) {
        let is_chatting = self.is_chatting();
        let Some(link) = &mut self.link else { return };
        match event {
            SessionEvent::Closed(_) => link.stage = Stage::Ended { at: now, stirred: now },
            _ if link.stage == Stage::Aborting => {}
            SessionEvent::Connected { incoming, bandwidth_hz } => {
                let (own, far) = (link.own.clone(), link.far.clone());
                let (caller, callee) = if incoming { (far, own) } else { (own, far) };
                let bandwidth = bandwidth_hz.map_or(self.setup.bandwidth, Bandwidth::Hertz);
                link.greeting =
                    Some((now + SNR_WAIT, Reply::Connected { caller, callee, bandwidth }));
                if is_chatting {
                    return;
                }
            }
            SessionEvent::Data { bytes, .. } => link.received.extend(bytes),
            SessionEvent::Status(status) => self.say_snr(status.snr_db.filter(|_| is_chatting)),
            SessionEvent::Pending(_) | SessionEvent::Outstanding(_) => return,
        }
        self.greet();
    }

    /// Says `CONNECTED`, if that is owed. VarAC makes up its signal report on that line, and sends
    /// nothing until it has heard of the buffer and of the encryption.
    fn greet(&mut self) {
        let Some(link) = &mut self.link else { return };
        let Some((_, connected)) = link.greeting.take() else { return };
        if link.buffer.held() == 0 && self.is_chatting() {
            self.say(Reply::Buffer(0));
        }
        self.say(connected);
        if self.is_chatting() {
            self.say(Reply::EncryptionDisabled);
        }
    }

    /// Runs the timers. The data port must have been read first, as far as there is room.
    pub(super) fn poll(&mut self, now: Time, conditions: Conditions) {
        let greeting = self.link.as_ref().and_then(|link| link.greeting.as_ref());
        if greeting.is_some_and(|(latest, _)| now >= *latest) {
            self.greet();
        }
        self.poll_link(now, conditions);
        if self.early.take_if(|(since, _)| now >= *since + EARLY_DATA).is_some() {
            // What follows belongs to what has been dropped.
            self.stale_until = now + LATE_DATA;
            self.outputs.push(Output::Warn("data that came without a link was dropped"));
        }
        // A link takes its own turns. VarAC would hold its data back at each burst of the far end.
        let has_link = self.link.is_some();
        if conditions.is_busy && !has_link && self.busy_until.replace(now + BUSY_HOLD).is_none() {
            self.say(Reply::Busy(true));
        }
        if self.busy_until.take_if(|until| has_link || now >= *until).is_some() {
            self.say(Reply::Busy(false));
        }
        if now >= self.next_alive {
            self.next_alive = now + ALIVE_INTERVAL;
            self.say(Reply::IAmAlive);
        }
    }

    fn poll_link(&mut self, now: Time, conditions: Conditions) {
        let Some(link) = &mut self.link else { return };
        let was_full = link.buffer.room() == 0;
        let figure = link.buffer.poll(now, conditions.acknowledged);
        self.outputs.extend(figure.map(|bytes| Output::Say(Reply::Buffer(bytes))));
        match &mut link.stage {
            // More may be waiting in the socket.
            Stage::Draining(last) if was_full => *last = now,
            Stage::Draining(last) if now >= *last + LATE_DATA => {
                link.stage = Stage::Closing;
                self.outputs.push(Output::Close);
            }
            Stage::Ended { at, stirred } => {
                if conditions.is_keyed || !link.received.is_empty() {
                    *stirred = now;
                }
                if now >= (*stirred + FAREWELL_GAP).min(*at + LONGEST_FAREWELL) {
                    let lost = "the end of the data was dropped: the data port is not being read";
                    self.outputs.extend((!link.received.is_empty()).then_some(Output::Warn(lost)));
                    (self.link, self.stale_until) = (None, now + EARLY_DATA);
                    self.next_call = now + CALL_PAUSE;
                    self.say(Reply::Disconnected);
                }
            }
            _ => {}
        }
    }
}
