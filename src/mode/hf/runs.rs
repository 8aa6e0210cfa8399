//! The sender of runs: as many of a flow's blocks as suit the body of one burst.

use super::code::{Blocks, GRID, TOP_LEVEL, level_bits, margin, word_bits};
use super::forecast::{STRETCH, USUAL_SECONDS, advised_information};
use super::ladder::Ladder;
use super::lead::Lead;
use super::receive::RunReceiver;
use super::schedule::{length, schedule};
use super::wire::{MOST_DAMAGED, Run};
use crate::frame::burst::Tail;
use crate::mode::bearer::most_that_fit;
use crate::mode::bearer::{Block, BlockBurst, BlockCode, BlockReceiver, Envelope, Flow, Format};
use crate::mode::bearer::{Grant, Grid, LinkFraming, Nack, Packet, Soft, Want};
use crate::modem::ofdm::{self, MOST_SYMBOLS, SYMBOL_SECONDS, Scheme, Width};
use std::time::Duration;

/// A flow's first body is cut to this share, since its modulation was chosen from one short packet.
const FIRST_SHARE: f64 = 0.35;
/// A body is longer than usual by so many times its head, which keeps a slow head's share down.
const HEADS_A_BODY: f64 = 10.0;
/// The most new units in a run. They are all decoded at its end, so more would delay the report.
const MOST_UNITS: usize = 14 * 128;

pub(super) struct Runs {
    pub(super) ladder: Ladder,
    /// With the lead.
    pub(super) longest_burst: Duration,
    pub(super) lead: Lead,
}

/// The lowest level at which a block of so many units should decode.
fn level_for(units: usize, per_bit: f32) -> u8 {
    let length = units.max(1) * GRID.unit;
    let needed = word_bits(length) as f32 * margin(word_bits(length), per_bit);
    let enough = |&level: &u8| level_bits(length, level) as f32 * per_bit >= needed;
    (1..TOP_LEVEL).find(enough).unwrap_or(TOP_LEVEL)
}

/// As much of the wants as `room` bits hold, parity first.
fn fill(mut run: Run, wants: &[Want], per_bit: f32, room: usize) -> Run {
    let fits = |run: Run| {
        let blocks = schedule(&run, wants);
        blocks.iter().map(|it| Blocks.span(length(it), it.version).len()).sum::<usize>() <= room
    };
    let (damaged, missing) = totals(wants);
    run.damaged = most_that_fit(damaged.min(MOST_DAMAGED), |damaged| fits(Run { damaged, ..run }));
    // Shorter blocks need more parity, so the level is found again once their size is known.
    let mut units = GRID.longest();
    for _ in 0..2 {
        run.level = level_for(units, per_bit);
        run.fresh = most_that_fit(missing.min(MOST_UNITS), |fresh| fits(Run { fresh, ..run }));
        let blocks = schedule(&Run { damaged: 0, ..run }, wants);
        units = run.fresh / blocks.len().max(1);
    }
    run
}

/// The damaged blocks, and the missing units.
fn totals(wants: &[Want]) -> (usize, usize) {
    let missing = wants.iter().filter(|want| want.version.is_none()).map(|want| want.units.len());
    (wants.iter().filter(|want| want.version.is_some()).count(), missing.sum())
}

impl Runs {
    fn scheme(&self, nack: &Nack) -> Option<Scheme> {
        let widest = self.ladder.width;
        Scheme::from_id(nack.modulation?).filter(|it| widest == Width::Wide || it.width() == widest)
    }

    /// The run behind a head of the grant's step, if any block fits.
    fn run(&self, flow: &Flow, data: &[u8], grant: &Grant<'_>) -> Option<BlockBurst> {
        let scheme = self.scheme(grant.nack)?;
        let (width, wants) = (scheme.width(), Vec::from_iter(grant.nack.all(flow)));
        let head = ofdm::head_seconds(width, self.ladder.steps[grant.mcs].speed_in(width));
        let is_first = grant.nack.rest == Some(0);
        let aim = (USUAL_SECONDS + HEADS_A_BODY * head) * if is_first { FIRST_SHARE } else { 1.0 };
        let longest = self.longest_burst.saturating_sub(self.lead.get()).as_secs_f64();
        let within = |seconds: f64| {
            let symbols = seconds.min(longest - head) / SYMBOL_SECONDS;
            let (protocol, echo) = (flow.protocol, grant.echo);
            let empty = Run { protocol, last: true, echo, level: 1, fresh: 0, damaged: 0 };
            let room = scheme.capacity((symbols as usize).min(MOST_SYMBOLS));
            fill(empty, &wants, advised_information(grant.nack.advice), room)
        };
        let (stretched, usual) = (within(STRETCH * aim), within(aim));
        let run = match (stretched.damaged, stretched.fresh) == totals(&wants) {
            true => stretched,
            false if usual.damaged + usual.fresh > 0 => usual,
            false => within(f64::INFINITY),
        };
        let blocks = schedule(&run, &wants);
        if blocks.is_empty() {
            return None;
        }
        let encode = |Block { units, version }: &Block| {
            Blocks::encode(&data[flow.bytes(units)], flow.mask(units), *version)
        };
        let tail = Some(Tail::Bits(blocks.iter().flat_map(encode).collect()));
        let packet =
            Packet::new(Envelope::direct(&flow.from, &flow.to), grant.mcs, run.packet(scheme));
        Some(BlockBurst { packets: vec![Packet { tail, ..packet }], blocks })
    }
}

impl LinkFraming for Runs {
    fn grid(&self, _: u8, _: usize, _: Option<usize>) -> Grid {
        GRID
    }

    fn takes_grid(&self, grid: Grid) -> bool {
        grid == GRID
    }

    fn takes_nack(&self, nack: &Nack) -> bool {
        let mut versions = nack.wants.iter().filter_map(|want| want.version);
        self.scheme(nack).is_some() && versions.all(|version| version.through <= TOP_LEVEL)
    }

    fn formats(&self, _: &Flow) -> Vec<Format> {
        Vec::new()
    }

    fn burst(&self, flow: &Flow, data: &[u8], grant: &Grant<'_>) -> BlockBurst {
        // Parity may be as long as an earlier body, which may have had a faster head. Where the two
        // would overrun the longest burst, the head gives way.
        let steps = &self.ladder.steps;
        (grant.mcs..steps.len())
            .filter(|&mcs| steps[mcs].class() == steps[grant.mcs].class())
            .find_map(|mcs| self.run(flow, data, &Grant { mcs, ..*grant }))
            .unwrap_or_default()
    }

    fn modulation_of(&self, packet: &[u8]) -> Option<String> {
        Some(Run::of_packet(packet)?.1.modulation())
    }

    fn receiver(&self, _: &Flow, lead_in: Option<&Soft>) -> Box<dyn BlockReceiver> {
        Box::new(RunReceiver::new(self.ladder.clone(), lead_in))
    }
}
