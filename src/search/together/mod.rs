//! Decodes several receivers' recordings of the same time together.
//!
//! ```text
//! each recording -> its pipeline -> frames ------------------------------> merge -> reports
//!                        `-> traces -> matching -> votes -> timelines        |
//!                               `---------------> a group's combiners -> frames
//! ```
//!
//! [`matching`] finds the same symbols in two recordings, and [`votes`] picks the offset that most
//! of those agree on. Recordings that are lined up form a [`group`], whose signals are added.
//! [`gaps`] keeps them lined up across lost samples, and [`merge`] gives each transmission once.
//! [`diversity`] runs all that in step.

mod diversity;
mod gaps;
mod group;
mod matching;
mod merge;
#[cfg(test)]
mod tests;
mod votes;

pub(crate) use diversity::Diversity;

use super::{Burst, Diagnosis, Heard, Pipeline};
use crate::mode::{Decoded, Mode, ModeError, ReceiveOptions};

pub(crate) const MOST_RECEIVERS: usize = 16;

/// How far apart recordings may start, and a minute in which to be sure of it.
const HORIZON_SECONDS: f64 = 660.0;
/// Symbols and frames are kept for this long behind the sums. A recording that has lost up to this
/// much is lined up again.
const RECALL_SECONDS: f64 = 30.0;

/// A result of decoding together.
pub(crate) enum Report {
    Heard(Joint),
    /// A burst that nobody decoded, from a pipeline that watches for them.
    Undecoded {
        receiver: usize,
        burst: Burst,
    },
    Clipped {
        receiver: usize,
    },
    /// At the end: this recording gave nothing, alone or with others.
    Nothing {
        receiver: usize,
        diagnosis: Diagnosis,
    },
    /// At the end: no signal was found that these recordings share with the largest group.
    Unrelated {
        receivers: Vec<usize>,
    },
}

/// A transmission, or one receiver's piece of text.
#[derive(Clone)]
pub(crate) struct Joint {
    /// Its time is in the recording of the first part.
    pub(crate) heard: Heard,
    /// By rising number, and never empty.
    pub(crate) parts: Vec<Part>,
}

/// A receiver that contributed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Part {
    pub(crate) receiver: usize,
    /// Seconds from the start of its own recording.
    pub(crate) time: f64,
    /// Whether it decoded the frame by itself.
    pub(crate) alone: bool,
    /// What its own demodulator measured, if that saw the signal.
    pub(crate) snr_db: Option<f32>,
}

impl Part {
    /// Whether it took several receivers to decode what these contributed to.
    pub(crate) fn are_gain(parts: &[Self]) -> bool {
        !parts.is_empty() && parts.iter().all(|part| !part.alone)
    }
}

/// How a recording's time `t` lies in another: at `offset_seconds + t / (1 + drift_ppm / 1e6)`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Alignment {
    /// The first recording of its group.
    pub(crate) reference: usize,
    pub(crate) offset_seconds: f64,
    pub(crate) drift_ppm: f64,
}

/// Something that [`Together`] heard.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Reception {
    /// The mode that it was sent in.
    pub mode: Mode,
    /// Its time is counted in the recording of the first of the `receivers`.
    pub decoded: Decoded,
    /// The recordings that contributed, by rising number from 0.
    pub receivers: Vec<usize>,
}

