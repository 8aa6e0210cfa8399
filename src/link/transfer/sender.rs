//! One file on its way out: call, send rounds as the reports ask, and poll when none comes.

use super::audit::{MOST_PARTS, Query, most_sums};
use super::long_message;
use super::offer::{LARGEST_CELL, Offer, digest};
use super::progress::Map;
use super::wire::{Control, Message, Reason, echo};
use crate::dsp::Rng;
use crate::link::arq::{Endpoint, Sender, Timer};
use crate::link::{Claim, Job, JobId, Progress, Quality, TRANSFER, Time, Wait, Work, payload};
use crate::mode::bearer::{Grid, HeardPacket, Nack, Packet};
use std::time::Duration;

/// The smallest cell that can be pinned, in bytes.
pub(crate) const SMALLEST_CELL: usize = 4;

/// Unanswered polls until the receiver counts as lost, and is called anew.
const POLLS: u32 = 5;
/// A receiver that was restarted knows no tag, and answers only a request. Where packets slow down
/// with each repeat, a request stands in for the polls after so many, while it takes no longer than
/// this. Sooner or longer would cost time in every fade.
const PLAIN_POLLS: u32 = 2;
const QUICK_REQUEST: Duration = Duration::from_secs(4);
/// Unanswered calls until the job fails. The first few follow each other at once, and the pause
/// before the others doubles from the shortest to the longest.
const CALLS: u32 = 16;
const PROMPT_CALLS: u32 = 4;
const PAUSES: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(120)];
/// A busy station is called this many times, the longest pause apart: for about a day.
const BUSY_CALLS: u32 = 720;
/// Rounds in which nothing arrives until the job fails, and until the receiver is called anew in
/// case it misheard the request.
const STALLS: u32 = 20;
const STALLS_TO_CALL: u32 = 8;
/// Queries that are answered for one job, and the bytes of its block that earn one more.
const QUERIES: usize = 200;
const BYTES_PER_QUERY: usize = 256;

enum Next {
    Call,
    Poll,
    Round,
    Sums(Query),
}

enum Phase {
    /// Other jobs may go first.
    Resting {
        until: Time,
    },
    Ready(Next),
    OnAir,
    Waiting(Timer),
}

pub(super) struct Outgoing {
    pub(super) job: JobId,
    pub(super) offer: Offer,
    name: String,
    block: Vec<u8>,
    phase: Phase,
    /// Whether the receiver has accepted, and has not been lost since.
    connected: bool,
    arq: Sender,
    /// The MCS in which the latest answer came.
    mcs: usize,
    /// How long the answer to the latest burst may take.
    timeout: Duration,
    /// Since when a round has been ready.
    ready_since: Option<Time>,
    tally: Tally,
    stage: String,
    seconds_per_unit: Option<f64>,
    quality: Quality,
}

#[derive(Default)]
struct Tally {
    /// Since the latest answer.
    calls: u32,
    polls: u32,
    /// Whether the latest call was the quick one that goes before a slow one.
    was_quick: bool,
    /// Since the latest cell arrived.
    stalls: u32,
    busy: u32,
    rounds: u32,
    queries: usize,
}

/// Why a job cannot go on, in words for the operator.
pub(super) type Failure = String;

impl Outgoing {
    /// `None` for another protocol's job.
    pub(super) fn new(endpoint: &Endpoint, job: &Job) -> Option<Result<Self, Failure>> {
        let (to, name, bytes, cell, compress) = match &job.work {
            Work::Transfer { to, name, bytes, cell, compress } => {
                (to, name.as_str(), &bytes[..], *cell, *compress)
            }
            Work::Message { to, text, .. } => (to, long_message::NAME, text.as_bytes(), None, true),
            _ => return None,
        };
        let start = || {
            job.work.check().map_err(|why| why.to_string())?;
            let grid = grid(endpoint, cell)?;
            let block = payload::pack(name, bytes, compress).map_err(|why| why.to_string())?;
            let (tag, digest, size) = (job.nonce as u16, digest(&block), block.len());
            let (from, to) = (endpoint.context.call.clone(), to.clone());
            let offer = Offer { tag, digest, size, grid, from, to };
            Ok(Self {
                job: job.id,
                name: name.into(),
                block,
                phase: Phase::Ready(Next::Call),
                connected: false,
                mcs: 0,
                timeout: endpoint.answer_timeout,
                arq: Sender::new(endpoint, offer.flow()),
                ready_since: None,
                tally: Tally::default(),
                stage: "calling".into(),
                seconds_per_unit: None,
                quality: Quality::default(),
                offer,
            })
        };
        Some(start())
    }

