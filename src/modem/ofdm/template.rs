//! The matched filter for one unit of a head, at every tuning error and delay.
//!
//! A tuning error is a whole number of half spacings, which picks bins of the spectra, and a fine
//! part, which turns each symbol's phase. Each SIMD lane takes one of the whole numbers. So the
//! transform from carriers to delays is written out here: a library's would need the lanes
//! transposed, and takes five times as long.

use super::head::{self, PILOT_PERIOD};
use super::layout::{PREFIX_SECONDS, SPACING_HZ, SYMBOL_SECONDS, Width};
use crate::dsp::{Complex, Phasors, Reals};
use multiversion::multiversion;
use std::f64::consts::TAU;

/// Half spacings of tuning error that are tried. They reach from -133 to 117 Hz.
pub(super) const LANES: usize = 16;
type Lanes = Phasors<LANES>;

/// A spectrum in half spacings, from `LANES / 2` of them below the lowest carrier.
#[derive(Clone, Debug)]
pub(super) struct Spectrum {
    pub(super) re: Vec<f32>,
    pub(super) im: Vec<f32>,
}

impl Spectrum {
    pub(super) fn silent(width: Width) -> Self {
        let bins = vec![0.0; 2 * width.carriers() + LANES];
        Self { re: bins.clone(), im: bins }
    }
}

struct Pilot {
    symbol: usize,
    carrier: usize,
    /// The carrier's place at the input of the transform.
    place: usize,
    /// What undoes the pilot's value and each lane's tuning error.
    factor: Lanes,
}

/// The pilots of a unit, ready to be correlated.
pub(super) struct Template {
    /// By carrier, so that each carrier's are together.
    pilots: Vec<Pilot>,
    /// For each fine tuning error, the turn of each symbol. They are two to a cycle over the unit.
    turns: Vec<Vec<Complex>>,
    /// Half a circle, in as many steps as half the delays.
    twiddles: Vec<Complex>,
    /// The delays that count, on each side of zero.
    reach: usize,
    symbols: usize,
}

fn turn(cycles: f64) -> Complex {
    Complex::cis((TAU * cycles.fract()) as f32)
}

impl Template {
    /// It looks at delays up to `reach_seconds` each way.
    pub(super) fn new(width: Width, reach_seconds: f64) -> Self {
        let (carriers, symbols) = (width.carriers(), head::unit_symbols(width));
        let (cells, delays) = (head::pilots(width, 0), (carriers * 3 / 2).next_power_of_two());
        let pilot = |(carrier, symbol): (usize, usize)| {
            let value = cells[symbol * carriers + carrier];
            let early = carrier as f64 * SPACING_HZ * PREFIX_SECONDS / 2.0;
            let phase = |lane| early - coarse_hz(lane) * symbol as f64 * SYMBOL_SECONDS;
            (value != Complex::ZERO).then(|| Pilot {
                symbol,
                carrier,
                place: carrier.reverse_bits() >> (usize::BITS - delays.ilog2()),
                factor: Lanes::from_fn(|lane| value.conj() * turn(phase(lane))),
            })
        };
        let places = (0..carriers).flat_map(|carrier| (0..symbols).map(move |t| (carrier, t)));
        let turns = |fine| {
            let hertz = fine_hz(fine, symbols + 1);
            (0..symbols).map(|symbol| turn(-hertz * symbol as f64 * SYMBOL_SECONDS)).collect()
        };
        Self {
            pilots: places.filter_map(pilot).collect(),
            turns: (0..=symbols).map(turns).collect(),
            twiddles: (0..delays / 2).map(|i| turn(i as f64 / delays as f64)).collect(),
            reach: (reach_seconds * SPACING_HZ * delays as f64).round() as usize,
            symbols,
        }
    }

    /// The number of tuning errors tried.
    pub(super) fn offsets(&self) -> usize {
        LANES * self.turns.len()
    }

    pub(super) fn offset_hz(&self, index: usize) -> f64 {
        coarse_hz(index % LANES) + fine_hz(index / LANES, self.turns.len())
    }

    /// For each tuning error, the squared correlation at the best delay, over the energy that went
    /// into it. It takes one spectrum for each symbol.
    #[inline(never)]
    pub(super) fn scores(&self, spectra: &[&Spectrum]) -> Vec<f32> {
        scores(self, spectra)
    }
}

fn coarse_hz(lane: usize) -> f64 {
    (lane as f64 - (LANES / 2) as f64) * SPACING_HZ / 2.0
}

fn fine_hz(step: usize, steps: usize) -> f64 {
    (step as f64 - (steps / 2) as f64) * SPACING_HZ / 2.0 / steps as f64
}

#[multiversion(targets("x86_64+avx2"))]
fn scores(template: &Template, spectra: &[&Spectrum]) -> Vec<f32> {
    let (mut cells, mut energy) = (Vec::with_capacity(template.pilots.len()), Reals::ZERO);
    for &Pilot { symbol, carrier, factor, .. } in &template.pilots {
        let Spectrum { re, im } = spectra[symbol];
        let cell =
            Lanes { re: Reals::load(&re[2 * carrier..]), im: Reals::load(&im[2 * carrier..]) };
        energy = energy + cell.dot(cell);
        cells.push(cell * factor);
    }
    if energy.highest() == 0.0 {
        return vec![0.0; template.offsets()];
    }
    let (size, each) = (2 * template.twiddles.len(), template.symbols / PILOT_PERIOD);
    let (mut scores, mut sums) = (Vec::with_capacity(template.offsets()), vec![Lanes::ZERO; size]);
    for turns in &template.turns {
        sums.fill(Lanes::ZERO);
        for first in (0..cells.len() / each).map(|carrier| carrier * each) {
            let mut sum = Lanes::ZERO;
            for i in first..first + each {
                sum = sum + cells[i] * Lanes::splat(turns[template.pilots[i].symbol]);
            }
            sums[template.pilots[first].place] = sum;
        }
        inverse_transform(&mut sums, &template.twiddles);
        let mut best = Reals::ZERO;
        for delay in size - template.reach..size + template.reach + 1 {
            let sum = sums[delay & (size - 1)];
            best = best.max(sum.dot(sum));
        }
        scores.extend_from_slice(&(best / (energy + 1e-9)).0);
    }
    scores
}

/// A radix-2 transform by decimation in time, of values in bit-reversed order.
#[inline(always)]
fn inverse_transform(values: &mut [Lanes], twiddles: &[Complex]) {
    let mut half = 1;
    while half < values.len() {
        let stride = twiddles.len() / half;
        for turn in 0..half {
            let (twiddle, mut at) = (Lanes::splat(twiddles[turn * stride]), turn);
            while at < values.len() {
                let (even, odd) = (values[at], values[at + half] * twiddle);
                values[at] = even + odd;
                values[at + half] = Lanes { re: even.re - odd.re, im: even.im - odd.im };
                at += 2 * half;
            }
        }
        half *= 2;
    }
}
