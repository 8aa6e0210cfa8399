//! How stations find each other: a ping measures the path to one, and a CQ tells all who listen.

mod responder;
#[cfg(test)]
mod tests;
mod wire;

pub(super) use wire::{describe, is_exact};

use super::arq::{Timer, rate};
use super::{Claim, Command, Context, Event, JobId, Outcome, Protocol, Record, Time};
use super::{Cq, Echo, Service, Wait, Work};
use crate::frame::callsign::Callsign;
use crate::mode::bearer::{Burst, Envelope, Heard, HeardPacket, Mcs, Packet};
use responder::Responder;
use std::collections::VecDeque;
use std::time::Duration;
use wire::{Tag, Wire, addressee};

/// How often a ping is sent, or a CQ that keeps being cut short. More would outlast a longer fade,
/// and report an absent station later.
const ATTEMPTS: u32 = 4;
/// A client's CQ is dropped while this many calls wait.
const MOST_WAITING: usize = 8;
const ECHO_BYTES: usize = 5;

enum Purpose {
    Ping(Callsign, Tag),
    Cq(Cq),
}

struct Call {
    /// A client's CQ has none.
    job: Option<JobId>,
    purpose: Purpose,
    attempts: u32,
}

/// Of the first call.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Ready,
    OnAir { mcs: usize },
    Waiting(Timer),
}

struct Discovery {
    context: Context,
    calls: VecDeque<Call>,
    phase: Phase,
    responder: Responder,
    silent: bool,
    /// Until then the channel is left to the answer to another station's ping.
    reserved_until: Time,
}

pub(crate) fn protocol(context: Context) -> Box<dyn Protocol> {
    Box::new(Discovery {
        context,
        calls: VecDeque::new(),
        phase: Phase::Ready,
        responder: Responder::default(),
        silent: false,
        reserved_until: Time::ZERO,
    })
}

/// `None` unless the packet is a ping, its answer or a CQ.
pub(super) fn service(packet: &[u8]) -> Option<Service> {
    Wire::parse(packet)
        .map(|wire| if matches!(wire, Wire::Cq(_)) { Service::Cq } else { Service::Ping })
}

/// The scheme of the answer to a ping in this one: the most robust, unless the ping asks for its own.
fn echo_mcs(context: &Context, ping_mcs: usize) -> usize {
    if context.bearer.asks_for_replies() { ping_mcs } else { 0 }
}

/// From the end of a ping until its answer is overdue.
fn echo_timeout(context: &Context, ping_mcs: usize) -> Duration {
    let Context { call, bearer, turnaround, .. } = context;
    let air_time = bearer.time_of(call, 1, echo_mcs(context, ping_mcs), ECHO_BYTES, true);
    *turnaround + air_time + bearer.latency() + bearer.slot()
}

impl Call {
    /// `None` if no scheme holds it within the longest burst.
    fn packet(&self, context: &Context) -> Option<Packet> {
        match &self.purpose {
            Purpose::Ping(to, tag) => {
                let ping = |from| Wire::Ping { tag: *tag, to: addressee(to), from };
                let packet = |from| packet(context, to, &ping(from), self.attempts);
                packet(Some(context.call.clone())).or_else(|| packet(None))
            }
            // It is sent once, so it goes as robustly as a repeat.
            Purpose::Cq(cq) => packet(context, &"CQ".parse().ok()?, &Wire::Cq(cq.clone()), 1),
        }
    }
}

/// The packet in the scheme for an attempt, counted from 0.
fn packet(context: &Context, to: &Callsign, wire: &Wire, attempt: u32) -> Option<Packet> {
    let (bearer, bytes) = (&*context.bearer, wire.emit());
    let air_time = |mcs, scheme: &Mcs| {
        let air_time = || bearer.time_of(&context.call, 1, mcs, bytes.len(), true);
        (bytes.len() <= scheme.capacity).then(air_time).filter(|it| *it <= context.longest_burst)
    };
    let first = bearer.first_call_mcs().filter(|_| bearer.asks_for_replies());
    let like_a_call = first.and_then(|first| {
        let mut slowest_first = (0..=attempt).rev().map(|n| rate::for_repeat(bearer, first, n));
        slowest_first.find(|&mcs| air_time(mcs, &bearer.schemes()[mcs]).is_some())
    });
    let mcs = like_a_call.or_else(|| rate::for_attempt(bearer.schemes(), attempt, air_time))?;
    Some(Packet { fec: true, ..Packet::new(Envelope::direct(&context.call, to), mcs, bytes) })
}

