//! One file on its way in: gather cells, report what is lacking, and check the whole.

use super::audit::{Audit, most_sums};
use super::long_message;
use super::offer::{Offer, digest};
use super::partial::Partial;
use super::progress::Map;
use super::wire::{Control, Message, Reason};
use crate::link::arq::{Buffer, Endpoint, Receiver};
use crate::link::{CellState, Delivery, Event, Progress, Quality, Time, payload};
use crate::mode::bearer::{Flow, HeardPacket, Nack, Packet, Soft};
use std::ops::Range;
use std::time::Duration;

/// How many times a complete block may fail its hash.
const MOST_AUDITS: u8 = 6;
/// The sender counts as lost after a longest burst and this many timeouts, which is more than its
/// five polls take.
const PATIENCE_WAITS: u32 = 8;
/// The name is looked for in this much of the start of the block.
const NAME_SEARCH_BYTES: usize = 2048;

/// The cells that have arrived.
struct Cells {
    flow: Flow,
    held: Partial,
    /// Shows the cells that needed a repair.
    repairs: Map,
    /// Whether the packet that is being read was mended, and so its cells.
    in_mended_packet: bool,
    /// The records of new cells, until they are handed on.
    events: Vec<Event>,
}

impl Buffer for Cells {
    fn gaps(&self, within: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        self.held.gaps(within)
    }

    fn held_bytes(&self) -> usize {
        self.held.bytes()
    }

    fn insert(&mut self, start: usize, data: &[u8], repaired: bool) {
        self.held.insert(start, data, &mut self.events);
        if repaired || self.in_mended_packet {
            let units = self.flow.units_of(&(start..start + data.len()));
            self.repairs.worsen(&units, CellState::Repaired);
        }
    }
}

enum Stage {
    Gathering,
    Auditing(Audit),
    /// The file has been handed to the station.
    Storing,
}

pub(super) struct Incoming {
    offer: Offer,
    arq: Receiver<Cells>,
    stage: Stage,
    name: Option<String>,
    /// Whether it is our turn.
    answer_due: bool,
    /// Whether our answer is on the air.
    answering: bool,
    /// Whether nothing of the sender's has followed it.
    answered: bool,
    audits: u8,
    /// When this transfer began, and how many bytes were held then.
    began: (Time, usize),
    /// When our answer ended, and so about when the sender's burst began, and the bytes missing then.
    round: Option<(Time, usize)>,
    /// Its scheme is only a name, without the speed.
    quality: Quality,
}

impl Incoming {
    pub(super) fn new(
        endpoint: &Endpoint,
        offer: Offer,
        held: Partial,
        lead_in: Option<&Soft>,
        now: Time,
    ) -> Self {
        let (began, flow) = ((now, held.bytes()), offer.flow());
        let repairs = Map::new(&flow);
        let cells = Cells { repairs, flow, held, in_mended_packet: false, events: Vec::new() };
        Self {
            arq: Receiver::new(endpoint, offer.flow(), cells, lead_in, now),
            offer,
            stage: Stage::Gathering,
            name: None,
            answer_due: true,
            answering: false,
            answered: false,
            audits: 0,
            began,
            round: None,
            quality: Quality::default(),
        }
    }

    pub(super) fn offer(&self) -> &Offer {
        &self.offer
    }

    pub(super) fn into_held(self) -> Partial {
        self.arq.into_buffer().held
    }

    pub(super) fn is_storing(&self) -> bool {
        matches!(self.stage, Stage::Storing)
    }

    pub(super) fn has_answer(&self) -> bool {
        self.answer_due && !self.is_storing()
    }

    /// Notes a packet of the sender's.
    pub(super) fn heard(&mut self, endpoint: &Endpoint, now: Time, packet: &HeardPacket) {
        self.arq.heard(now, packet);
        self.quality.snr_db = packet.shown_snr_db();
        if self.quality.scheme.is_none()
            || matches!(Message::parse(&packet.bytes), Some(Message::Data(_)))
        {
            self.quality.scheme = endpoint.name_scheme(packet.mcs, &packet.bytes);
        }
        self.answered = false;
    }

