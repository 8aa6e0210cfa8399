//! Acquisition: the cheap detector that always runs. It gives carrier detect, and candidates with
//! rough tones and timing.
//!
//! For each pair of tones, and for eight symbol timings in SIMD lanes, a two-state
//! sequence detector adds up the tone correlations that continue one another's phase. Its sum over
//! that of the stronger tone's magnitude is the *coherence*: 1 for clean continuous-phase keying,
//! and well below for noise of any level and colour.

use super::bank::{Bank, CHUNK, Timings, Tone};
use super::history::{Clock, OVERSAMPLING};
use crate::dsp::{Phasors, Reals};
use multiversion::multiversion;

/// The symbols that a candidate rests on. More find weaker signals, but not shorter ones.
pub(super) const CANDIDATE_SYMBOLS: usize = 6 * CHUNK;

/// Symbols that are scored together. At the largest baud rate error the timing moves half a symbol
/// in so many.
const SLOT: usize = CHUNK / 2;
const SLOTS: usize = CANDIDATE_SYMBOLS / SLOT;

/// How much of the phase reference is left after a symbol. More tells signal from noise better,
/// and needs a finer grid of tones.
const MEMORY: f32 = 0.75;

/// The coherence that makes the channel busy, over so many chunks. Noise stays below each.
const BUSY_RISES: [(usize, f32); 4] = [(1, 0.95), (2, 0.88), (3, 0.85), (6, 0.81)];

/// The coherence over two chunks below which carrier detect drops. Lower holds it through fades,
/// and frees the channel later.
const BUSY_FALLS: f32 = 0.78;

/// The coherence that makes a candidate. Lower finds weaker signals, and spends more decoding
/// passes on noise.
const CANDIDATE_COHERENCE: f32 = 0.7;

/// The coherence that noise does not reach.
const CERTAIN_COHERENCE: f32 = 0.79;

/// The share by which the best timing must beat the average one. A steady tone is coherent too,
/// but has no timing.
const LEAST_CONTRAST: f32 = 0.05;

/// The contrast that noise seldom reaches. It finds signals whose coherence is spoilt by strong
/// noise beside their band.
const CLEAR_CONTRAST: f32 = 0.085;

/// The largest error of the baud rate that is tried, in steps of [`BAUD_STEP`].
const BAUD_STEPS: i32 = 15;
const BAUD_STEP: f32 = 0.002;

/// The coherence deducted for each unit of relative baud rate error: a prior for the nominal rate,
/// which most transmitters keep.
const BAUD_PENALTY: f32 = 1.0;

/// Rough tones and timing of a possible signal, from which a track can start.
#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    /// The phase that mark and space add in a symbol.
    pub(super) turns: [f32; 2],
    /// Its origin is the start of the symbols that it rests on.
    pub(super) clock: Clock,
    /// The share of the signal that is continuous-phase keying.
    pub(super) coherence: f32,
    /// Whether it is too coherent to be noise.
    pub(super) certain: bool,
}

/// The detector for one pair of tones.
#[derive(Clone)]
struct Pair {
    references: [Phasors<OVERSAMPLING>; 2],
    /// Each survivor's score, less the magnitude of its reference.
    scores: [Timings; 2],
    /// The coherence of the latest slots, oldest first. The timings wrap round, so each slot is
    /// there twice and can be read from any timing on.
    coherence: [[[f32; OVERSAMPLING]; 2]; SLOTS],
}

/// Symbol timings that move evenly through the slots.
#[derive(Clone, Copy)]
struct Line {
    /// The timing in the middle, in samples.
    timing: f32,
    /// The relative error of the symbol period.
    error: f32,
}

impl Line {
    /// The timing so many slots after the start, plus whole symbols that make it positive.
    fn at(self, slots: f32) -> f32 {
        let drift = self.error * (slots - SLOTS as f32 / 2.0) * (SLOT * OVERSAMPLING) as f32;
        self.timing + drift + (8 * OVERSAMPLING) as f32
    }
}

pub(super) struct Acquisition {
    pairs: Vec<Pair>,
    /// For each error of the symbol period that is tried, how it moves the timing in each slot.
    drifts: Vec<(f32, [u8; SLOTS])>,
    busy: bool,
}

