//! Wiener smoothing in time of one fading gain, with the fading's speed chosen by likelihood.
//!
//! The gain is modelled as white noise through a Butterworth filter, around a Doppler shift. A
//! Kalman filter gives the likelihood of a model, and de Jong's backward recursion the smoothed
//! values. Each symbol has its own weight, so crashes and the ends of a burst need no special care.

use crate::dsp::{Complex, narrow, widen};
use multiversion::multiversion;
use num_complex::Complex64;
use std::array::from_fn;
use std::f64::consts::PI;
use std::sync::LazyLock;

/// The filter's order. The ionosphere's Gaussian spectrum has no tails, and a model with tails
/// lets noise in through them.
const ORDER: usize = 4;
/// The corner of the slowest model, in radians a symbol: 0.013 Hz.
const SLOWEST: f64 = 0.003;
/// Each model is this many times faster than the last. The fastest has its corner at 12 Hz.
const SPEED_STEP: f64 = 1.41;
const SPEEDS: usize = 21;

/// The state is the gain and its derivatives, with time in radians of the corner frequency.
type Vector = [f64; ORDER];
type Matrix = [Vector; ORDER];
/// Negative zeros, because adding one changes no number and so compiles to nothing.
const NOTHING: Vector = [-0.0; ORDER];
const ZERO: Matrix = [NOTHING; ORDER];

/// `base + scale·row`. Whole rows make SIMD vectors, and need no loop in a build with little
/// optimisation.
#[inline(always)]
fn add_row(base: Vector, scale: f64, row: &Vector) -> Vector {
    let ([a, b, c, d], [w, x, y, z]) = (base, *row);
    [a + scale * w, b + scale * x, c + scale * y, d + scale * z]
}

/// `base + column·rowᵀ`.
#[inline(always)]
fn add_outer(base: Matrix, column: &Vector, row: &Vector) -> Matrix {
    let ([a, b, c, d], [w, x, y, z]) = (base, *column);
    [add_row(a, w, row), add_row(b, x, row), add_row(c, y, row), add_row(d, z, row)]
}

/// `base + aᵀ·b`.
#[inline(always)]
fn add_product(base: Matrix, a: &Matrix, b: &Matrix) -> Matrix {
    let half = add_outer(add_outer(base, &a[0], &b[0]), &a[1], &b[1]);
    add_outer(add_outer(half, &a[2], &b[2]), &a[3], &b[3])
}

/// `base + aᵀ·middle·a`, for a symmetric `middle`.
#[inline(always)]
fn add_congruent(base: Matrix, a: &Matrix, middle: &Matrix) -> Matrix {
    add_product(base, a, &add_product(ZERO, middle, a))
}

/// `aᵀ·x`.
#[inline(always)]
fn apply(a: &Matrix, x: &Vector) -> Vector {
    add_row(add_row(add_row(add_row(NOTHING, x[0], &a[0]), x[1], &a[1]), x[2], &a[2]), x[3], &a[3])
}

#[inline(always)]
fn inner(a: &Vector, b: &Vector) -> f64 {
    (a[0] * b[0] + a[2] * b[2]) + (a[1] * b[1] + a[3] * b[3])
}

fn scaled(matrix: &Matrix, factor: f64) -> Matrix {
    matrix.map(|row| row.map(|value| value * factor))
}

/// A process of unit power, from one symbol to the next.
struct Process {
    /// The transpose of the state's transition.
    step: Matrix,
    /// The covariance of the state, and of what each step adds to it.
    stationary: Matrix,
    drive: Matrix,
}

static PROCESSES: LazyLock<[Process; SPEEDS]> =
    LazyLock::new(|| from_fn(|speed| Process::new(SLOWEST * SPEED_STEP.powi(speed as i32))));

impl Process {
    fn new(corner: f64) -> Self {
        let angle = |k: usize| k as f64 * PI / (2 * ORDER) as f64;
        // The companion matrix of the Butterworth polynomial.
        let coefficient = |k| (1..=k).map(|j| angle(j - 1).cos() / angle(j).sin()).product::<f64>();
        let slope: Matrix = from_fn(|i| {
            from_fn(|j| if i + 1 == ORDER { -coefficient(j) } else { f64::from(j == i + 1) })
        });
        // Its exponential, by Horner's rule.
        let identity: Matrix = from_fn(|i| from_fn(|j| f64::from(i == j)));
        let horner =
            |sum, term| add_product(identity, &scaled(&slope, corner / f64::from(term)), &sum);
        let step = (1..40).rev().fold(identity, horner);
        // Derivatives correlate as the even moments of the spectrum.
        let moment = |i: usize, j: usize| match i.abs_diff(j) % 4 {
            0 => angle(1).sin() / angle(i + j + 1).sin(),
            2 => -angle(1).sin() / angle(i + j + 1).sin(),
            _ => 0.0,
        };
        let stationary = from_fn(|i| from_fn(|j| moment(i, j)));
        Self {
            step,
            stationary,
            drive: add_congruent(stationary, &step, &scaled(&stationary, -1.0)),
        }
    }
}