    pub(super) fn is_between_bursts(&self) -> bool {
        self.answered && !self.answer_due
    }

    /// The sender had no answer, and asks for one.
    pub(super) fn asked_again(&mut self, out: &mut Vec<Event>) {
        self.arq.polled();
        self.answer_due = true;
        self.save_cells(out);
    }

    /// Takes a packet, which says `message`, and says whether it was this transfer's.
    pub(super) fn hear(
        &mut self,
        message: &Message,
        packet: &HeardPacket,
        out: &mut Vec<Event>,
    ) -> bool {
        match message {
            Message::Data(_) => {
                self.arq.buffer_mut().in_mended_packet = packet.is_mended;
                let last = self.arq.hear_packet(packet);
                self.arq.buffer_mut().in_mended_packet = false;
                let Some(last) = last else { return false };
                self.answer_due = last;
                self.save_cells(out);
            }
            Message::Tagged(tag, control) if *tag == self.offer.tag => match control {
                Control::DataEnd => self.asked_again(out),
                Control::Sums { serial, sums } => self.hear_sums(*serial, sums, out),
                _ => return false,
            },
            _ => return false,
        }
        true
    }

    pub(super) fn hear_soft(&mut self, now: Time, soft: &Soft, out: &mut Vec<Event>) {
        self.answer_due |= self.arq.hear_soft(now, soft);
        self.save_cells(out);
    }

    fn save_cells(&mut self, out: &mut Vec<Event>) {
        out.append(&mut self.arq.buffer_mut().events);
    }

    fn hear_sums(&mut self, serial: u8, sums: &[u8], out: &mut Vec<Event>) {
        self.answer_due = true;
        let Stage::Auditing(audit) = &mut self.stage else { return };
        let Cells { flow, held, .. } = self.arq.buffer_mut();
        let is_small = |units: &Range<usize>| held.cells_in(flow.bytes(units)).nth(2).is_none();
        for units in audit.answered(flow, serial, sums, is_small) {
            held.remove(flow.bytes(&units), out);
        }
        if audit.query().is_none() {
            self.stage = Stage::Gathering;
        }
    }

    /// Runs the timers, and says whether the sender is still there.
    pub(super) fn tick(
        &mut self,
        endpoint: &Endpoint,
        now: Time,
        busy: bool,
        out: &mut Vec<Event>,
    ) -> bool {
        self.answer_due |= self.arq.tick(now, busy);
        self.save_cells(out);
        now < self.arq.last_heard()
            + endpoint.context.longest_burst
            + PATIENCE_WAITS * endpoint.answer_timeout
    }

    /// Once every cell is there, hands the file to the station or starts looking for what is wrong.
    pub(super) fn check_whole(
        &mut self,
        endpoint: &Endpoint,
        out: &mut Vec<Event>,
    ) -> Result<(), Reason> {
        if !matches!(self.stage, Stage::Gathering) || !self.arq.is_complete() {
            return Ok(());
        }
        let (offer, Cells { flow, held, .. }) = (&self.offer, self.arq.buffer());
        let block = Vec::from_iter(held.beginning().take(offer.size));
        if digest(&block) != offer.digest {
            self.audits += 1;
            // Far from the serials of earlier audits, so that a late answer to one is not taken.
            let serial = self.audits.wrapping_mul(61);
            self.stage = Stage::Auditing(Audit::new(flow, block, serial, most_sums(endpoint)));
            return if self.audits > MOST_AUDITS { Err(Reason::Unreadable) } else { Ok(()) };
        }
        let (name, bytes) = payload::unpack(&block).map_err(|_| Reason::Unreadable)?;
        self.stage = Stage::Storing;
        let (service, content) = long_message::content(name, bytes);
        out.push(Event::Received(Delivery {
            receipt: offer.receipt(),
            service,
            from: offer.from.clone(),
            group: None,
            content,
        }));
        Ok(())
    }

