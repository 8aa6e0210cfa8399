//! Pre-detection combining: lines the receivers' basebands up, window by window, and adds them.
//!
//! In each window the receiver that hears best is the *pivot*. The others are found against it, and
//! against those found before them. Each receiver goes on from where the last window left it, so a
//! change of pivot makes no jump in the sum's clock, and one that fades out comes back in step.

use super::delay::{DelayMeter, NARROW, Peak};
use super::tape::Tape;
use super::weights::{CELL, Weight, weigh};
use super::{Credit, Member, OVERSAMPLING, REACH, Source, Waveform};
use crate::dsp::{Complex, Oscillator, add_scaled, correlate, lowpass};
use std::f64::consts::TAU;

/// Symbols over which one window's sum fades into the next.
const SEAM: usize = 64;
/// Symbols that share a [`Credit`].
const CREDITED: usize = 128;
/// Symbols for which a receiver stays in the sum after it was last found. More bridges longer fades,
/// and costs CPU time after each burst.
const HANG: usize = 1536;
/// Receivers are compared within this many symbols of a burst that any of them has seen. More
/// reaches bursts that are too weak for each to see, and costs CPU time on noise.
const NEAR_BURST: f64 = 3072.0;
/// Symbols of silence after the last sum, which make any demodulator give what it holds.
const FLUSH: usize = 1024;
/// The strength at which a peak and the delay that was expected count the same. Lower follows a
/// drift more closely, and the noise too.
const HALF_TRUSTED: f32 = 20.0;

/// The symbols of a window, each a multiple of [`CELL`]. Those before and after serve the estimates.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    before: usize,
    kept: usize,
    after: usize,
    /// Whether it cannot wait for the demodulators to see a burst, and so works on every window.
    is_live: bool,
}

impl Pace {
    /// Each symbol near a burst is worked on twice.
    pub(crate) const RECORDED: Self = Self { before: 256, kept: 512, after: 256, is_live: false };
    pub(crate) const LIVE: Self = Self { is_live: true, ..Self::RECORDED };
    /// Each symbol is worked on five times, and waits a third as long.
    pub(crate) const PROMPT: Self = Self { before: 384, kept: 128, after: 96, is_live: true };

    /// The most symbols by which the sum is behind, for receivers within this many of each other.
    pub(crate) fn latency(self, reach: f64) -> f64 {
        (self.kept + self.after) as f64 + (REACH[0] + reach).min(REACH[1])
    }

    fn symbols(self) -> usize {
        self.before + self.kept + self.after
    }
}

/// How a receiver's baseband is read.
#[derive(Clone, Copy)]
struct Place {
    receiver: usize,
    source: Source,
    /// Its own time at the window's start.
    time: f64,
    /// The signal's middle in its baseband, and whether it is the other way up than in the sum.
    hertz: f64,
    is_mirrored: bool,
    /// Symbols since it last matched another receiver.
    unseen: usize,
}

/// A receiver in one window.
struct Branch<'a> {
    member: Member<'a>,
    tape: &'a Tape,
    place: Place,
    /// Whether the last window has left it there.
    is_placed: bool,
    reliability: f32,
    centre_hz: f32,
    /// What [`WaveformSum::read`] gives at its place, if that has been read.
    signal: Option<(Vec<Complex>, Vec<Complex>)>,
}

pub(crate) struct WaveformSum {
    waveform: Waveform,
    baud: f64,
    pace: Pace,
    meter: DelayMeter,
    /// A filter that passes little but the signal.
    narrowing: Vec<f32>,
    /// The common time at which the next window's kept part begins.
    cursor: f64,
    places: Vec<Place>,
    /// What the last window made of the next [`SEAM`] symbols. It is empty while there is no sum.
    seam: Vec<Complex>,
    /// Samples that have been given.
    given: u64,
}

impl WaveformSum {
    /// Begins at the common time `start`.
    pub(crate) fn new(waveform: Waveform, baud: f64, pace: Pace, start: f64) -> Self {
        let (pass, stop) = if waveform == Waveform::Levels { (0.2, 1.0) } else { (0.45, 1.25) };
        Self {
            waveform,
            baud,
            pace,
            meter: DelayMeter::new(waveform),
            narrowing: lowpass(OVERSAMPLING as f64, pass, stop),
            cursor: start,
            places: Vec::new(),
            seam: Vec::new(),
            given: 0,
        }
    }

    /// The seconds of sum that have been given. Time without a sum does not count.
    pub(crate) fn seconds(&self) -> f64 {
        self.given as f64 / OVERSAMPLING as f64 / self.baud
    }