impl Discovery {
    fn submit(&mut self, job: Option<JobId>, purpose: Purpose, out: &mut Vec<Event>) {
        let call = Call { job, purpose, attempts: 0 };
        let why = if call.packet(&self.context).is_none() {
            "it does not fit one frame of this mode within the longest transmission allowed"
        } else if job.is_none() && self.silent {
            "the station is silent"
        } else if job.is_none() && self.calls.len() >= MOST_WAITING {
            "too many are waiting"
        } else {
            return self.calls.push_back(call);
        };
        out.push(match job {
            Some(job) => Event::Finished { job, outcome: Outcome::Failed(why.into()) },
            None => Event::Notice(format!("a CQ was not sent: {why}")),
        });
    }

    fn finish(&mut self, index: usize, outcome: Outcome, out: &mut Vec<Event>) {
        if index == 0 {
            self.phase = Phase::Ready;
        }
        let job = self.calls.remove(index).and_then(|call| call.job);
        out.extend(job.map(|job| Event::Finished { job, outcome }));
    }

    /// The latest attempt has come to nothing.
    fn retry(&mut self, out: &mut Vec<Event>) {
        self.phase = Phase::Ready;
        let Some(call) = self.calls.front().filter(|call| call.attempts >= ATTEMPTS) else {
            return;
        };
        let why = match &call.purpose {
            Purpose::Ping(to, _) => format!(
                "{to} did not answer {ATTEMPTS} pings: it is out of range or silent, or its reknit \
                 is too old for pings and would still take a message"
            ),
            Purpose::Cq(_) => "its transmissions keep being cut short".into(),
        };
        self.finish(0, Outcome::Failed(why), out);
    }

    fn hear_echo(&mut self, tag: Tag, echo: Echo, packet: &HeardPacket, out: &mut Vec<Event>) {
        if let Some(Call { job: Some(job), purpose: Purpose::Ping(to, ours), .. }) =
            self.calls.front()
            && *ours == tag
        {
            out.extend(station(to, packet));
            out.push(Event::Echo { job: *job, echo });
            self.finish(0, Outcome::Delivered, out);
        }
    }
}

/// For the heard list, which takes what an AX.25 header shows by itself.
fn station(call: &Callsign, packet: &HeardPacket) -> Option<Event> {
    let is_shown = packet.envelope.as_ref().is_some_and(|envelope| envelope.from == *call);
    (!is_shown).then(|| Event::Station { call: call.clone(), snr_db: packet.shown_snr_db() })
}

impl Protocol for Discovery {
    fn restore(&mut self, _: Time, _: &Record, _: &mut Vec<Event>) {}

    fn command(&mut self, _: Time, command: &Command, out: &mut Vec<Event>) {
        match command {
            Command::Submit(job) => {
                let [.., a, b, c] = job.nonce.to_be_bytes();
                let purpose = match &job.work {
                    Work::Ping { to } => Purpose::Ping(to.clone(), [a, b, c]),
                    Work::Cq => {
                        Purpose::Cq(Cq { call: self.context.call.clone(), bandwidth_hz: None })
                    }
                    _ => return,
                };
                self.submit(Some(job.id), purpose, out);
            }
            Command::Cq(cq) => self.submit(None, Purpose::Cq(cq.clone()), out),
            Command::Cancel(job) => {
                if let Some(index) = self.calls.iter().position(|call| call.job == Some(*job)) {
                    self.finish(index, Outcome::Cancelled, out);
                }
            }
            Command::Silent(silent) => {
                self.silent = *silent;
                let of_client = |calls: &VecDeque<Call>| calls.iter().position(|c| c.job.is_none());
                while let Some(index) = of_client(&self.calls).filter(|_| *silent) {
                    self.finish(index, Outcome::Cancelled, out);
                }
                if *silent {
                    self.responder.take_answer();
                }
            }
            _ => {}
        }
    }

