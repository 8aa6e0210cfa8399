//! `--together`: reads several receivers' recordings side by side, and decodes them as one.

use super::args::Args;
use super::clock::Clock;
use super::path::name;
use super::print::{Printer, frames};
use super::report::{Row, View};
use super::source::{self, Origin, Source};
use super::{explain, file};
use crate::cli::output::{self, wrong_call};
use crate::io::audio_file::Hints;
use crate::search::{Alignment, Diversity, Joint, MOST_RECEIVERS, Part, Pipeline, Report, Spec};
use anyhow::{Error, Result, bail};
use std::ops::Range;
use std::sync::atomic::Ordering;

/// A clock that slips by less from a receiver's first frame to its last is not mentioned: that may
/// be the error of the measurement.
const NOTICEABLE_SLIP_SECONDS: f64 = 0.001;

/// One receiver, and what it has given.
struct Receiver {
    origin: Origin,
    /// The index of its recording.
    source: usize,
    spec: Spec,
    /// Present if a report was asked for.
    view: Option<View>,
    /// The frames that it had a part in, and those that it decoded by itself.
    frames: u64,
    alone: u64,
    /// From the first of them to the last, in its own seconds.
    heard: Option<Range<f64>>,
}

struct Together<'a> {
    printer: Printer<'a>,
    diversity: Diversity,
    receivers: Vec<Receiver>,
    /// Frames that no receiver decoded by itself.
    gained: u64,
}

pub(super) fn run(args: &Args, hints: Hints) -> Result<()> {
    let hints = Hints { mono_is_audio: true, ..hints };
    let mut failures = 0;
    let mut fail = |error: Error| {
        output::report(&error);
        failures += 1;
    };
    let mut sources = Vec::<Source>::new();
    for path in &args.files {
        match Source::open(path, args, &hints) {
            Ok(source) => match sources.iter_mut().find(|first| source.is_copy_of(first, &hints)) {
                Some(first) => (first.recording.remarks)
                    .push(format!("{} holds the same samples, and is left out", name(path))),
                None => sources.push(source),
            },
            Err(error) if args.files.len() == 1 => return Err(error.context(name(path))),
            Err(error) => fail(error.context(name(path))),
        }
    }
    if let ([path], [Source { receivers, .. }]) = (&args.files[..], &sources[..])
        && receivers.len() == 1
    {
        return Err(wrong_call(format!(
            "--together needs two recordings or more, or a stereo one whose sides differ, and {} holds one receiver",
            name(path)
        )));
    }
    fit_in(&mut sources);
    let has_iq = sources.iter().any(|source| source.recording.spec.iq);
    let mut pipelines = Vec::new();
    sources.retain(|source| {
        let built = pipelines_of(source, args, has_iq).map(|built| pipelines.extend(built));
        built.map_err(|error| fail(error.context(name(&source.path)))).is_ok()
    });
    if !sources.is_empty() {
        let mut together = Together::new(args, &sources, pipelines)?;
        failures += together.decode(&mut sources, &hints)?;
        together.finish()?;
    }
    if failures > 0 {
        bail!("{failures} of {} files could not be decoded", args.files.len());
    }
    Ok(())
}

/// Takes the last stereo recordings as one receiver each, if there would be too many otherwise.
fn fit_in(sources: &mut [Source]) {
    let count: usize = sources.iter().map(|source| source.receivers.len()).sum();
    let stereo = sources.iter_mut().rev().filter(|source| source.receivers.len() == 2);
    for source in stereo.take(count.saturating_sub(MOST_RECEIVERS)) {
        source.join_sides();
        let remark =
            format!("its sides count as one receiver, since {MOST_RECEIVERS} is the limit");
        source.recording.remarks.push(remark);
    }
}

/// Among I/Q recordings, `--freq` is a place in their band, and says nothing of audio.
fn pipelines_of(source: &Source, args: &Args, has_iq: bool) -> Result<Vec<Pipeline>> {
    let spec = source.recording.spec;
    let centre_hz = args.freq.filter(|_| spec.iq || !has_iq);
    let widths = source.receivers.iter().map(|channels| channels.len());
    widths.map(|channels| file::pipeline(Spec { channels, ..spec }, centre_hz, args)).collect()
}

impl<'a> Together<'a> {
    fn new(args: &'a Args, sources: &[Source], pipelines: Vec<Pipeline>) -> Result<Self> {
        let origins = source::origins(sources);
        let indices =
            (0..sources.len()).flat_map(|at| sources[at].receivers.iter().map(move |_| at));
        let receiver = |(origin, source): (&Origin, usize)| {
            let spec = Spec { channels: origin.channels.len(), ..sources[source].recording.spec };
            let view = args.report.as_ref().map(|_| View::new(spec, spec.channels, origins.len()));
            Receiver {
                origin: origin.clone(),
                source,
                spec,
                view,
                frames: 0,
                alone: 0,
                heard: None,
            }
        };
        let receivers = origins.iter().zip(indices).map(receiver).collect();
        let mut printer = Printer::new(args)?;
        printer.begin_together(origins);
        Ok(Self { printer, diversity: Diversity::new(pipelines), receivers, gained: 0 })
    }