    /// The sum's next samples, or `None` if they need baseband from after the common time `until`.
    pub(crate) fn next(
        &mut self,
        members: &[Member<'_>],
        until: f64,
        credits: &mut Vec<Credit>,
    ) -> Option<Vec<Complex>> {
        let reach = members.iter().map(|member| member.reach(self.cursor)).max()?;
        if self.cursor + (self.pace.kept + self.pace.after + reach) as f64 / self.baud > until {
            return None;
        }
        let is_active = self.pace.is_live
            || self.places.iter().any(|place| place.unseen == 0)
            || members.iter().any(|member| member.is_active(self.cursor, NEAR_BURST));
        let branches = if is_active { self.line_up(self.branches(members)) } else { Vec::new() };
        let hop = self.pace.kept as f64 / self.baud;
        let onward = |branch: &Branch<'_>| Place {
            time: branch.place.time + hop * (1.0 + branch.member.timeline.drift()),
            ..branch.place
        };
        self.places = branches.iter().map(onward).collect();
        let samples = if branches.len() > 1 {
            self.cursor = self.common(&branches[0]);
            self.add(branches, credits)
        } else {
            self.places.clear();
            let mut rest = std::mem::take(&mut self.seam);
            rest.resize(if rest.is_empty() { 0 } else { FLUSH * OVERSAMPLING }, Complex::ZERO);
            rest
        };
        self.cursor += hop;
        self.given += samples.len() as u64;
        Some(samples)
    }

    /// The common time at which the kept part begins, by a branch's place.
    fn common(&self, branch: &Branch<'_>) -> f64 {
        branch.member.timeline.common(branch.place.time) + self.pace.before as f64 / self.baud
    }