    /// An answer in the MCS, and with the FEC, that the channel calls for.
    pub(super) fn answer(&self, endpoint: &Endpoint, message: &Message) -> Packet {
        self.arq.answer(endpoint, message.emit())
    }

    /// The report or the query that is due.
    pub(super) fn take_answer(&mut self, endpoint: &Endpoint) -> Packet {
        let query = if let Stage::Auditing(audit) = &self.stage { audit.query() } else { None };
        let packet = match query {
            Some(query) => {
                let Offer { from, tag, .. } = self.offer();
                let query = Message::Tagged(*tag, Control::Query(query)).emit();
                match endpoint.bearer().asks_for_replies() {
                    true => self.arq.answer(endpoint, query),
                    false => endpoint.robust(from, query),
                }
            }
            None => {
                let tag = self.offer.tag;
                let emit = |nack: &Nack| Message::Tagged(tag, Control::Report(nack.clone())).emit();
                self.arq.report(endpoint, emit)
            }
        };
        (self.answer_due, self.answering) = (false, true);
        self.arq.answered();
        packet
    }

    /// A burst of ours has ended. A frame that was decoded late, during the answer, needs no other.
    pub(super) fn sent(&mut self, now: Time) {
        if self.answering {
            self.round = Some((now, self.arq.missing_bytes()));
        }
        self.answered |= self.answering;
        self.answer_due &= !std::mem::take(&mut self.answering);
    }

    pub(super) fn key(&self) -> String {
        format!("transfer-in-{}", self.offer().content())
    }

    /// Changes whenever [`Incoming::progress`] has news.
    pub(super) fn state(&self) -> (usize, bool) {
        (self.arq.buffer().held.bytes(), self.answer_due)
    }

    /// At the end of a burst, notes how fast its new cells came, whole or damaged.
    fn measure_speed(&mut self, now: Time) {
        let is_over = self.answer_due || self.arq.is_complete();
        let Some((since, missing)) = self.round.take_if(|_| is_over) else { return };
        let bits = 8 * missing.saturating_sub(self.arq.missing_bytes());
        if bits > 0 && now > since {
            let speed = bits as f64 / (now - since).as_secs_f64();
            self.quality.bits_per_second = Some(speed.round() as u32);
        }
    }

    pub(super) fn progress(&mut self, now: Time) -> Progress {
        self.measure_speed(now);
        let (offer, Cells { flow, held, repairs, .. }) = (&self.offer, self.arq.buffer());
        if self.name.is_none() {
            let start = Vec::from_iter(held.beginning().take(NAME_SEARCH_BYTES));
            self.name =
                payload::name(&start).or((start.len() == NAME_SEARCH_BYTES).then(String::new));
        }
        let mut map = repairs.clone();
        map.mark_wanted(flow, &self.arq.lacking(Progress::MOST_CELLS));
        let (done, (since, before)) = (held.bytes().min(offer.size), self.began);
        let share = (done > before).then(|| (offer.size - done) as f64 / (done - before) as f64);
        let stage = match self.stage {
            Stage::Gathering => "receiving",
            Stage::Auditing(_) => "finding a wrong cell",
            Stage::Storing => "storing",
        };
        let (service, name) = long_message::shown(self.name.as_deref().unwrap_or_default());
        let mut quality = self.quality.clone();
        if let Some((scheme, speed)) = quality.scheme.as_mut().zip(quality.bits_per_second) {
            *scheme += &format!(", {speed} bit/s");
        }
        Progress {
            key: self.key(),
            job: None,
            service,
            peer: offer.from.to_string(),
            name,
            stage: stage.into(),
            done: done as u64,
            total: offer.size as u64,
            cells: map.cells,
            time_left: share.map(|share| Duration::mul_f64(now - since, share)),
            quality,
        }
    }
}
