//! Coherent MLSE of the radio signal, rebuilt from an FM discriminator's audio, with a phase
//! reference for each survivor.
//!
//! The audio's integral is the received phase. Put back on the unit circle, it is the signal that
//! the radio's limiter saw. There a click, which is a whole turn, vanishes, and the phase that each
//! symbol leaves behind is evidence of it for several symbols more. This needs the discriminator's
//! gain, which the area of the clicks gives.

use super::OVERSAMPLING;
use super::algebra::{Regression, confine, fading_means, inner, product, running_sum};
use super::clicks;
use super::clock::Clock;
use super::smoothing::{Noise, cell_sums, per_symbol, wander};
use super::trellis::{MAX_LLR, Metrics, STATES, Soft, Trellis, level, predecessors, select};
use crate::dsp::{Complex, add_scaled};
use multiversion::multiversion;
use std::f32::consts::TAU;

/// The samples of a symbol, from its centre.
const OFFSETS: [isize; OVERSAMPLING] = [-4, -3, -2, -1];
/// The share of a symbol's phase step that has happened at each sample after the centre of the
/// symbol before, for a Gaussian pulse with BT near 0.5.
const ONSET: [f32; OVERSAMPLING] = [0.013, 0.064, 0.189, 0.388];
/// The share of the phase reference that is kept from one symbol to the next, in each pass. A long
/// memory has less noise, but needs a better model.
const MEMORIES: [f32; 3] = [0.65, 0.82, 0.88];
/// Time constants, in symbols, whose mix undoes the audio's AC coupling.
const COUPLING_SYMBOLS: [f32; 2] = [40.0, 400.0];
/// Below this mean agreement with the reference, the audio is not a discriminator's.
const LEAST_STRENGTH: f32 = 0.7;
/// The LLR for a unit of path metric at unit signal-to-noise ratio. It would be 2 in white Gaussian
/// noise; this value calibrates the LLRs to the error rates behind a limiter.
const LLR_SCALE: f32 = 0.75;
/// A squared error this many times the usual is rare in Gaussian noise.
const OUTLIER: f32 = 10.0;

/// The weight, in clicks, of the starting gain against the clicks that a pass finds. More is
/// steadier, and corrects a wrong start more slowly.
const PRIOR_CLICKS: f32 = 4.0;

/// What the detector found.
pub(super) struct Detected {
    pub(super) soft: Soft,
    /// The area of each click, in the units of [`Phase`].
    pub(super) clicks: Vec<f32>,
    /// About how many symbols are wrong.
    pub(super) expected_errors: f32,
}

/// The radio signal at the samples from the centre of the symbol before to that of each symbol.
pub(super) struct Phase {
    /// In units of the audio's level times a symbol.
    angles: [Vec<f32>; OVERSAMPLING],
    /// 1 on average, and throughout behind a limiter.
    amplitudes: [Vec<f32>; OVERSAMPLING],
}

/// What turns the audio's integral into a carrier, and how the symbols move that.
struct Model {
    /// Turns for a unit of [`Phase`].
    gain: f32,
    /// Turns for a symbol, which is half the modulation index.
    step: f32,
    /// Turns that mistuning has added by each symbol.
    drift: Vec<f32>,
    /// The share of the phase reference that is kept from one symbol to the next.
    memory: f32,
}

/// One search, and how well its best path fits.
struct Trial {
    trellis: Trellis,
    symbols: Vec<f32>,
    /// The innovations' mean part in phase with the reference: 1 without noise.
    strength: f32,
    /// Each symbol's signal against the reference that the symbols before it give.
    innovations: Vec<Complex>,
}

impl Phase {
    pub(super) fn new(audio: &[f32], offset: f32, clock: &Clock, swing: f32) -> Self {
        let turns: Vec<f32> =
            audio.iter().map(|x| (x - offset) * swing / OVERSAMPLING as f32).collect();
        // A running sum belongs half a sample after its last term.
        let integral = running_sum(&turns);
        let angles = clock.sample(&integral, OFFSETS);
        Self { angles, amplitudes: std::array::from_fn(|_| vec![1.0; clock.times.len()]) }
    }

    /// Undoes the limiter. The phase is noisiest where the envelope dips.
    pub(super) fn weigh(&mut self, envelope: &[f32], clock: &Clock, weights: &[f32]) {
        self.amplitudes = clock.sample(envelope, OFFSETS);
        let mean = inner(&self.amplitudes[0], weights) / (weights.iter().sum::<f32>() + 1e-6);
        for amplitude in self.amplitudes.iter_mut().flatten() {
            *amplitude = confine(*amplitude / mean, 0.0, 2.0);
        }
    }

