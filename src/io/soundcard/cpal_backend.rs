//! Sound cards through cpal, on systems other than Linux.

use super::list::describe;
use super::{Choice, Device, Frame, Health, Source};
use crate::io::lock;
use anyhow::{Context, Result, bail};
use cpal::traits::{DeviceTrait, HostTrait, StreamTrait};
use cpal::{
    BufferSize, Data, ErrorKind, FromSample, I24, InputCallbackInfo, OutputCallbackInfo,
    SampleFormat, SizedSample, StreamConfig, SupportedBufferSize, SupportedStreamConfigRange,
};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const OPEN_TIMEOUT: Duration = Duration::from_secs(5);

type Read = fn(&Data, &mut Vec<f32>);
type Write = fn(&[f32], &mut Data);

/// The formats in order of preference, with their conversions.
const FORMATS: [(SampleFormat, Read, Write); 6] = [
    (SampleFormat::I16, read::<i16>, write::<i16>),
    (SampleFormat::F32, read::<f32>, write::<f32>),
    (SampleFormat::I32, read::<i32>, write::<i32>),
    (SampleFormat::I24, read::<I24>, write::<I24>),
    (SampleFormat::U16, read::<u16>, write::<u16>),
    (SampleFormat::U8, read::<u8>, write::<u8>),
];

fn read<T: SizedSample>(data: &Data, out: &mut Vec<f32>)
where
    f32: FromSample<T>,
{
    out.extend(
        data.as_slice::<T>().unwrap_or_default().iter().map(|sample| sample.to_sample::<f32>()),
    );
}

fn write<T: SizedSample + FromSample<f32>>(samples: &[f32], data: &mut Data) {
    for (to, from) in data.as_slice_mut::<T>().unwrap_or_default().iter_mut().zip(samples) {
        *to = T::from_sample(from.clamp(-1.0, 0.9999));
    }
}

/// A running stream. Dropping it closes the device.
pub(crate) struct Stream {
    _stream: cpal::Stream,
    pub(super) rate: u32,
    pub(super) channels: usize,
    pub(super) health: Health,
}

impl Stream {
    /// These streams never rest.
    pub(crate) fn wake(&self) {}
}

fn find(name: &str, output: bool) -> Result<cpal::Device> {
    let (host, direction) = (cpal::default_host(), if output { "output" } else { "input" });
    if name.eq_ignore_ascii_case("default") {
        let device =
            if output { host.default_output_device() } else { host.default_input_device() };
        return device.with_context(|| format!("there is no default audio {direction}"));
    }
    let (listed, mut devices): (Vec<_>, Vec<_>) =
        host.devices()?.map(|device| (describe(&device), device)).unzip();
    match position(&listed, name, output) {
        Some(index) => Ok(devices.swap_remove(index)),
        None => bail!("there is no audio {direction} called {name:?}: `reknit devices` lists them"),
    }
}

/// These systems list a card's input and output apart, so an input's name also finds its output.
fn position(listed: &[Device], name: &str, output: bool) -> Option<usize> {
    let named = |output| {
        let suits = |device: &Device| if output { device.output } else { device.input };
        let described =
            |device: &Device| device.description.to_lowercase().contains(&name.to_lowercase());
        let as_listed = listed.iter().position(|device| suits(device) && device.id == name);
        as_listed.or_else(|| listed.iter().position(|device| suits(device) && described(device)))
    };
    named(output).or_else(|| output_beside(listed, &listed[named(false)?]))
}

/// The only output of an input's card. To guess among several could key another radio.
fn output_beside(listed: &[Device], input: &Device) -> Option<usize> {
    // Windows has "Microphone (2- USB Audio CODEC)", and macOS one description for both ways.
    fn card(device: &Device) -> &str {
        device.description.split_once(" (").map_or(&device.description, |(_, card)| card)
    }
    let is_beside = |device: &Device| device.output && card(device) == card(input);
    let first = listed.iter().position(is_beside)?;
    (!card(input).is_empty() && !listed[first + 1..].iter().any(is_beside)).then_some(first)
}

