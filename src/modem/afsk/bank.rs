//! Correlates the baseband with every tone that is tried, over one symbol, at every sample.

use super::history::OVERSAMPLING;
use super::tones::SEARCH_STEP;
use crate::dsp::{Complex, Phasors, Reals};
use multiversion::multiversion;

/// Nominal symbols that are processed together. More saves overhead, and delays carrier detect.
pub(super) const CHUNK: usize = 32;

/// A value for each sample of a nominal symbol, which is each timing that a signal may have.
pub(super) type Timings = Reals<OVERSAMPLING>;

/// The real and imaginary parts of the last symbol of the previous chunk, then of this chunk.
type Parts = [[f32; (CHUNK + 1) * OVERSAMPLING]; 2];

/// The correlator of one tone. Its first output covers the last symbol of the chunk before.
pub(super) struct Tone {
    /// 0 for mark and 1 for space.
    pub(super) role: usize,
    /// How far it is from the nominal tone, in units of [`SEARCH_STEP`].
    pub(super) error: i8,
    /// The phase that it adds in a nominal symbol.
    pub(super) turn: f32,
    /// The same as a unit vector.
    pub(super) step: Complex,
    taps: [Complex; OVERSAMPLING],
    pub(super) correlations: [Phasors<OVERSAMPLING>; CHUNK],
    pub(super) magnitudes: [Timings; CHUNK],
}

pub(super) struct Bank {
    pub(super) tones: Vec<Tone>,
    /// The marks and spaces that may go together, as indices into `tones`.
    pub(super) pairs: Vec<[usize; 2]>,
    /// Whether the latest chunk was digital silence.
    pub(super) silent: bool,
    parts: Parts,
}

impl Bank {
    pub(super) fn new(nominal_turns: [f32; 2], errors: &[[i8; 2]]) -> Self {
        let mut tones: Vec<Tone> = Vec::new();
        let mut tone_for = |role: usize, error: i8| {
            let known = tones.iter().position(|tone| (tone.role, tone.error) == (role, error));
            known.unwrap_or_else(|| {
                let turn = nominal_turns[role] + f32::from(error) * SEARCH_STEP;
                let tap = |i| Complex::cis(-turn * (i as f32 + 0.5) / OVERSAMPLING as f32);
                tones.push(Tone {
                    role,
                    error,
                    turn,
                    step: Complex::cis(turn),
                    taps: std::array::from_fn(tap),
                    correlations: [Phasors::ZERO; CHUNK],
                    magnitudes: [Reals::ZERO; CHUNK],
                });
                tones.len() - 1
            })
        };
        let pairs =
            errors.iter().map(|&[mark, space]| [tone_for(0, mark), tone_for(1, space)]).collect();
        Self { tones, pairs, silent: true, parts: [[0.0; _]; 2] }
    }

    #[inline(never)]
    pub(super) fn push(&mut self, chunk: &[Complex; CHUNK * OVERSAMPLING]) {
        self.parts.iter_mut().for_each(|part| part.copy_within(CHUNK * OVERSAMPLING.., 0));
        for (i, sample) in chunk.iter().enumerate() {
            self.parts[0][OVERSAMPLING + i] = sample.re;
            self.parts[1][OVERSAMPLING + i] = sample.im;
        }
        self.silent = chunk.iter().all(|&sample| sample == Complex::ZERO);
        correlate(self);
    }

    pub(super) fn pair(&self, index: usize) -> [&Tone; 2] {
        self.pairs[index].map(|tone| &self.tones[tone])
    }

    /// A pair's magnitudes behind the filter of [`levelling_tap`].
    pub(super) fn tilted(&self, index: usize, tilt: f32) -> [[Timings; CHUNK]; 2] {
        let tones = self.pair(index);
        let first = levelling_tap(tones.map(|tone| tone.turn), tilt);
        tones.map(|tone| {
            let mut taps = [Complex::ZERO; OVERSAMPLING + 1];
            for (i, tap) in tone.taps.iter().enumerate() {
                taps[i] += tap * first;
                taps[i + 1] += tap * first.conj();
            }
            magnitudes(&self.parts, &taps)
        })
    }
}

/// The first tap of a filter that has the gain `1 − tilt` at mark and `1 + tilt` at space. The second
/// is its conjugate, so the filter has linear phase, and advances the signal by half a sample.
pub(super) fn levelling_tap(turns: [f32; 2], tilt: f32) -> Complex {
    let [mark, space] = turns.map(|turn| turn / OVERSAMPLING as f32);
    let slope = tilt / ((space - mark) / 4.0).tan();
    Complex::new(0.5, 0.5 * slope) * Complex::cis((mark + space) / 4.0)
}

#[multiversion(targets("x86_64+avx2"))]
fn correlate(bank: &mut Bank) {
    for tone in &mut bank.tones {
        for symbol in 0..CHUNK {
            let sum = filter(&bank.parts, &tone.taps, symbol);
            tone.correlations[symbol] = sum;
            tone.magnitudes[symbol] = sum.norm();
        }
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn magnitudes(parts: &Parts, taps: &[Complex; OVERSAMPLING + 1]) -> [Timings; CHUNK] {
    let mut magnitudes = [Timings::ZERO; CHUNK];
    for (symbol, magnitude) in magnitudes.iter_mut().enumerate() {
        *magnitude = filter(parts, taps, symbol).norm();
    }
    magnitudes
}

/// The correlation with `taps` from each sample of a nominal symbol.
#[inline(always)]
fn filter<const N: usize>(
    [re, im]: &Parts,
    taps: &[Complex; N],
    symbol: usize,
) -> Phasors<OVERSAMPLING> {
    // The offset keeps a fading reference clear of denormal numbers, which are slow.
    let mut sum = Phasors::splat(Complex::new(1e-14, 0.0));
    for (i, &tap) in taps.iter().enumerate() {
        let at = symbol * OVERSAMPLING + i;
        let samples = Phasors { re: Reals::load(&re[at..]), im: Reals::load(&im[at..]) };
        sum = sum + samples * Phasors::splat(tap);
    }
    sum
}