    pub(super) fn is_connected(&self) -> bool {
        self.connected
    }

    pub(super) fn is_message(&self) -> bool {
        self.name == long_message::NAME
    }

    /// Whether it is a file that can break off here.
    pub(super) fn gives_way_to_message(&self) -> bool {
        !self.is_message() && matches!(self.phase, Phase::Ready(Next::Call | Next::Round))
    }

    /// Whether the receiver may have heard of the transfer.
    pub(super) fn has_called(&self) -> bool {
        self.connected || self.tally.calls > 0 || self.tally.rounds > 0
    }

    pub(super) fn holds_channel(&self) -> bool {
        self.connected || matches!(self.phase, Phase::OnAir | Phase::Waiting(_))
    }

    pub(super) fn resting_until(&self) -> Option<Time> {
        if let Phase::Resting { until } = self.phase { Some(until) } else { None }
    }

    /// Leaves the channel to others, and calls again no sooner than `until`.
    pub(super) fn rest(&mut self, until: Time) {
        self.connected = false;
        self.phase = Phase::Resting { until };
    }

    pub(super) fn call(&mut self) {
        self.connected = false;
        self.phase = Phase::Ready(Next::Call);
    }

    pub(super) fn claim(&self) -> Option<Claim> {
        match self.phase {
            Phase::Ready(Next::Call) if self.is_message() => Some(Claim::Urgent),
            Phase::Ready(Next::Call) => Some(Claim::Contend),
            Phase::Ready(Next::Round) => Some(Claim::Continue),
            Phase::Ready(_) => Some(Claim::Turn),
            _ => None,
        }
    }

    pub(super) fn wait(&self) -> Option<Wait> {
        let to = self.offer.to.clone();
        Some(match self.phase {
            Phase::Resting { .. } if self.tally.calls == 0 => Wait::Busy(to),
            Phase::Resting { .. } => Wait::NextCall(to),
            Phase::Ready(Next::Call) if self.is_message() => Wait::Gap,
            Phase::Ready(Next::Call) => Wait::Channel,
            Phase::Ready(Next::Round) => Wait::UrgentTraffic,
            Phase::Ready(_) | Phase::Waiting(_) => Wait::Answer(to),
            Phase::OnAir => return None,
        })
    }

    /// Runs the timer, and says whether that changed the stage.
    pub(super) fn tick(
        &mut self,
        endpoint: &Endpoint,
        now: Time,
        busy: bool,
        rng: &mut Rng,
    ) -> Result<bool, Failure> {
        let is_ready = matches!(self.phase, Phase::Ready(Next::Round));
        self.ready_since = is_ready.then(|| self.ready_since.unwrap_or(now));
        // The receiver will soon have given up, and would not take a round.
        if self.ready_since.is_some_and(|since| now > since + endpoint.context.longest_burst) {
            self.call();
        }
        let Phase::Waiting(timer) = &mut self.phase else { return Ok(false) };
        if busy {
            timer.defer(now + endpoint.settling);
        }
        if !timer.has_expired(now) {
            return Ok(false);
        }
        self.arq.timed_out();
        if self.connected && self.tally.polls < POLLS {
            self.phase = Phase::Ready(Next::Poll);
            return Ok(false);
        }
        match self.tally.calls {
            _ if self.tally.was_quick => self.call(),
            CALLS.. if self.tally.rounds == 0 => {
                return Err(format!("{} did not answer", self.offer.to));
            }
            CALLS.. => {
                let to = &self.offer.to;
                return Err(format!("the link to {to} was lost"));
            }
            calls @ PROMPT_CALLS.. => self.pause(now, calls - PROMPT_CALLS, rng),
            _ => self.call(),
        }
        self.stage = "no answer, calling again".into();
        Ok(true)
    }

    fn pause(&mut self, now: Time, doublings: u32, rng: &mut Rng) {
        let pause = (PAUSES[0] * (1 << doublings.min(16))).min(PAUSES[1]);
        self.rest(now + pause.mul_f64(0.75 + rng.uniform() / 2.0));
    }