/// Whether the device has an output at all.
pub(crate) fn can_play(name: &str) -> bool {
    find(name, true).is_ok_and(|device| {
        let error = device.supported_output_configs().err();
        error.is_none_or(|error| error.kind() == ErrorKind::DeviceBusy)
    })
}

struct Plan {
    config: StreamConfig,
    format: (SampleFormat, Read, Write),
}

/// The nearest rate, then the best format, then stereo if it is offered, so that sides mean something.
fn plan(
    offered: impl Iterator<Item = SupportedStreamConfigRange>,
    choice: &Choice,
) -> Result<Plan> {
    let usable = |range: SupportedStreamConfigRange| {
        let format = FORMATS.iter().position(|format| format.0 == range.sample_format())?;
        let rate = choice.rate.min(range.max_sample_rate()).max(range.min_sample_rate());
        let enough = range.channels() > u16::from(choice.side.needs_stereo());
        enough.then(|| {
            ((rate.abs_diff(choice.rate), format, range.channels().abs_diff(2)), rate, range)
        })
    };
    let Some(((_, format, _), sample_rate, range)) =
        offered.filter_map(usable).min_by_key(|plan| plan.0)
    else {
        bail!(
            "it has no usable format{}",
            if choice.side.needs_stereo() { " with a right channel" } else { "" }
        );
    };
    let buffer_size = match *range.buffer_size() {
        SupportedBufferSize::Range { min, max } => {
            BufferSize::Fixed(((choice.period * sample_rate).as_secs() as u32).min(max).max(min))
        }
        SupportedBufferSize::Unknown => BufferSize::Default,
    };
    Ok(Plan {
        config: StreamConfig { channels: range.channels(), sample_rate, buffer_size },
        format: FORMATS[format],
    })
}

type OnError = Box<dyn FnMut(cpal::Error) + Send>;

/// Builds and starts a stream, with the device's own buffer size if it refuses ours.
fn start(
    config: StreamConfig,
    on_xrun: impl Fn(&Health) + Clone + Send + 'static,
    build: impl Fn(StreamConfig, Health, OnError) -> Result<cpal::Stream, cpal::Error>,
) -> Result<Stream> {
    let attempt = |config| {
        let health = Health::default();
        let (watched, on_xrun) = (health.clone(), on_xrun.clone());
        // cpal carries on after most errors. If the audio does not, the watchdog sees that.
        let on_error = Box::new(move |error: cpal::Error| match error.kind() {
            ErrorKind::Xrun => on_xrun(&watched),
            ErrorKind::DeviceNotAvailable | ErrorKind::StreamInvalidated => {
                watched.fail(error.to_string())
            }
            _ => tracing::debug!("audio: {error}"),
        });
        build(config, health.clone(), on_error).map(|stream| (stream, health))
    };
    let fallback = StreamConfig { buffer_size: BufferSize::Default, ..config };
    let (stream, health) = attempt(config).or_else(|_| attempt(fallback))?;
    stream.play()?;
    Ok(Stream {
        _stream: stream,
        rate: config.sample_rate,
        channels: config.channels.into(),
        health,
    })
}

/// Calls `take` with each block that is captured. It must not block, and says whether it had room.
pub(crate) fn open_input(
    choice: &Choice,
    take: impl FnMut(&[Frame]) -> bool + Send + 'static,
) -> Result<Stream> {
    let (device, take) = (find(&choice.name, false)?, Arc::new(Mutex::new(take)));
    let open = || {
        let Plan { config, format: (format, read, _) } =
            plan(device.supported_input_configs()?, choice)?;
        start(config, Health::note_overrun, |config, health, on_error| {
            let (take, mut all, mut frames) = (take.clone(), Vec::new(), Vec::new());
            let on_data = move |data: &Data, _: &InputCallbackInfo| {
                health.note_progress();
                all.clear();
                read(data, &mut all);
                frames.clear();
                let stereo = |all: &[f32]| [all[0], *all.get(1).unwrap_or(&all[0])];
                frames.extend(all.chunks_exact(config.channels.into()).map(stereo));
                if !lock(&take)(&frames) {
                    health.note_overrun();
                }
            };
            device.build_input_stream_raw(config, format, on_data, on_error, Some(OPEN_TIMEOUT))
        })
    };
    open().with_context(|| format!("cannot open the audio input {:?}", choice.name))
}