    /// `level` is the audio's deviation, and `turn` the area of a click. Gives nothing if the
    /// rebuilt carrier turns out to be none.
    #[inline(never)]
    pub(super) fn detect(
        &self,
        level: f32,
        turn: f32,
        weights: &[f32],
        inside: &[f32],
    ) -> Option<Detected> {
        let drift = vec![0.0; weights.len()];
        let mut model = Model { gain: 1.0 / turn, step: level / turn, drift, memory: MEMORIES[0] };
        let phase = &self.angles[OVERSAMPLING / 2];
        let rises: Vec<f32> = phase.iter().zip(&phase[1..]).map(|(a, b)| (b - a) / level).collect();
        let coupling =
            fading_means(&[&[0.0; 4], &rises[..]].concat()[..phase.len()], COUPLING_SYMBOLS);
        let mut best = self.trial(&model, weights);
        let mut clicks = Vec::new();
        for memory in &MEMORIES[1..] {
            model.refine(&best, &coupling, weights);
            clicks = model.clicks(phase, &best.symbols, inside);
            // The gain given counts for a few clicks. It scales the whole phase, so all else too.
            let turn = (clicks.iter().sum::<f32>() + PRIOR_CLICKS * turn)
                / (clicks.len() as f32 + PRIOR_CLICKS);
            let change = 1.0 / turn / model.gain;
            model.drift.iter_mut().for_each(|drift| *drift *= change);
            (model.gain, model.step, model.memory) = (1.0 / turn, model.step * change, *memory);
            let trial = self.trial(&model, weights);
            if trial.strength < best.strength - 0.01 {
                break;
            }
            best = trial;
        }
        (best.strength > LEAST_STRENGTH).then(|| {
            let soft = best.soft_output(inside);
            Detected { expected_errors: soft.expected_errors(weights), soft, clicks }
        })
    }

    fn trial(&self, model: &Model, weights: &[f32]) -> Trial {
        let matches = correlate(self, &model.drift, model.gain, model.step);
        let advances = std::array::from_fn(|pair| {
            Complex::cis(TAU * model.step * (level(pair, 0) + level(pair, 1)) / 2.0) * model.memory
        });
        let trellis = Trellis::new(viterbi(&matches, &advances));
        let symbols = trellis.symbols();
        let (mut reference, mut pair) = (Complex::ZERO, 0);
        let follow = |(symbol, [re, im]): (&f32, &Matches)| {
            pair = (pair << 1 | usize::from(*symbol > 0.0)) & 3;
            let matched = Complex::new(re[pair], im[pair]);
            let innovation = matched * reference.conj() / (reference.norm_sqr() + 1e-9).sqrt();
            reference = (reference + matched) * advances[pair];
            innovation
        };
        let innovations: Vec<Complex> = symbols.iter().zip(&matches).map(follow).collect();
        let in_phase: Vec<f32> = innovations.iter().map(|z| z.re).collect();
        let strength = (inner(&in_phase, weights) / (weights.iter().sum::<f32>() + 1e-6)).max(0.05);
        Trial { trellis, symbols, strength, innovations }
    }
}

/// The steps that the phase has made from the centre of the symbol before, at one of the samples.
fn moved(before: f32, symbol: f32, sample: usize) -> f32 {
    before * (0.5 - ONSET[OVERSAMPLING - 1 - sample]) + symbol * ONSET[sample]
}

impl Model {
    /// One Gauss-Newton step on the phase errors along the decided path.
    fn refine(&mut self, trial: &Trial, coupling: &[Vec<f32>; 2], weights: &[f32]) {
        let scale = 1.0 / (trial.strength * TAU);
        let mut errors: Vec<f32> = trial.innovations.iter().map(|z| z.im * scale).collect();
        // How far the reference lags for each turn that the step is too small.
        let (mut lag, mut before) = (0.0, 0.0);
        let lag_at = |&symbol: &f32| {
            let within = (0..OVERSAMPLING).map(|i| moved(before, symbol, i)).sum::<f32>()
                / OVERSAMPLING as f32;
            let here = lag + within;
            lag = self.memory * here + ((before + symbol) / 2.0 - within);
            before = symbol;
            here
        };
        let lags: Vec<f32> = trial.symbols.iter().map(lag_at).collect();
        let columns = [&lags[..], &vec![1.0; lags.len()], &coupling[0], &coupling[1]];
        let fitted = Regression::new(columns, weights, [1.0, 1.0, 0.1, 0.1]).fit(&errors, [0.0; 4]);
        self.step += fitted[0];
        (0..4).for_each(|i| add_scaled(&mut errors, -fitted[i], columns[i]));
        let local = wander(&cell_sums(&product(&errors, weights)), &cell_sums(weights));
        let mut slow = per_symbol(&local, lags.len());
        (1..4).for_each(|i| add_scaled(&mut slow, fitted[i], columns[i]));
        // A steady error in frequency shows as one in phase, greater by the reference's age.
        add_scaled(&mut self.drift, 1.0 - self.memory, &running_sum(&slow));
    }

    /// The areas of the steps of about one turn that the symbols do not explain.
    fn clicks(&self, phase: &[f32], symbols: &[f32], inside: &[f32]) -> Vec<f32> {
        let (mut centre, mut before) = (0.0, 0.0);
        let error = |((phase, drift), &symbol): ((&f32, &f32), &f32)| {
            let steps = centre + moved(before, symbol, OVERSAMPLING / 2);
            (centre, before) = (centre + (before + symbol) / 2.0, symbol);
            self.gain * phase - drift - self.step * steps
        };
        let errors: Vec<f32> = phase.iter().zip(&self.drift).zip(symbols).map(error).collect();
        let turns = clicks::find(&errors, inside).into_iter().map(|click| click.size.abs());
        turns.filter(|turns| (0.7..1.3).contains(turns)).map(|turns| turns / self.gain).collect()
    }
}