/// Decodes what several receivers recorded at the same time, also where none can alone.
///
/// The recordings may start up to ten minutes apart, and differ in rate, level, polarity and tuning.
/// They are lined up from their signals. In the packet modes those are then added, each by its own
/// noise. Each transmission is given once, and whatever a recording gives alone is given too.
///
/// Feed the recording that is [`wanted`](Self::wanted), and memory does not grow with their length.
/// The results do not depend on how the samples are cut into pieces.
///
/// ```
/// use reknit::{Channel, ChannelOptions, Decoded, Mode, ReceiveOptions};
/// use reknit::{Together, TransmitOptions, Transmitter};
///
/// let (mode, rate): (Mode, u32) = ("afsk1200".parse()?, 12_000);
/// let frame: &[u8] = b"\x86\xa2@@@@\xe0\x9c`\x86\x82\x98\x98a\x03\xf0too weak for any one of the three";
/// let mut transmitter = Transmitter::new(mode, &TransmitOptions::new(rate))?;
/// let sent: Vec<f32> = transmitter.transmit(&[frame])?.collect();
///
/// // Each receiver starts a second before the last, and has its own noise.
/// let mut recordings = Vec::new();
/// for receiver in 0..3 {
///     let mut noisy = ChannelOptions::new(rate);
///     (noisy.signal_power, noisy.snr_db, noisy.seed) = (0.125, -1.0, receiver as u64);
///     let mut channel = Channel::new(&noisy)?;
///     let silence = vec![0.0; receiver * rate as usize];
///     recordings.push([channel.push(&silence), channel.push(&sent), channel.finish()].concat());
/// }
///
/// let mut together = Together::new(Some(mode), &vec![ReceiveOptions::new(rate); 3])?;
/// let mut pieces: Vec<_> = recordings.iter().map(|samples| samples.chunks(4096)).collect();
/// let mut heard = Vec::new();
/// while let Some(receiver) = together.wanted() {
///     heard.extend(match pieces[receiver].next() {
///         Some(samples) => together.push(receiver, samples),
///         None => together.end(receiver),
///     });
/// }
/// let [only] = &heard[..] else { panic!("{heard:?}") };
/// assert!(matches!(&only.decoded, Decoded::Frame(got) if got.bytes == frame));
/// assert_eq!(only.receivers, [0, 1, 2]);
/// assert!((together.start(2).unwrap() + 2.0).abs() < 0.01);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Together(Diversity);

impl Together {
    /// Listens for `mode`, or else as [`Search`](crate::Search) does, in one recording for each of
    /// the `options`. The sums are repaired as the first options say.
    ///
    /// Fails unless there are 1 to 16 recordings whose options suit the mode.
    pub fn new(mode: Option<Mode>, options: &[ReceiveOptions]) -> Result<Self, ModeError> {
        let count = options.len();
        if !(1..=MOST_RECEIVERS).contains(&count) {
            let why =
                format!("1 to {MOST_RECEIVERS} recordings can be decoded together, not {count}");
            return Err(ModeError::Unsuitable(why));
        }
        let pipelines = options.iter().map(|options| Pipeline::for_library(mode, options));
        Ok(Self(Diversity::new(pipelines.collect::<Result<_, _>>()?)))
    }

    /// The recording to go on with, or `None` once all have ended and everything has been given.
    pub fn wanted(&self) -> Option<usize> {
        self.0.wanted()
    }

    /// Takes a recording's next samples, with full scale at 1, and returns what they complete. While
    /// a recording is not lined up with the others, that is up to eleven minutes behind.
    ///
    /// # Panics
    ///
    /// If there is no such recording.
    pub fn push(&mut self, receiver: usize, samples: &[f32]) -> Vec<Reception> {
        receptions(self.0.push(receiver, samples))
    }

    /// Ends a recording, and returns what that completes. Later samples of it are ignored.
    ///
    /// # Panics
    ///
    /// If there is no such recording.
    pub fn end(&mut self, receiver: usize) -> Vec<Reception> {
        receptions(self.0.end(receiver))
    }

    /// The seconds by which a recording starts after the first one. `None` until the two are lined
    /// up, which takes a signal that both have seen.
    pub fn start(&self, receiver: usize) -> Option<f64> {
        let alignment = self.0.alignments().into_iter().nth(receiver)?;
        (alignment.reference == 0).then_some(alignment.offset_seconds)
    }
}

fn receptions(reports: Vec<Report>) -> Vec<Reception> {
    let reception = |report| {
        let Report::Heard(Joint { heard, parts }) = report else { return None };
        let receivers = parts.iter().map(|part| part.receiver).collect();
        Some(Reception { mode: heard.mode, decoded: heard.decoded, receivers })
    };
    reports.into_iter().filter_map(reception).collect()
}