    fn hear(&mut self, now: Time, heard: &Heard, out: &mut Vec<Event>) {
        let Heard::Packet(packet) = heard else { return };
        let snr_db = packet.shown_snr_db().filter(|snr_db| snr_db.is_finite());
        match Wire::parse(&packet.bytes) {
            Some(Wire::Ping { tag, to, from }) => {
                out.extend(from.as_ref().and_then(|from| station(from, packet)));
                if to != addressee(&self.context.call) {
                    self.reserved_until = now + echo_timeout(&self.context, packet.mcs);
                } else if !self.silent {
                    self.responder.hear_ping(&self.context, now, (tag, from), packet, out);
                }
            }
            Some(Wire::Echo { tag, snr_db: snr_there_db }) => {
                self.reserved_until = now;
                self.hear_echo(tag, Echo { snr_here_db: snr_db, snr_there_db }, packet, out);
            }
            Some(Wire::Cq(cq)) => {
                out.extend(station(&cq.call, packet));
                out.push(Event::Cq { cq, snr_db });
            }
            None => {}
        }
    }

    fn tick(&mut self, now: Time, busy: bool, out: &mut Vec<Event>) {
        self.responder.tick(now);
        if let Phase::Waiting(timer) = &mut self.phase {
            if busy {
                timer.defer(now + self.context.bearer.latency() + self.context.bearer.slot());
            }
            if timer.has_expired(now) {
                self.retry(out);
            }
        }
    }

    fn claim(&self, _: Time) -> Option<Claim> {
        let is_ready = self.phase == Phase::Ready && !self.calls.is_empty();
        self.responder.has_answer().then_some(Claim::Turn).or(is_ready.then_some(Claim::Urgent))
    }

    fn take_burst(&mut self, _: Time, out: &mut Vec<Event>) -> Option<Burst> {
        if let Some(answer) = self.responder.take_answer() {
            return Some(Burst::of(vec![answer]));
        }
        let call = self.calls.front_mut()?;
        let packet = call.packet(&self.context);
        call.attempts += 1;
        match &packet {
            Some(packet) => self.phase = Phase::OnAir { mcs: packet.mcs },
            None => self.retry(out),
        }
        Some(Burst::of(vec![packet?]))
    }

    fn sent(&mut self, now: Time, out: &mut Vec<Event>) {
        match (self.phase, self.calls.front().map(|call| &call.purpose)) {
            (Phase::OnAir { mcs }, Some(Purpose::Ping(..))) => {
                self.phase = Phase::Waiting(Timer::after(now, echo_timeout(&self.context, mcs)));
            }
            (Phase::OnAir { .. }, _) => self.finish(0, Outcome::Sent, out),
            _ => {}
        }
    }

    fn cut(&mut self) {
        if matches!(self.phase, Phase::OnAir { .. }) {
            self.phase = Phase::Waiting(Timer::at(Time::ZERO));
        }
    }

    fn holds_channel(&self, now: Time) -> bool {
        matches!(self.phase, Phase::Waiting(_)) || now < self.reserved_until
    }

    fn waits(&self, _: Time, out: &mut Vec<(JobId, Wait)>) {
        let first = self.calls.front().and_then(|call| call.job);
        for (index, call) in self.calls.iter().enumerate() {
            let wait = match (index, self.phase, &call.purpose) {
                (1.., ..) => first.map_or(Wait::Gap, Wait::Job),
                (_, Phase::OnAir { .. }, _) => continue,
                (_, Phase::Waiting(_), Purpose::Ping(to, _)) => Wait::Answer(to.clone()),
                _ => Wait::Gap,
            };
            out.extend(call.job.map(|job| (job, wait)));
        }
    }

    fn is_idle(&self) -> bool {
        self.calls.is_empty() && !self.responder.has_answer()
    }
}

/// Hands any bytes to a station as a run of packets, a second apart.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(data: &[u8]) {
    let bearer = crate::mode::packet_link::tnc_bearer(1200, None);
    let (call, second) = ("N0CALL".parse().expect("it is a call sign"), Time::from_secs(1));
    let context = Context { call, bearer, longest_burst: 60 * second, turnaround: second };
    let (mut station, mut out, mut answers) = (protocol(context), Vec::new(), 0);
    for (seconds, bytes) in (0u32..).zip(data.split(|&byte| byte == 0xc0)) {
        assert_eq!(describe(bytes).is_some(), service(bytes).is_some());
        let packet = HeardPacket {
            envelope: None,
            mcs: 0,
            bytes: bytes.into(),
            snr_db: None,
            snr_error_db: 0.0,
            is_mended: false,
            doubt: 0.0,
        };
        station.hear(seconds * second, &Heard::Packet(packet), &mut out);
        answers += u32::from(station.take_burst(seconds * second, &mut out).is_some());
        assert!(answers <= 10 + seconds / 60);
    }
    assert!(!out.iter().any(|event| matches!(event, Event::Finished { .. })));
}