    /// The receiver has answered that it is busy.
    pub(super) fn wait_turn(&mut self, now: Time, rng: &mut Rng) -> Result<(), Failure> {
        let why = format!("{} {}", self.offer.to, Reason::Busy.words());
        self.tally.busy += 1;
        self.tally.calls = 0;
        if self.tally.busy > BUSY_CALLS {
            return Err(why);
        }
        self.pause(now, self.tally.busy, rng);
        self.stage = format!("waiting: {why}");
        Ok(())
    }

    pub(super) fn hear_report(
        &mut self,
        endpoint: &Endpoint,
        nack: Nack,
        packet: &HeardPacket,
    ) -> Result<(), Failure> {
        if !self.arq.takes(endpoint, &nack) || matches!(self.phase, Phase::OnAir) {
            return Ok(());
        }
        let mcs = packet.mcs;
        self.arq.heard(packet);
        self.quality.snr_db = packet.shown_snr_db();
        self.answered(mcs);
        let echo = echo(self.offer.tag, &nack);
        let arrived = self.arq.hear_nack(nack, echo, mcs);
        self.phase = Phase::Ready(Next::Round);
        if arrived == Some(true) {
            self.tally.stalls = 0;
        } else if arrived.is_some() || self.arq.wanted_units() == 0 {
            self.tally.stalls += 1;
            if self.tally.stalls >= STALLS {
                return Err(self.stalled());
            } else if self.tally.stalls.is_multiple_of(STALLS_TO_CALL) {
                self.call();
            }
        }
        Ok(())
    }

    pub(super) fn hear_query(
        &mut self,
        endpoint: &Endpoint,
        query: Query,
        mcs: usize,
    ) -> Result<(), Failure> {
        let (parts, units) = (usize::from(query.parts), &query.units);
        let possible =
            parts <= MOST_PARTS.min(most_sums(endpoint)) && units.end <= self.arq.flow().units();
        if possible && !matches!(self.phase, Phase::OnAir) {
            self.answered(mcs);
            self.arq.clear_in_flight();
            self.phase = Phase::Ready(Next::Sums(query));
            self.tally.queries += 1;
        }
        let allowed = QUERIES + self.offer.size / BYTES_PER_QUERY;
        if self.tally.queries > allowed { Err(self.stalled()) } else { Ok(()) }
    }

    fn answered(&mut self, mcs: usize) {
        (self.connected, self.mcs) = (true, mcs);
        (self.tally.calls, self.tally.polls, self.tally.was_quick) = (0, 0, false);
    }

    fn stalled(&self) -> Failure {
        format!("no data reaches {}", self.offer.to)
    }

    /// The packets of the burst that was claimed.
    pub(super) fn take_burst(&mut self, endpoint: &Endpoint) -> Result<Vec<Packet>, Failure> {
        let Phase::Ready(next) = std::mem::replace(&mut self.phase, Phase::OnAir) else {
            return Ok(Vec::new());
        };
        let packets = match next {
            Next::Call => self.request(endpoint),
            Next::Round if self.arq.wanted_units() > 0 => self.round(endpoint)?,
            Next::Round | Next::Poll => vec![self.poll(endpoint)],
            Next::Sums(query) => {
                self.stage = "finding a wrong cell".into();
                let sums = query.sums(self.arq.flow(), &self.block);
                let control = Control::Sums { serial: query.serial, sums };
                let sums = Message::Tagged(self.offer.tag, control).emit();
                let mut packet = endpoint.robust(&self.offer.to, sums);
                self.arq.address(endpoint, &mut packet, 0);
                vec![packet]
            }
        };
        self.timeout = packets.last().map_or(self.timeout, |last| endpoint.timeout_after(last));
        Ok(packets)
    }

    fn poll(&mut self, endpoint: &Endpoint) -> Packet {
        let bytes = Message::Tagged(self.offer.tag, Control::DataEnd).emit();
        let poll = self.arq.poll(endpoint, bytes, self.mcs, self.tally.polls);
        let request = self.quick_request(endpoint);
        self.tally.polls += 1;
        request.unwrap_or(poll)
    }