impl Acquisition {
    pub(super) fn new(bank: &Bank) -> Self {
        let pair = Pair {
            references: [Phasors::ZERO; 2],
            scores: [Reals::ZERO; 2],
            coherence: Default::default(),
        };
        let drift = |step: i32| {
            let line = Line { timing: 0.0, error: step as f32 * BAUD_STEP };
            (line.error, std::array::from_fn(|slot| line.at(slot as f32 + 0.5).round() as u8))
        };
        let drifts = (-BAUD_STEPS..=BAUD_STEPS).map(drift).collect();
        Self { pairs: vec![pair; bank.pairs.len()], drifts, busy: false }
    }

    /// Takes the bank's latest chunk.
    #[inline(never)]
    pub(super) fn push(&mut self, bank: &Bank) {
        if bank.silent {
            self.pairs.iter_mut().for_each(|pair| pair.record([Reals::ZERO; 2]));
        } else {
            score_chunk(&mut self.pairs, bank);
        }
        let rises = || BUSY_RISES.iter().any(|&(chunks, least)| self.exceeds(chunks, least));
        self.busy = self.exceeds(2, BUSY_FALLS) && (self.busy || rises());
    }

    pub(super) fn busy(&self) -> bool {
        self.busy
    }

    /// Whether the most coherent pair over the latest chunks reaches `least`, and is being keyed.
    fn exceeds(&self, chunks: usize, least: f32) -> bool {
        let scored = self.pairs.iter().map(|pair| (pair.best_path(chunks), pair));
        scored.max_by(|a, b| a.0.total_cmp(&b.0)).is_some_and(|(coherence, pair)| {
            coherence > least && coherence - pair.average(2 * chunks) > LEAST_CONTRAST
        })
    }

    /// The likeliest signal in the latest chunks, which end at position `end`.
    pub(super) fn candidate(&self, bank: &Bank, end: f64) -> Option<Candidate> {
        let lines = self.pairs.iter().map(|pair| best_line(pair, &self.drifts)).enumerate();
        let (index, (coherence, line)) = lines.max_by(|a, b| a.1.0.total_cmp(&b.1.0))?;
        let pair = &self.pairs[index];
        let contrast = coherence - pair.average(SLOTS);
        if !(coherence > CANDIDATE_COHERENCE && contrast > LEAST_CONTRAST
            || contrast > CLEAR_CONTRAST)
        {
            return None;
        }
        let line = pair.best_line_near(line);
        // The correlators lag by a symbol, and a symbol begins half a sample before its first.
        let start = end - ((CANDIDATE_SYMBOLS + 1) * OVERSAMPLING) as f64 - 0.5;
        let origin = start + f64::from(line.at(0.0) % OVERSAMPLING as f32);
        Some(Candidate {
            turns: bank.pair(index).map(|tone| tone.turn * (1.0 + line.error)),
            clock: Clock { origin, period: OVERSAMPLING as f64 * (1.0 + f64::from(line.error)) },
            coherence,
            certain: coherence > CERTAIN_COHERENCE || contrast > CLEAR_CONTRAST,
        })
    }
}

impl Pair {
    fn record(&mut self, slots: [Timings; 2]) {
        self.coherence.copy_within(2.., 0);
        self.coherence[SLOTS - 2..].copy_from_slice(&slots.map(|slot| [slot.0; 2]));
    }

    /// The mean coherence of the latest slots over all timings.
    fn average(&self, slots: usize) -> f32 {
        let means = self.coherence[SLOTS - slots..].iter().map(|slot| Reals(slot[0]).mean());
        means.sum::<f32>() / slots as f32
    }

    /// The best mean coherence of the latest chunks, when timing may move a sample between them.
    fn best_path(&self, chunks: usize) -> f32 {
        let latest = self.coherence.as_chunks::<2>().0.iter().rev().take(chunks);
        let sums = latest.fold(Timings::ZERO, |sums, [first, second]| {
            let [a, b, c, d, e, f, g, h] = sums.0;
            let near = Reals([b, c, d, e, f, g, h, a]).max(Reals([h, a, b, c, d, e, f, g]));
            sums.max(near) + Reals(first[0]) + Reals(second[0])
        });
        sums.highest() / (2 * chunks) as f32
    }

