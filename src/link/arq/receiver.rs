//! The receiving end of one flow: it takes what the mode hears, and makes the reports.

use super::endpoint::Endpoint;
use super::harq::{Buffer, Harq};
use super::rate::{Feedback, REPLY_BYTES, Replies};
use super::timer::Timer;
use crate::link::Time;
use crate::mode::bearer::{BlockReceiver, Flow, HeardPacket, Nack, Outlook, Packet, Soft, echo};
use std::time::Duration;

/// The most stretches in a report, and its most bytes, which are those of a DATAC3 frame. A longer
/// one would too often be lost.
const MOST_WANTS: usize = 96;
const LONGEST_REPORT: usize = 126;

/// About what is lost with the head of a burst of blocks.
const BURST_STAKE: Duration = Duration::from_secs(25);
/// What the two changes of direction in a round usually take.
const CHANGE_OVERS: Duration = Duration::from_millis(700);

pub(crate) struct Receiver<B> {
    harq: Harq<B>,
    blocks: Box<dyn BlockReceiver>,
    feedback: Feedback,
    replies: Replies,
    last_heard: Time,
    /// Expires when all that was on the channel has been heard.
    quiet: Timer,
    settling: Duration,
}

impl<B: Buffer> Receiver<B> {
    /// `buffer` may hold some of the data already. `lead_in` is the latest that was heard.
    pub(crate) fn new(
        endpoint: &Endpoint,
        flow: Flow,
        buffer: B,
        lead_in: Option<&Soft>,
        now: Time,
    ) -> Self {
        let blocks = endpoint.framing.receiver(&flow, lead_in);
        Self {
            harq: Harq::new(flow, buffer, blocks.coding()),
            blocks,
            feedback: Feedback::default(),
            replies: Replies::default(),
            last_heard: now,
            quiet: Timer::after(now, endpoint.settling),
            settling: endpoint.settling,
        }
    }

    /// Goes on to another flow from the same sender. What is known of the channel stays.
    pub(crate) fn open(&mut self, buffer: B, flow: Flow) {
        self.harq = Harq::new(flow, buffer, self.blocks.coding());
    }

    /// Blocks are to come that answer this NACK, although no report has held it.
    pub(crate) fn expect(&mut self, nack: &Nack, echo: u8) {
        self.blocks.expect(&self.harq.flow, nack, echo);
    }

    pub(crate) fn flow(&self) -> &Flow {
        &self.harq.flow
    }

    pub(crate) fn buffer(&self) -> &B {
        &self.harq.buffer
    }

    /// Bytes that are taken out of the buffer are asked for again.
    pub(crate) fn buffer_mut(&mut self) -> &mut B {
        &mut self.harq.buffer
    }

    pub(crate) fn into_buffer(self) -> B {
        self.harq.buffer
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.buffer().gaps(0..self.flow().size).next().is_none()
    }

    /// The bytes of which nothing is kept, whole or soft.
    pub(crate) fn missing_bytes(&self) -> usize {
        self.harq.shortfall().0
    }

    /// The first `most` stretches of what is lacking, for a display.
    pub(crate) fn lacking(&self, most: usize) -> Nack {
        self.harq.nack(1.0, most)
    }

    /// When the sender last showed that it is there.
    pub(crate) fn last_heard(&self) -> Time {
        self.last_heard
    }

    /// Notes any packet of the sender's, with or without data.
    pub(crate) fn heard(&mut self, now: Time, packet: &HeardPacket) {
        self.note_life(now);
        self.feedback.measure(packet.snr_db);
        self.replies.heard(packet);
    }

    fn note_life(&mut self, now: Time) {
        self.last_heard = now;
        self.quiet.defer(now + self.settling);
    }

    /// Takes a packet that may hold or announce blocks. If it was this flow's, says whether the
    /// sender's burst is over.
    pub(crate) fn hear_packet(&mut self, packet: &HeardPacket) -> Option<bool> {
        self.blocks.hear_packet(&packet.bytes, packet.doubt > 0.0, &mut self.harq)
    }