    fn quick_request(&self, endpoint: &Endpoint) -> Option<Packet> {
        if !endpoint.bearer().asks_for_replies() || self.tally.polls < PLAIN_POLLS {
            return None;
        }
        let bytes = Message::Request(self.offer.clone()).emit();
        let quick = |repeats| {
            let mut request = endpoint.robust(&self.offer.to, bytes.clone());
            self.arq.address(endpoint, &mut request, repeats);
            let is_quick = request.bytes.len() <= endpoint.capacity(request.mcs)
                && endpoint.air_time(std::slice::from_ref(&request)) <= QUICK_REQUEST;
            is_quick.then_some(request)
        };
        // The first may be a step faster than its poll, or a good path might get none at all.
        let polls = self.tally.polls;
        quick(polls).or_else(|| quick(polls - 1).filter(|_| polls == PLAIN_POLLS))
    }

    fn request(&mut self, endpoint: &Endpoint) -> Vec<Packet> {
        let bytes = Message::Request(self.offer.clone()).emit();
        // By the time that calls have pauses they are slow.
        if !std::mem::take(&mut self.tally.was_quick)
            && self.tally.calls >= PROMPT_CALLS
            && let Some(packets) = self.arq.quick_call(endpoint, &bytes)
        {
            self.tally.was_quick = true;
            return packets;
        }
        let repeats = self.tally.calls + self.tally.polls;
        let packets = self.arq.call(endpoint, bytes, !self.has_called(), repeats);
        self.tally.calls += 1;
        packets
    }

    fn round(&mut self, endpoint: &Endpoint) -> Result<Vec<Packet>, Failure> {
        let packets = self.arq.burst(endpoint, &self.block);
        if packets.is_empty() {
            let seconds = endpoint.context.longest_burst.as_secs();
            return Err(format!(
                "one cell takes longer than the {seconds} s that a burst may last"
            ));
        }
        let units: usize = self.arq.in_flight().iter().map(|cell| cell.units.len()).sum();
        let seconds = endpoint.air_time(&packets).as_secs_f64();
        self.seconds_per_unit = Some(seconds / units as f64);
        // A little more parity for a cell would count as the whole cell.
        let cells = self.arq.in_flight().iter().filter(|it| it.version.is_self_decodable());
        let bytes: usize = cells.map(|it| self.arq.flow().bytes(&it.units).len()).sum();
        if bytes > 0 {
            let bytes_per_second = bytes as f64 / seconds;
            self.quality.scheme = Some(endpoint.describe_scheme(&packets[0], bytes_per_second));
            self.quality.bits_per_second = Some((8.0 * bytes_per_second).round() as u32);
        }
        self.tally.rounds += 1;
        self.stage = format!("round {}", self.tally.rounds);
        Ok(packets)
    }

    pub(super) fn sent(&mut self, now: Time) {
        if matches!(self.phase, Phase::OnAir) {
            self.phase = Phase::Waiting(Timer::after(now, self.timeout));
        }
    }

    pub(super) fn key(&self) -> String {
        format!("transfer-out-{}", self.job)
    }

    pub(super) fn progress(&self) -> Progress {
        let (offer, flow, nack) = (&self.offer, self.arq.flow(), self.arq.nack());
        let mut map = Map::new(flow);
        map.mark_wanted(flow, nack);
        self.arq.in_flight().iter().for_each(|cell| map.mark_sent(&cell.units));
        let told = nack.all(flow).last().map_or(0, |want| want.units.end);
        let untold = if nack.rest.is_some() { 0 } else { flow.units() - told };
        let left = nack.units(flow) + untold;
        let (service, name) = long_message::shown(&self.name);
        Progress {
            key: self.key(),
            job: Some(self.job),
            service,
            peer: offer.to.to_string(),
            name,
            stage: self.stage.clone(),
            done: flow.bytes(&(0..flow.units() - left)).len() as u64,
            total: offer.size as u64,
            cells: map.cells,
            time_left: self
                .seconds_per_unit
                .map(|each| Duration::from_secs_f64(each * left as f64)),
            quality: self.quality.clone(),
        }
    }
}

/// Where cells may start and end. `pinned` is the size that the job asks for.
fn grid(endpoint: &Endpoint, pinned: Option<usize>) -> Result<Grid, Failure> {
    match pinned {
        Some(bytes) if !(SMALLEST_CELL..=LARGEST_CELL).contains(&bytes) => {
            Err(format!("a cell has {SMALLEST_CELL} to {LARGEST_CELL} bytes, not {bytes}"))
        }
        _ => Ok(endpoint.framing.grid(TRANSFER, LARGEST_CELL, pinned)),
    }
}