    /// Looks between the lines of the grid.
    fn best_line_near(&self, line: Line) -> Line {
        let coherence = |line: Line| {
            let between = |(slot, [values, _]): (usize, &[[f32; OVERSAMPLING]; 2])| {
                let timing = line.at(slot as f32 + 0.5);
                let (whole, part) = (timing as usize, timing - timing as usize as f32);
                values[whole % OVERSAMPLING] * (1.0 - part)
                    + values[(whole + 1) % OVERSAMPLING] * part
            };
            let sum: f32 = self.coherence.iter().enumerate().map(between).sum();
            sum / SLOTS as f32 - BAUD_PENALTY * line.error.abs()
        };
        let steps = [-0.5, 0.0, 0.5];
        let near = steps.into_iter().flat_map(|later| {
            steps.map(|slower| Line {
                timing: line.timing + later,
                error: line.error + slower * BAUD_STEP,
            })
        });
        near.map(|line| (coherence(line), line))
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map_or(line, |best| best.1)
    }
}

/// The line that passes through the most coherence, with the mean of that.
#[multiversion(targets("x86_64+avx2"))]
fn best_line(pair: &Pair, drifts: &[(f32, [u8; SLOTS])]) -> (f32, Line) {
    let (mut best, mut best_error) = (Timings::ZERO, Timings::ZERO);
    for &(error, moves) in drifts {
        let mut sum = Timings::ZERO;
        for (slot, by) in pair.coherence.iter().zip(moves) {
            sum = sum + Reals::load(&slot.as_flattened()[usize::from(by) % OVERSAMPLING..]);
        }
        let coherence = sum / SLOTS as f32 - BAUD_PENALTY * error.abs();
        best_error = coherence.if_above(best, Reals([error; OVERSAMPLING]), best_error);
        best = best.max(coherence);
    }
    let timing = (0..OVERSAMPLING).max_by(|&a, &b| best.0[a].total_cmp(&best.0[b])).unwrap_or(0);
    (best.0[timing], Line { timing: timing as f32, error: best_error.0[timing] })
}

#[multiversion(targets("x86_64+avx2"))]
fn score_chunk(pairs: &mut [Pair], bank: &Bank) {
    let (mut levels, mut counts) = ([0.0f32; 2], [0.0f32; 2]);
    for tone in &bank.tones {
        levels[tone.role] += tone.magnitudes.iter().fold(Timings::ZERO, |sum, &x| sum + x).mean();
        counts[tone.role] += 1.0;
    }
    // A difference of level between the tones is partly tilt and partly how often each is sent,
    // so half of it is undone.
    let balance = (levels[1] * counts[0] / (levels[0] * counts[1])).sqrt().sqrt();
    let weights = [balance, 1.0 / balance];

    let mut ceiling = 0.0f32;
    let mut gains = Vec::with_capacity(pairs.len());
    for (index, pair) in pairs.iter_mut().enumerate() {
        let [mark, space] = bank.pair(index);
        let mut stronger = Timings::ZERO;
        for (&mark, &space) in mark.magnitudes.iter().zip(&space.magnitudes) {
            stronger = stronger + (mark * weights[0]).max(space * weights[1]);
        }
        ceiling = ceiling.max(stronger.highest());
        gains.push([
            score_slot(pair, [mark, space], weights, 0),
            score_slot(pair, [mark, space], weights, SLOT),
        ]);
    }
    for (pair, gains) in pairs.iter_mut().zip(gains) {
        pair.record(gains.map(|gain| gain * (2.0 / ceiling)));
    }
}

/// Runs the detector over the slot that begins with symbol `first`. Gives what its best path gains.
#[inline(always)]
fn score_slot(pair: &mut Pair, tones: [&Tone; 2], weights: [f32; 2], first: usize) -> Timings {
    let onward = [Phasors::splat(tones[0].step * MEMORY), Phasors::splat(tones[1].step * MEMORY)];
    let (mut references, mut scores) = (pair.references, pair.scores);
    for symbol in first..first + SLOT {
        let (old_references, old_scores) = (references, scores);
        for role in 0..2 {
            let heard = tones[role].correlations[symbol] * weights[role];
            let sums = [old_references[0] + heard, old_references[1] + heard];
            let norms = [sums[0].norm(), sums[1].norm()];
            let (a, b) = (old_scores[0] + norms[0], old_scores[1] + norms[1]);
            references[role] = Phasors::if_above(a, b, sums[0], sums[1]) * onward[role];
            scores[role] = a.max(b) - a.if_above(b, norms[0], norms[1]) * MEMORY;
        }
    }
    let gained = (scores[0] + references[0].norm()).max(scores[1] + references[1].norm());
    (pair.references, pair.scores) = (references, [scores[0] - gained, scores[1] - gained]);
    gained
}