impl Trial {
    fn soft_output(&self, inside: &[f32]) -> Soft {
        let squares: Vec<f32> =
            self.innovations.iter().map(|z| (z - self.strength).norm_sqr()).collect();
        let noise = Noise::measure(&squares, inside);
        let scale = LLR_SCALE * self.strength / noise.usual;
        // Where even the best path fits badly the model has failed, as at a click of another area
        // than it thought, and the margins around there mean little.
        let mut bounds = vec![MAX_LLR; inside.len()];
        noise.limit_near_outliers(&squares, OUTLIER, &mut bounds);
        self.trellis.soft_output(bounds, |k| scale * noise.trust[k])
    }
}

/// The real and imaginary parts of a symbol's correlation with the phase path of each pair of
/// symbols.
type Matches = [[f32; 4]; 2];

/// The sine of an angle in turns, to 0.001.
#[inline(always)]
fn sine(turns: f32) -> f32 {
    // Adding this and taking it away again rounds to a whole number.
    const ROUND: f32 = 12_582_912.0;
    let x = turns - ((turns + ROUND) - ROUND);
    let parabola = 8.0 * x - 16.0 * x * x.abs();
    parabola * (0.775 + 0.225 * parabola.abs())
}

#[multiversion(targets("x86_64+avx2"))]
fn correlate(signal: &Phase, drift: &[f32], gain: f32, step: f32) -> Vec<Matches> {
    let mut matches = vec![[[0.0; 4]; 2]; drift.len()];
    for (i, (phases, amplitudes)) in signal.angles.iter().zip(&signal.amplitudes).enumerate() {
        let paths: [Complex; 4] = std::array::from_fn(|pair| {
            Complex::cis(-TAU * step * moved(level(pair, 1), level(pair, 0), i))
                / OVERSAMPLING as f32
        });
        let by_cosine = [paths.map(|z| z.re), paths.map(|z| z.im)];
        let by_sine = [paths.map(|z| -z.im), paths.map(|z| z.re)];
        let (mut cosines, mut sines) = (vec![0.0; drift.len()], vec![0.0; drift.len()]);
        for (((cos, sin), phase), drift) in
            cosines.iter_mut().zip(&mut sines).zip(phases).zip(drift)
        {
            let turns = gain * phase - drift;
            (*cos, *sin) = (sine(turns + 0.25), sine(turns));
        }
        let parts = product(&cosines, amplitudes).into_iter().zip(product(&sines, amplitudes));
        for (sums, (cos, sin)) in matches.iter_mut().zip(parts) {
            for (j, sum) in sums.as_flattened_mut().iter_mut().enumerate() {
                *sum += cos * by_cosine[j / 4][j % 4] + sin * by_sine[j / 4][j % 4];
            }
        }
    }
    matches
}

/// The Viterbi algorithm with per-survivor phase references `r`. The branch metric is `|r +
/// correlation| − |r|`.
#[multiversion(targets("x86_64+avx2"))]
fn viterbi(matches: &[Matches], advances: &[Complex; 4]) -> Vec<Metrics> {
    let turn_re: Metrics = std::array::from_fn(|state| advances[state % 4].re);
    let turn_im: Metrics = std::array::from_fn(|state| advances[state % 4].im);
    let memory = advances[0].norm();
    // A score is held less the length of its reference, which the next symbol would subtract.
    let [mut scores, mut re, mut im] = [[0.0f32; STATES]; 3];
    let mut margins = vec![[0.0; STATES]; matches.len()];
    for (&[[a, b, c, d], [e, f, g, h]], margin) in matches.iter().zip(&mut margins) {
        let (new_re, new_im) = ([a, b, c, d, a, b, c, d], [e, f, g, h, e, f, g, h]);
        let (mut paths, mut res, mut ims) =
            (predecessors(&scores), predecessors(&re), predecessors(&im));
        let mut kept = paths;
        for from in 0..2 {
            for s in 0..STATES {
                res[from][s] += new_re[s];
                ims[from][s] += new_im[s];
                let length = (res[from][s] * res[from][s] + ims[from][s] * ims[from][s]).sqrt();
                paths[from][s] += length - scores[0];
                kept[from][s] = paths[from][s] - memory * length;
            }
        }
        *margin = std::array::from_fn(|s| paths[1][s] - paths[0][s]);
        scores = select(margin, &kept);
        let (x, y) = (select(margin, &res), select(margin, &ims));
        for s in 0..STATES {
            (re[s], im[s]) =
                (x[s] * turn_re[s] - y[s] * turn_im[s], x[s] * turn_im[s] + y[s] * turn_re[s]);
        }
    }
    margins
}