/// cpal chooses how much audio the device holds.
pub(crate) fn open_output(
    choice: &Choice,
    _depth: Duration,
    source: impl Source<Frame>,
) -> Result<Stream> {
    let (device, side) = (find(&choice.name, true)?, choice.side);
    let open = || {
        let Plan { config, format: (format, _, write) } =
            plan(device.supported_output_configs()?, choice)?;
        // Beside the source is the stretch of the latest block.
        let (source, channels) =
            (Arc::new(Mutex::new((source, None))), usize::from(config.channels));
        let starved = source.clone();
        start(
            config,
            move |_: &Health| {
                if let (source, Some(stretch)) = &mut *lock(&starved) {
                    source.underrun(*stretch);
                }
            },
            |config, health, on_error| {
                let (source, mut all, mut frames) = (source.clone(), Vec::new(), Vec::new());
                let on_data = move |data: &mut Data, info: &OutputCallbackInfo| {
                    health.note_progress();
                    frames.clear();
                    frames.resize(data.len() / channels, [0.0; 2]);
                    let ((source, latest), time) = (&mut *lock(&source), info.timestamp());
                    let delay = time.playback.saturating_duration_since(time.callback);
                    *latest = source.stretch();
                    if let Some(stretch) = *latest {
                        source.delivered(stretch);
                        if source.fill(stretch, &mut frames, delay) < frames.len() {
                            source.underrun(stretch);
                        }
                    }
                    all.clear();
                    all.extend(side.spread(&frames, channels));
                    write(&all, data);
                };
                device.build_output_stream_raw(
                    config,
                    format,
                    on_data,
                    on_error,
                    Some(OPEN_TIMEOUT),
                )
            },
        )
    };
    open().with_context(|| format!("cannot open the audio output {:?}", choice.name))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::soundcard::Side;

    #[test]
    fn an_inputs_name_finds_its_cards_output_unless_there_are_several() {
        let listed = [
            ("Speakers (Realtek(R) Audio)", true),
            ("Headphones (Realtek(R) Audio)", true),
            ("Speakers (USB Audio CODEC)", true),
            ("Speakers (2- USB Audio CODEC)", true),
            ("Microphone (Realtek(R) Audio)", false),
            ("Microphone (USB Audio CODEC)", false),
            ("Line (2- USB Audio CODEC)", false),
            ("Microphone (Webcam)", false),
            ("USB PnP Sound Device", false),
            ("USB PnP Sound Device", true),
        ];
        let device = |(index, (description, output)): (usize, (&str, bool))| Device {
            id: format!("{{{index}}}"),
            description: description.into(),
            input: !output,
            output,
        };
        let listed: Vec<_> = listed.into_iter().enumerate().map(device).collect();
        let names = ["{4}", "{5}", "{6}", "line", "{7}", "{8}", "{1}", "nothing"];
        let outputs = [None, Some(2), Some(3), Some(3), None, Some(9), Some(1), None];
        assert_eq!(names.map(|name| position(&listed, name, true)), outputs);
        assert_eq!(["{5}", "{2}"].map(|name| position(&listed, name, false)), [Some(5), None]);
    }

    #[test]
    fn a_device_runs_at_its_nearest_rate_and_needs_the_chosen_side() {
        let offer = |channels, rate, format| {
            SupportedStreamConfigRange::new(
                channels,
                rate,
                rate,
                SupportedBufferSize::Unknown,
                format,
            )
        };
        let offered = [offer(1, 8000, SampleFormat::I16), offer(1, 44_100, SampleFormat::U8)];
        let choice =
            |side| Choice { name: String::new(), side, rate: 48_000, period: Duration::ZERO };
        let chosen = plan(offered.into_iter(), &choice(Side::Left)).unwrap();
        assert_eq!((chosen.config.sample_rate, chosen.format.0), (44_100, SampleFormat::U8));
        assert!(
            plan(offered.into_iter(), &choice(Side::Right))
                .err()
                .unwrap()
                .to_string()
                .contains("right channel")
        );
    }
}
