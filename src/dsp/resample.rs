//! Sample-rate conversion by any ratio, with a polyphase low-pass filter.

use super::filter::{taps_for, windowed_sinc};
use super::simd::{LANES, dot};
use multiversion::multiversion;

/// Positions in the input are fixed-point numbers with this many fractional bits.
const FRACTION_BITS: u32 = 32;
const ONE: u64 = 1 << FRACTION_BITS;

/// Filter phases for each cycle of the highest frequency kept. Taking the nearest phase then
/// leaves an error about 60 dB down, and more phases would only cost memory.
const PHASES_PER_CYCLE: f64 = 1024.0;

/// A streaming resampler. Output `k` is the input at time `k / out_rate`: it adds no delay, and
/// so holds back half a filter's length of input until more comes or [`Resampler::finish`] runs.
#[derive(Clone, Debug)]
pub(crate) struct Resampler {
    /// `phases + 1` filters of `length` taps each.
    bank: Vec<f32>,
    length: usize,
    phases: u64,
    step: u64,
    position: u64,
    pending: Vec<f32>,
}

impl Resampler {
    /// Keeps 80% of the band that both rates can carry.
    pub(crate) fn new(in_rate: f64, out_rate: f64) -> Self {
        let nyquist = in_rate.min(out_rate) / 2.0;
        Self::with_band(in_rate, out_rate, 0.8 * nyquist, 1.1 * nyquist)
    }

    /// Flat to `pass_hz` and 60 dB down from `stop_hz`. The cost falls as the gap between them
    /// grows.
    pub(crate) fn with_band(in_rate: f64, out_rate: f64, pass_hz: f64, stop_hz: f64) -> Self {
        // Beyond this, the first image of the pass band would get through.
        let stop_hz = stop_hz.min((in_rate - pass_hz).max(0.55 * in_rate));
        let pass_hz = pass_hz.min(0.45 * in_rate).min(0.98 * stop_hz);
        let length = taps_for((stop_hz - pass_hz) / in_rate).next_multiple_of(LANES);
        let cutoff = (pass_hz + stop_hz) / 2.0 / in_rate;
        let step = ((in_rate / out_rate * ONE as f64).round() as u64).max(1);
        let phases = match step % ONE {
            0 => 1,
            _ => ((PHASES_PER_CYCLE * cutoff).ceil() as u64).next_power_of_two(),
        };
        let half = (length / 2) as f64;
        let mut bank = Vec::with_capacity((phases as usize + 1) * length);
        for phase in 0..=phases {
            let centre = half - 1.0 + phase as f64 / phases as f64;
            let taps: Vec<f64> =
                (0..length).map(|i| windowed_sinc(i as f64 - centre, cutoff, half)).collect();
            let gain: f64 = taps.iter().sum();
            bank.extend(taps.iter().map(|tap| (tap / gain) as f32));
        }
        Self { bank, length, phases, step, position: 0, pending: vec![0.0; length / 2 - 1] }
    }

    /// Appends to `out` every output that `input` completes.
    #[inline(never)]
    pub(crate) fn process(&mut self, input: &[f32], out: &mut Vec<f32>) {
        // Short pieces keep the fixed-point position from overflowing and the buffer in cache.
        for piece in input.chunks(8192) {
            self.pending.extend_from_slice(piece);
            self.position = run(self, out);
            let used = ((self.position >> FRACTION_BITS) as usize).min(self.pending.len());
            self.pending.drain(..used);
            self.position -= (used as u64) << FRACTION_BITS;
        }
    }

    /// Gives the outputs that were held back at the end of the input.
    pub(crate) fn finish(&mut self, out: &mut Vec<f32>) {
        self.process(&vec![0.0; self.length / 2], out);
    }
}

/// Filters at every position that the pending input covers, and returns the next position.
#[multiversion(targets("x86_64+avx2"))]
fn run(resampler: &Resampler, out: &mut Vec<f32>) -> u64 {
    let Resampler { ref bank, length, phases, step, mut position, ref pending } = *resampler;
    loop {
        let start = (position >> FRACTION_BITS) as usize;
        let Some(window) = pending.get(start..start + length) else {
            return position;
        };
        let phase = (((position % ONE) * phases + ONE / 2) >> FRACTION_BITS) as usize;
        out.push(dot(window, &bank[phase * length..][..length]));
        position += step;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::f64::consts::TAU;

    fn tone(hertz: f64, rate: f64, count: usize) -> Vec<f32> {
        (0..count).map(|i| (TAU * hertz * i as f64 / rate).sin() as f32).collect()
    }

    fn resample(input: &[f32], from: f64, to: f64, piece: usize) -> Vec<f32> {
        let (mut resampler, mut out) = (Resampler::new(from, to), Vec::new());
        input.chunks(piece).for_each(|piece| resampler.process(piece, &mut out));
        resampler.finish(&mut out);
        out
    }

    #[test]
    fn a_tone_keeps_its_time_and_level_whatever_the_pieces() {
        for (from, to) in [(48e3, 8e3), (44_100.0, 9600.0), (8e3, 48e3), (8e3, 8008.0), (8e3, 8e3)]
        {
            let input = tone(2500.0, from, from as usize / 4);
            let out = resample(&input, from, to, 100_000);
            assert!(out.len().abs_diff(to as usize / 4) <= 1, "{from} to {to}: {}", out.len());
            let expected = tone(2500.0, to, out.len());
            for i in 200..out.len() - 200 {
                assert!((out[i] - expected[i]).abs() < 0.005, "{from} to {to} at {i}");
            }
            assert_eq!(out, resample(&input, from, to, 7));
        }
    }

    #[test]
    fn a_tone_above_the_new_band_is_removed() {
        let out = resample(&tone(5000.0, 48e3, 12_000), 48e3, 8e3, 512);
        assert!(out[200..1800].iter().all(|x| x.abs() < 0.002));
    }
}