    /// Reads every recording to its end, and says how many ended in an error.
    fn decode(&mut self, sources: &mut [Source], hints: &Hints) -> Result<usize> {
        let (mut samples, mut failures) = (Vec::new(), 0);
        while let Some(wanted) = self.diversity.wanted() {
            let at = self.receivers[wanted].source;
            let source = &mut sources[at];
            let more = source.read(&mut samples);
            let first = self.receivers.partition_point(|receiver| receiver.source < at);
            let file = self.receivers[first].origin.name.trim_end_matches(":left").to_owned();
            for remark in source.recording.remarks.drain(..) {
                self.printer.remark_on(&file, &remark);
            }
            // Both sides of a recording go on together, so that neither has to be kept.
            for (index, channels) in (first..).zip(&source.receivers) {
                let own = file::pick(&samples, source.recording.spec.channels, channels);
                if let Some(view) = &mut self.receivers[index].view {
                    view.push(&own);
                }
                let mut reports = self.diversity.push(index, &own);
                if !matches!(more, Ok(true)) {
                    reports.extend(self.diversity.end(index));
                }
                reports.into_iter().try_for_each(|report| self.take(report))?;
            }
            if let Err(error) = more {
                self.printer.aside(|| output::report(&error.context(name(&source.path))));
                failures += 1;
            }
            self.printer.progress(hints.bytes_read.load(Ordering::Relaxed));
        }
        Ok(failures)
    }

    fn take(&mut self, report: Report) -> Result<()> {
        let name = |index: usize| self.receivers[index].origin.name.as_str();
        match report {
            Report::Heard(joint) => self.heard(joint)?,
            Report::Undecoded { receiver, burst } => {
                if let Some(view) = &mut self.receivers[receiver].view {
                    view.note_failure(burst.time..burst.time + burst.duration);
                }
            }
            Report::Clipped { receiver } => self.printer.remark_on(name(receiver), file::CLIPPED),
            Report::Nothing { receiver, diagnosis } => {
                let why = explain::nothing_found(&diagnosis, self.receivers[receiver].spec.rate);
                self.printer.remark_on(name(receiver), &why);
            }
            Report::Unrelated { receivers } if self.receivers.len() > 1 => {
                let names = Vec::from_iter(receivers.iter().map(|&index| name(index))).join(", ");
                let how = if receivers.len() == 1 { "alone" } else { "apart from them" };
                let remark = format!(
                    "unrelated to the other recordings, or too weak to line up with them, so decoded {how}"
                );
                self.printer.remark_on(&names, &remark);
            }
            Report::Unrelated { .. } => {}
        }
        Ok(())
    }

    fn heard(&mut self, joint: Joint) -> Result<()> {
        if matches!(joint.heard.decoded, crate::Decoded::Frame(_)) {
            for part in &joint.parts {
                let receiver = &mut self.receivers[part.receiver];
                receiver.frames += 1;
                receiver.heard.get_or_insert(part.time..part.time).end = part.time;
                receiver.alone += u64::from(part.alone);
            }
            self.gained += u64::from(Part::are_gain(&joint.parts));
        }
        let first = &joint.parts[0];
        let clock = Clock::all(&self.diversity.alignments())[first.receiver];
        let shift_s = clock.common(first.time) - first.time;
        self.printer.joint(joint, shift_s)
    }

    fn finish(mut self) -> Result<()> {
        let alignments = self.diversity.alignments();
        let mut summaries = Vec::new();
        for (index, (receiver, alignment)) in self.receivers.iter().zip(&alignments).enumerate() {
            let reference = &self.receivers[alignment.reference];
            let group = alignments.iter().filter(|other| other.reference == alignment.reference);
            let offset = match group.count() {
                1 if alignments.len() > 1 => Some("not lined up".into()),
                _ => (alignment.reference != index).then(|| receiver.offset(alignment, reference)),
            };
            let counts = match receiver.frames {
                0 => "no frames".into(),
                count => format!("{}, {} of them alone", frames(count), receiver.alone),
            };
            summaries.push(Vec::from_iter([counts].into_iter().chain(offset)).join("; "));
        }
        let rows = self.receivers.iter_mut().zip(Clock::all(&alignments)).zip(&summaries);
        let row = |((receiver, clock), summary): ((&mut Receiver, Clock), &String)| {
            let name = receiver.origin.name.clone();
            Some(Row::new(receiver.view.take()?, name, summary.clone(), clock))
        };
        self.printer.write_report(rows.filter_map(row).collect())?;
        for (receiver, summary) in self.receivers.iter().zip(summaries) {
            self.printer.remark_on(&receiver.origin.name, &summary);
        }
        self.printer.end_together(self.gained);
        Ok(())
    }
}

impl Receiver {
    fn offset(&self, alignment: &Alignment, reference: &Self) -> String {
        // The sides of one file share a clock, so only their delays can have changed.
        let (has_own_clock, reference) = (self.source != reference.source, &reference.origin.name);
        let &Alignment { offset_seconds, drift_ppm, .. } = alignment;
        let when = if offset_seconds < -0.0005 { "before" } else { "after" };
        let mut text = format!("starts {:.3} s {when} {reference}", offset_seconds.abs());
        let seconds = self.heard.as_ref().map_or(0.0, |heard| heard.end - heard.start);
        let slip_s = drift_ppm.abs() / 1e6 * seconds;
        if has_own_clock && drift_ppm.abs() >= 1.0 && slip_s >= NOTICEABLE_SLIP_SECONDS {
            let pace = if drift_ppm > 0.0 { "faster" } else { "slower" };
            text += &format!(", and its clock is {:.0} ppm {pace}", drift_ppm.abs());
        }
        text
    }
}