/// One symbol's measurement of the gain.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Measurement {
    pub(super) value: Complex,
    /// One over its variance, or zero.
    pub(super) weight: f32,
}

/// A model of how a gain fades.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fading {
    speed: usize,
    /// Radians a symbol.
    shift: f64,
    power: f64,
}

/// The best estimate of a gain.
pub(super) struct Smoothed {
    pub(super) gains: Vec<Complex>,
    /// The effective number of values that were fitted.
    pub(super) freedom: f32,
    /// The log-likelihood of the measurements, over that with a gain of zero.
    pub(super) evidence: f32,
}

/// What the filter predicted for a symbol, and how it was surprised.
#[derive(Clone, Copy, Default)]
struct Step {
    predicted: Complex64,
    /// The covariance of the prediction with the state.
    covariance: Vector,
    innovation: Complex64,
    /// One over the innovation's variance.
    precision: f64,
}

impl Fading {
    /// The likeliest speed for these measurements, without a shift.
    pub(super) fn new(measurements: &[Measurement]) -> Self {
        let sum = |term: fn(&Measurement) -> f32| -> f64 {
            measurements.iter().filter(|m| m.weight > 0.0).map(|m| f64::from(term(m))).sum()
        };
        let (energy, count) = (sum(|m| m.weight * m.value.norm_sqr()), sum(|_| 1.0));
        let power = (energy - count).max(count.sqrt()) / sum(|m| m.weight).max(1e-20);
        let mut steps = Vec::new();
        let models = (2..SPEEDS).step_by(4).map(|speed| Self { speed, shift: 0.0, power });
        let rated = models.map(|model| (model, filter(&model, measurements, &mut steps)));
        rated.max_by(|a, b| a.1.total_cmp(&b.1)).expect("there are several speeds").0
    }

    /// Follows a change in the scale of the gain.
    pub(super) fn scale(&mut self, factor: f32) {
        self.power *= f64::from(factor * factor);
    }

    /// Improves the model, given the gains that it last led to, and smooths with it.
    pub(super) fn adapt(&mut self, measurements: &[Measurement], last: &[Complex]) -> Smoothed {
        let (mut steps, mut tried) = (Vec::new(), Vec::new());
        let mut best = filter(self, measurements, &mut steps);
        let mut adopt = |this: &mut Self, model: Self, cost: f64| {
            let evidence = filter(&model, measurements, &mut tried);
            let is_better = evidence > best + cost;
            if is_better {
                (*this, best) = (model, evidence);
                std::mem::swap(&mut steps, &mut tried);
            }
            is_better
        };
        let turn: Complex64 = last.windows(2).map(|two| widen(two[1] * two[0].conj())).sum();
        if turn.norm_sqr() > 0.0 {
            // A shift is one more parameter, and must earn its place.
            adopt(
                self,
                Self { shift: turn.arg(), ..*self },
                if self.shift == 0.0 { 1.0 } else { 0.0 },
            );
        }
        let before = self.speed;
        while self.speed > 0 && adopt(self, Self { speed: self.speed - 1, ..*self }, 0.0) {}
        if self.speed == before {
            let faster = |this: &Self| Self { speed: this.speed + 1, ..*this };
            while self.speed + 1 < SPEEDS && adopt(self, faster(self), 0.0) {}
        }
        let (gains, freedom) = smooth(self, measurements, &steps);
        Smoothed { gains, freedom, evidence: best as f32 }
    }
}