    /// Takes soft values, and says whether they ended the sender's burst.
    pub(crate) fn hear_soft(&mut self, now: Time, soft: &Soft) -> bool {
        let held = self.buffer().held_bytes();
        let ended = self.blocks.hear_soft(soft, &mut self.harq);
        if self.buffer().held_bytes() > held {
            self.note_life(now);
        }
        ended
    }

    /// The sender had no answer, and asks for one.
    pub(crate) fn polled(&mut self) {
        self.blocks.flush(&mut self.harq);
        self.feedback.answer_lost();
        self.replies.lost();
    }

    /// Runs the timer, and says whether the sender's burst has ended without its end being heard.
    pub(crate) fn tick(&mut self, now: Time, busy: bool) -> bool {
        if busy {
            self.quiet.defer(now + self.settling);
        }
        let ended = self.quiet.deadline() < Some(now) && self.blocks.may_end_short();
        if ended {
            self.blocks.flush(&mut self.harq);
        }
        ended
    }

    /// A packet to the sender in the scheme, and with the FEC, that the channel calls for.
    pub(crate) fn answer(&self, endpoint: &Endpoint, bytes: Vec<u8>) -> Packet {
        self.answer_for(endpoint, bytes, BURST_STAKE)
    }

    /// Likewise where the loss of the sender's next packet would waste `stake`.
    pub(crate) fn answer_for(
        &self,
        endpoint: &Endpoint,
        bytes: Vec<u8>,
        stake: Duration,
    ) -> Packet {
        let asked = self.replies.asked(endpoint.bearer());
        let mcs = asked.or(self.blocks.answer_mcs(self.feedback.losses())).unwrap_or_else(|| {
            let Endpoint { context, .. } = endpoint;
            self.feedback.answer_mcs(
                &*context.bearer,
                &context.call,
                bytes.len().min(LONGEST_REPORT),
            )
        });
        let fec = self.feedback.needs_fec(&endpoint.bearer().schemes()[mcs]);
        let reply = self.replies.ask(&endpoint.context, stake);
        Packet { fec, reply, ..endpoint.packet(&self.flow().from, mcs, bytes) }
    }

    /// The next report, with as much of the NACK as it has room for. `emit` makes its packet.
    pub(crate) fn report(
        &mut self,
        endpoint: &Endpoint,
        emit: impl Fn(&Nack) -> Vec<u8>,
    ) -> Packet {
        let (advice, modulation) = self.advise(endpoint, None);
        self.harq.coding = self.blocks.coding();
        let wanted = self.harq.nack(self.blocks.information(), MOST_WANTS);
        let mut nack = Nack { advice, modulation, ..wanted };
        let mut packet = self.answer(endpoint, emit(&nack));
        // In fading the mean SNR looks good, but blocks and answers get lost.
        packet.fec |= !nack.wants.is_empty();
        let room = endpoint.capacity(packet.mcs).min(LONGEST_REPORT);
        while (packet.bytes.len() > room || !endpoint.fits(std::slice::from_ref(&packet)))
            && nack.shorten()
        {
            packet.bytes = emit(&nack);
        }
        self.blocks.expect(&self.harq.flow, &nack, echo(&packet.bytes));
        packet
    }

    /// A NACK's advice and modulation, for what the flow lacks or else for so many `new_bytes`.
    pub(crate) fn advise(
        &mut self,
        endpoint: &Endpoint,
        new_bytes: Option<usize>,
    ) -> (u8, Option<u8>) {
        let (bearer, call) = (endpoint.bearer(), &endpoint.context.call);
        let mcs = self.replies.asked(bearer).unwrap_or(0);
        let round = CHANGE_OVERS + 2 * bearer.time_of(call, 1, mcs, REPLY_BYTES, false);
        let (missing_bytes, deficit_bits) =
            new_bytes.map_or_else(|| self.harq.shortfall(), |it| (it, 0.0));
        let snr_db = self.feedback.take_snr_db();
        let outlook = Outlook { missing_bytes, deficit_bits, mcs, snr_db, round };
        let modulation = self.blocks.choose_modulation(&outlook);
        (self.blocks.advise(&self.harq.flow).unwrap_or(Nack::snr_advice(snr_db)), modulation)
    }

    /// A report or another answer is going on the air.
    pub(crate) fn answered(&mut self) {
        self.feedback.answer_sent();
    }
}