    /// The receivers that have the window, the pivot first.
    fn branches<'a>(&self, members: &[Member<'a>]) -> Vec<Branch<'a>> {
        let branch = |&member: &Member<'a>| {
            let time = member.timeline.own(self.cursor - self.pace.before as f64 / self.baud);
            let span = time..time + self.pace.symbols() as f64 / self.baud;
            let is_its = |place: &&Place| {
                place.receiver == member.receiver
                    && (place.time - time).abs() * self.baud
                        < self.pace.kept as f64 / 2.0 + REACH[0]
            };
            let earlier = self.places.iter().find(is_its);
            let best = member.record.best_stream(span.clone());
            let followed = earlier.filter(|place| place.unseen == 0).map(|place| place.source);
            let source = followed.or(best.map(|(stream, _)| stream.source));
            let tape = member.record.tape(source.or(earlier.map(|it| it.source)), span.clone())?;
            let middle = span.start.midpoint(span.end);
            let centre_hz = best.map(|(stream, _)| stream.mark(stream.position(middle)).centre_hz);
            let tuned = centre_hz.filter(|_| self.waveform == Waveform::Sideband);
            let hertz = tuned.map(|hertz| f64::from(hertz) - tape.source.zero_hz);
            let fresh = Place {
                receiver: member.receiver,
                source: tape.source,
                time,
                hertz: hertz.unwrap_or(0.0),
                is_mirrored: false,
                unseen: HANG,
            };
            // A station that is tuned elsewhere is beyond the search around the last one.
            let is_near =
                |it: &&Place| hertz.is_none_or(|hz| (hz - it.hertz).abs() < self.baud / 10.0);
            let earlier = earlier.filter(|place| place.source == tape.source).filter(is_near);
            Some(Branch {
                member,
                tape,
                place: earlier.copied().unwrap_or(fresh),
                is_placed: earlier.is_some(),
                reliability: best.map_or(0.0, |best| best.1),
                centre_hz: centre_hz.unwrap_or(0.0),
                signal: None,
            })
        };
        let mut branches = Vec::from_iter(members.iter().filter_map(branch));
        // A pivot that the last window did not place may make a jump.
        let rank = |it: &Branch<'_>| (it.reliability + 1.0) * if it.is_placed { 3.0 } else { 1.0 };
        branches.sort_by(|a, b| rank(b).total_cmp(&rank(a)));
        branches
    }

    /// Finds each branch's place against the first, and leaves out those that have none.
    fn line_up<'a>(&self, mut branches: Vec<Branch<'a>>) -> Vec<Branch<'a>> {
        let Some((pivot, others)) = branches.split_first_mut().filter(|it| !it.1.is_empty()) else {
            return Vec::new();
        };
        let start = pivot.member.timeline.common(pivot.place.time);
        let signal = self.read(pivot, pivot.place, 0);
        let mut reference = normalised(signal.1.clone());
        pivot.signal = Some(signal);
        pivot.place.unseen = pivot.place.unseen.saturating_add(self.pace.kept);
        for branch in others {
            branch.place.unseen = branch.place.unseen.saturating_add(self.pace.kept);
            let Some((place, peak, signal)) = self.find(branch, start, &reference) else {
                continue;
            };
            (branch.place, pivot.place.unseen) = (place, 0);
            let mut back = Oscillator::new(TAU, -f64::from(peak.turn));
            for (sum, sample) in reference.iter_mut().zip(normalised(signal)) {
                *sum += sample * back.step() * peak.correlation.conj();
            }
        }
        let pivot = branches[0].place.receiver;
        branches.retain(|branch| branch.place.unseen <= HANG || branch.place.receiver == pivot);
        branches
    }

    /// Where a branch matches a window that begins at a common time, and its narrow signal there.
    fn find(
        &self,
        branch: &Branch<'_>,
        start: f64,
        reference: &[Complex],
    ) -> Option<(Place, Peak, Vec<Complex>)> {
        let (reach, rate) = (branch.member.reach(start), self.baud * NARROW as f64);
        let around = Place { time: branch.member.timeline.own(start), ..branch.place };
        let expected =
            if branch.is_placed { (branch.place.time - around.time) * rate } else { 0.0 };
        let attempt = |is_mirrored: bool| {
            let signal = self.read(branch, Place { is_mirrored, ..around }, reach).1;
            Some((self.meter.find(reference, &signal, expected as f32)?, is_mirrored, signal))
        };
        let sides =
            [false, true].into_iter().take(1 + usize::from(self.waveform == Waveform::Sideband));
        // Flags are much like their mirror image, so the side that it had is favoured.
        let merit = |(peak, side, _): &(Peak, bool, _)| {
            peak.strength * if *side == around.is_mirrored { 1.1 } else { 1.0 }
        };
        let (peak, is_mirrored, signal) =
            sides.filter_map(attempt).max_by(|a, b| merit(a).total_cmp(&merit(b)))?;
        let surprise = f64::from(peak.delay) - expected;
        let trust = match branch.is_placed && surprise.abs() < 1.0 {
            true => peak.strength / (peak.strength + HALF_TRUSTED),
            false => 1.0,
        };
        let offset_hz = f64::from(peak.turn) / TAU * rate;
        let place = Place {
            time: around.time + (expected + f64::from(trust) * surprise) / rate,
            hertz: match self.waveform {
                Waveform::Sideband if is_mirrored => around.hertz - offset_hz,
                _ => around.hertz + offset_hz,
            },
            is_mirrored,
            unseen: 0,
            ..around
        };
        let first = (peak.delay.round() as isize + (reach * NARROW) as isize) as usize;
        Some((place, peak, signal[first..][..reference.len()].to_vec()))
    }

    /// A window with `margin` more symbols on each side: as it is, and narrow.
    fn read(
        &self,
        branch: &Branch<'_>,
        place: Place,
        margin: usize,
    ) -> (Vec<Complex>, Vec<Complex>) {
        let (rate, step) = (self.baud * OVERSAMPLING as f64, 1.0 + branch.member.timeline.drift());
        let (half, count) =
            (self.narrowing.len() / 2, (self.pace.symbols() + 2 * margin) * OVERSAMPLING);
        let time = place.time - (margin * OVERSAMPLING + half) as f64 * step / rate;
        let mut wide = branch.tape.read(time, step, count + 2 * half);
        if place.hertz != 0.0 {
            let mut mixer = Oscillator::new(rate, -place.hertz);
            wide.iter_mut().for_each(|sample| *sample *= mixer.step());
        }
        if place.is_mirrored {
            wide.iter_mut().for_each(|sample| *sample = sample.conj());
        }
        let re = self.narrowed(&wide, |sample| sample.re);
        let (middle, im) = match self.waveform {
            Waveform::Levels => (slicing_level(&re), vec![0.0; re.len()]),
            _ => (0.0, self.narrowed(&wide, |sample| sample.im)),
        };
        let narrow = re.iter().zip(im).map(|(re, im)| Complex::new(re - middle, im)).collect();
        (wide[half..][..count].iter().map(|sample| sample - middle).collect(), narrow)
    }

    /// One part of a signal, filtered and decimated in polyphase form.
    fn narrowed(&self, wide: &[Complex], part: impl Fn(&Complex) -> f32) -> Vec<f32> {
        const STEP: usize = OVERSAMPLING / NARROW;
        let count = (wide.len() + 1 - self.narrowing.len()) / STEP;
        let mut sum = vec![0.0; count];
        for phase in 0..STEP {
            let taps = Vec::from_iter(self.narrowing[phase..].iter().copied().step_by(STEP));
            let groups = wide.as_chunks::<STEP>().0.iter();
            let mut out = Vec::with_capacity(wide.len() / STEP);
            correlate(&Vec::from_iter(groups.map(|it| part(&it[phase]))), &taps, &mut out);
            add_scaled(&mut sum, 1.0, &out[..count]);
        }
        sum
    }

    /// The sum of the window's kept part.
    fn add(&mut self, mut branches: Vec<Branch<'_>>, credits: &mut Vec<Credit>) -> Vec<Complex> {
        let read =
            |it: &mut Branch<'_>| it.signal.take().unwrap_or_else(|| self.read(it, it.place, 0));
        let (wide, narrow): (Vec<_>, Vec<_>) = branches.iter_mut().map(read).unzip();
        let weights = weigh(&narrow, self.waveform == Waveform::Levels);
        let Pace { before, kept, .. } = self.pace;
        let mut sum = vec![Complex::ZERO; (kept + SEAM) * OVERSAMPLING];
        for (signal, weights) in wide.iter().zip(&weights) {
            add_weighted(&mut sum, &signal[before * OVERSAMPLING..], &weights[before / CELL - 1..]);
        }
        // A window's phase, or its polarity, is its own.
        let agreement: Complex =
            self.seam.iter().zip(&sum).map(|(old, new)| old * new.conj()).sum();
        let turn = Some(agreement / agreement.norm()).filter(|turn| turn.is_finite());
        sum.iter_mut().for_each(|sample| *sample *= turn.unwrap_or(Complex::ONE));
        for (n, (new, old)) in sum.iter_mut().zip(&self.seam).enumerate() {
            *new = old + (*new - old) * (n as f32 / self.seam.len() as f32);
        }
        self.seam = sum.split_off(kept * OVERSAMPLING);
        for first in (0..kept).step_by(CREDITED) {
            let share = |(branch, weights): (&Branch<'_>, &Vec<Weight>)| {
                let cells = &weights[(before + first) / CELL..][..CREDITED / CELL];
                let sum: f32 = cells.iter().map(|weight| weight.share).sum();
                (branch.place.receiver, sum / cells.len() as f32)
            };
            credits.push(Credit {
                start: self.seconds() + first as f64 / self.baud,
                common: self.cursor + first as f64 / self.baud,
                centre_hz: branches[0].centre_hz,
                shares: branches.iter().zip(&weights).map(share).collect(),
            });
        }
        sum
    }
}