/// Runs the Kalman filter, leaves its `steps`, and gives the evidence.
#[multiversion(targets("x86_64+avx2"))]
#[inline(never)]
fn filter(model: &Fading, measurements: &[Measurement], steps: &mut Vec<Step>) -> f64 {
    let Process { step, stationary, drive } = &PROCESSES[model.speed];
    let (mut p, drive) = (scaled(stationary, model.power), scaled(drive, model.power));
    let (mut re, mut im) = (NOTHING, NOTHING);
    let (mut mixer, turn) = (Complex64::ONE, Complex64::cis(-model.shift));
    let (mut evidence, mut determinant) = (0.0, 1.0);
    steps.resize(measurements.len(), Step::default());
    for (symbol, measurement) in measurements.iter().enumerate() {
        let (value, weight) = (widen(measurement.value) * mixer, f64::from(measurement.weight));
        let (predicted, covariance) = (Complex64::new(re[0], im[0]), p[0]);
        let (innovation, spread) = (value - predicted, 1.0 + weight * covariance[0].max(0.0));
        let precision = weight / spread;
        steps[symbol] = Step { predicted, covariance, innovation, precision };
        evidence += weight * value.norm_sqr() - precision * innovation.norm_sqr();
        determinant *= spread;
        if determinant > 1e100 {
            (evidence, determinant) = (evidence - determinant.ln(), 1.0);
        }
        re = apply(step, &add_row(re, innovation.re * precision, &covariance));
        im = apply(step, &add_row(im, innovation.im * precision, &covariance));
        let pull = add_row(NOTHING, -precision, &covariance);
        p = add_congruent(drive, step, &add_outer(p, &pull, &covariance));
        mixer = mixer * turn;
    }
    evidence - determinant.ln()
}

/// The smoothed gains and their freedom, from the model's `steps`. It moves the model's power to
/// that of the result, which is a step of EM.
#[multiversion(targets("x86_64+avx2"))]
fn smooth(model: &mut Fading, measurements: &[Measurement], steps: &[Step]) -> (Vec<Complex>, f32) {
    let step = &PROCESSES[model.speed].step;
    let transition: Matrix = from_fn(|i| from_fn(|j| step[j][i]));
    let mut gains = vec![Complex::ZERO; steps.len()];
    // The weighted sum of later innovations, and its variance.
    let (mut re, mut im, mut n) = (NOTHING, NOTHING, ZERO);
    let mut mixer = Complex64::cis(model.shift * steps.len() as f64);
    let (back, mut freedom, mut energy) = (Complex64::cis(-model.shift), 0.0, 0.0);
    for symbol in (0..steps.len()).rev() {
        let Step { predicted, covariance, innovation, precision } = steps[symbol];
        let first = [precision, 0.0, 0.0, 0.0];
        let l = add_outer(transition, &apply(step, &covariance), &add_row(NOTHING, -1.0, &first));
        re = add_row(apply(&l, &re), innovation.re, &first);
        im = add_row(apply(&l, &im), innovation.im, &first);
        n = add_congruent([first, NOTHING, NOTHING, NOTHING], &l, &n);
        let value = predicted + Complex64::new(inner(&re, &covariance), inner(&im, &covariance));
        let variance = covariance[0] - inner(&apply(&n, &covariance), &covariance);
        freedom += (f64::from(measurements[symbol].weight) * variance).clamp(0.0, 1.0);
        energy += value.norm_sqr() + variance.max(0.0);
        mixer = mixer * back;
        gains[symbol] = narrow(value * mixer);
    }
    model.power = energy / steps.len().max(1) as f64;
    (gains, freedom as f32)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::Rng;

    #[test]
    fn a_slow_gain_is_smoothed_harder_than_a_fast_one_and_gaps_are_bridged() {
        for (radians, most_error) in [(0.0, 0.002), (0.03, 0.012), (0.3, 0.05)] {
            let mut rng = Rng::new(1);
            let truth = |t: usize| {
                Complex::cis(radians * t as f32) * 0.8
                    + Complex::cis(-0.6 * radians * t as f32) * 0.6
            };
            let measure = |t: usize| match t % 50 {
                7 => Measurement { value: Complex::new(1e3, 0.0), weight: 0.0 },
                _ => {
                    let noise = Complex::new(rng.gaussian(), rng.gaussian()) * 0.05f32.sqrt();
                    Measurement { value: truth(t) + noise, weight: 10.0 }
                }
            };
            let measurements: Vec<Measurement> = (0..600).map(measure).collect();
            let mut fading = Fading::new(&measurements);
            let first = fading.adapt(&measurements, &[]).gains;
            let gains = fading.adapt(&measurements, &first).gains;
            let error: f32 = (0..600).map(|t| (gains[t] - truth(t)).norm_sqr() / 600.0).sum();
            assert!(error < most_error, "{error} at {radians}");
        }
    }
}
