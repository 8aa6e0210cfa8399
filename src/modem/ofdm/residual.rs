//! What is left of the channel's observations when the modes so far are taken out.
//!
//! Every cell has a place, with a weight of zero if it was not observed, and a symbol's carriers
//! are SIMD lanes. That is faster than a list even where one cell in 24 is a pilot.

use super::delay::Profile;
use super::layout::Width;
use super::observation::Observation;
use super::smoother::Measurement;
use crate::dsp::{Complex, Phasors, Reals};
use multiversion::multiversion;

const LANES: usize = 8;

/// Neighbouring cells of one symbol.
#[derive(Clone, Copy)]
struct Cells {
    values: Phasors<LANES>,
    weights: Reals<LANES>,
}

impl Cells {
    const ZERO: Self = Self { values: Phasors::ZERO, weights: Reals::ZERO };

    /// Adds `cells` to these sums, as observations of what multiplies `held`.
    #[inline(always)]
    fn add_projection(&mut self, cells: &Self, held: Phasors<LANES>) {
        let (re, im) = (held.re * cells.weights, held.im * cells.weights);
        self.values.re = self.values.re + (cells.values.re * re + cells.values.im * im);
        self.values.im = self.values.im + (cells.values.im * re - cells.values.re * im);
        self.weights = self.weights + (held.re * re + held.im * im);
    }
}

pub(super) struct Residual {
    width: Width,
    /// Symbol by symbol, with each filled up to whole vectors.
    left: Vec<Cells>,
    observations: usize,
    /// The weighted sum of the squares of what is left.
    energy: f32,
    /// The variance of an observation with a weight of 1.
    noise: f32,
}

impl Residual {
    pub(super) fn new(width: Width, symbols: usize, observations: &[Observation]) -> Self {
        let groups = width.carriers().div_ceil(LANES);
        let (mut left, mut energy) = (vec![Cells::ZERO; symbols * groups], 0.0);
        for seen in observations {
            let (symbol, carrier) = seen.place();
            let (cells, lane) = (&mut left[symbol * groups + carrier / LANES], carrier % LANES);
            (cells.values.re.0[lane], cells.values.im.0[lane]) = (seen.value.re, seen.value.im);
            cells.weights.0[lane] = seen.weight;
            energy += seen.weight * seen.value.norm_sqr();
        }
        Self { width, left, observations: observations.len(), energy, noise: 1.0 }
    }

    /// Takes out the product of a gain for each symbol and a shape across the carriers.
    pub(super) fn subtract(&mut self, gains: &[Complex], shape: &[Complex]) {
        self.energy = subtract(&mut self.left, gains, &in_lanes(shape));
    }

    /// Estimates the noise, after so many values have been fitted.
    pub(super) fn measure(&mut self, freedom: f32) {
        let count = self.observations as f32;
        self.noise = (self.energy / (count - freedom).max(0.25 * count).max(1.0)).max(1e-7);
    }

    /// The least-squares value of each of a mode's gains, with its shape held.
    pub(super) fn by_symbol(&self, gains: &[Complex], shape: &[Complex]) -> Vec<Measurement> {
        let sums = sum_symbols(&self.left, &in_lanes(shape));
        sums.into_iter().zip(gains).map(|(sum, &old)| self.measurement(sum, old)).collect()
    }

    /// The least-squares value of each element of a mode's shape, with its gains held.
    pub(super) fn by_carrier(&self, gains: &[Complex], shape: &[Complex]) -> Vec<Measurement> {
        let sums = sum_carriers(&self.left, gains, shape.len().div_ceil(LANES));
        let measure = |(carrier, &old): (usize, &Complex)| {
            let (sums, lane) = (&sums[carrier / LANES], carrier % LANES);
            self.measurement((sums.values.lane(lane), sums.weights.0[lane]), old)
        };
        shape.iter().enumerate().map(measure).collect()
    }

    fn measurement(&self, (sum, weight): (Complex, f32), old: Complex) -> Measurement {
        match weight > 1e-20 {
            true => Measurement { value: old + sum / weight, weight: weight / self.noise },
            false => Measurement::default(),
        }
    }

    /// The power delay profile, on an arbitrary scale.
    pub(super) fn profile(&self) -> Vec<f32> {
        let (mut profile, carriers) = (Profile::new(self.width), self.width.carriers());
        let groups = carriers.div_ceil(LANES);
        for stretch in self.left.chunks(Profile::COHERENT_SYMBOLS * groups) {
            let sums = sum_carriers(stretch, &[Complex::ONE; Profile::COHERENT_SYMBOLS], groups);
            profile.add(&Vec::from_iter(
                (0..carriers).map(|k| sums[k / LANES].values.lane(k % LANES)),
            ));
        }
        profile.powers
    }
}

fn in_lanes(shape: &[Complex]) -> Vec<Phasors<LANES>> {
    let group = |values: &[Complex]| Phasors::from_fn(|i| *values.get(i).unwrap_or(&Complex::ZERO));
    shape.chunks(LANES).map(group).collect()
}

/// Gives the energy that is left.
#[multiversion(targets("x86_64+avx2"))]
fn subtract(left: &mut [Cells], gains: &[Complex], shape: &[Phasors<LANES>]) -> f32 {
    let mut energy = Reals::<LANES>::ZERO;
    for (symbol, gain) in gains.iter().enumerate() {
        let (row, gain) = (&mut left[symbol * shape.len()..][..shape.len()], Phasors::splat(-gain));
        for group in 0..shape.len() {
            let values = row[group].values + gain * shape[group];
            row[group].values = values;
            energy = energy + values.dot(values) * row[group].weights;
        }
    }
    energy.mean() * LANES as f32
}

#[multiversion(targets("x86_64+avx2"))]
fn sum_symbols(left: &[Cells], shape: &[Phasors<LANES>]) -> Vec<(Complex, f32)> {
    let mut sums = vec![Cells::ZERO; left.len() / shape.len()];
    for (symbol, sum) in sums.iter_mut().enumerate() {
        let row = &left[symbol * shape.len()..][..shape.len()];
        for group in 0..shape.len() {
            sum.add_projection(&row[group], shape[group]);
        }
    }
    let total = |lanes: Reals<LANES>| lanes.mean() * LANES as f32;
    let join =
        |it: &Cells| (Complex::new(total(it.values.re), total(it.values.im)), total(it.weights));
    sums.iter().map(join).collect()
}

#[multiversion(targets("x86_64+avx2"))]
#[inline(never)]
fn sum_carriers(left: &[Cells], gains: &[Complex], groups: usize) -> Vec<Cells> {
    let mut sums = vec![Cells::ZERO; groups];
    for symbol in 0..left.len() / groups {
        let (row, gain) = (&left[symbol * groups..][..groups], Phasors::splat(gains[symbol]));
        for group in 0..groups {
            sums[group].add_projection(&row[group], gain);
        }
    }
    sums
}