/// Adds a signal under weights that run straight from the middle of each cell to that of the next.
/// The first weight is for the cell before the signal.
fn add_weighted(sum: &mut [Complex], signal: &[Complex], weights: &[Weight]) {
    const SIZE: usize = CELL * OVERSAMPLING;
    for (n, (sum, sample)) in (SIZE / 2..).zip(sum.iter_mut().zip(signal)) {
        let (from, to) = (weights[n / SIZE].factor, weights[n / SIZE + 1].factor);
        *sum += sample * (from + (to - from) * ((n % SIZE) as f32 / SIZE as f32));
    }
}

/// The same with an energy of 1.
fn normalised(mut signal: Vec<Complex>) -> Vec<Complex> {
    let size = signal.iter().map(Complex::norm_sqr).sum::<f32>().sqrt().max(1e-18);
    signal.iter_mut().for_each(|sample| *sample /= size);
    signal
}

/// Half way between a signal's two levels, by 2-means. Its mean would follow the data.
fn slicing_level(samples: &[f32]) -> f32 {
    // A step that shares no factor with the period of flags or of the symbols.
    let samples = Vec::from_iter(samples.iter().copied().step_by(3));
    let total: f32 = samples.iter().sum();
    (0..3).fold(total / samples.len() as f32, |middle, _| {
        let above = |(count, sum): (f32, f32), &x: &f32| {
            let is_above = f32::from(x > middle);
            (count + is_above, sum + is_above * x)
        };
        let (highs, high) = samples.iter().fold((0.0, 0.0), above);
        let lows = samples.len() as f32 - highs;
        // A few clicks are no level.
        match highs.min(lows) > samples.len() as f32 / 16.0 {
            true => (high / highs).midpoint((total - high) / lows),
            false => middle,
        }
    })
}
