//! What the page may choose from. The name of a sound card or of PTT can also name a file, a command
//! or a host, so the page gets no name through that the station has not listed itself.

use crate::io::ptt::ptt_choices;
use crate::io::soundcard;
use serde::Serialize;

const MODES: [(&str, &str); 9] = [
    ("afsk1200", "APRS and packet on an FM radio"),
    ("g3ruh9600", "fast packet on an FM radio's 9600 baud socket"),
    ("hf2300", "files and mail on HF, 2300 Hz wide"),
    ("hf500", "files and mail on HF, 500 Hz wide"),
    ("afsk300", "packet on HF"),
    ("psk31", "very narrow and slow, on HF"),
    ("psk63", "twice as fast and wide"),
    ("psk125", "four times as fast and wide"),
    ("datac", "codec2's HF modems, which need libcodec2"),
];
const SIDES: [(&str, &str); 3] = [("left", "Left, or mono"), ("right", "Right"), ("both", "Both")];
/// ALSA lists these plugins as devices, though they only convert for another one.
const CONVERTERS: [&str; 6] = ["lavrate", "samplerate", "speexrate", "speex", "upmix", "vdownmix"];

#[derive(Serialize)]
pub(in crate::station) struct Choice {
    pub(super) value: String,
    pub(super) label: String,
}

/// The choices for a key, at this moment. Listing devices may take a second.
pub(in crate::station) fn choices(key: &str) -> Vec<Choice> {
    let pairs = match key {
        "mode" => MODES.map(|(name, about)| (name.into(), format!("{name}: {about}"))).into(),
        "input_channel" => SIDES.map(|(name, label)| (name.into(), label.into())).into(),
        "audio" => cards(),
        "ptt" => ptt_choices(),
        _ => Vec::new(),
    };
    pairs.into_iter().map(|(value, label)| Choice { value, label }).collect()
}

/// Real cards come first, and of those the names that convert to any format.
fn cards() -> Vec<(String, String)> {
    let mut cards = soundcard::devices().unwrap_or_default();
    cards.retain(|card| card.input && !card.id.is_empty() && !CONVERTERS.contains(&&*card.id));
    cards.sort_by_key(|card| (!card.id.starts_with("plughw:CARD="), !card.id.contains("CARD=")));
    // Other systems list a card's output apart from its input, and do not list their default.
    let is_alsa = cfg!(target_os = "linux");
    if !is_alsa && !cards.is_empty() {
        let (id, description) = ("default".into(), "The system's input and output".into());
        cards.push(soundcard::Device { id, description, input: true, output: false });
    }
    let pair = |card: soundcard::Device| {
        let plays = card.output || (!is_alsa && soundcard::can_play(&card.id));
        let way = if plays { "" } else { ", receiving only" };
        let label = format!("{} ({}{way})", card.description, card.id);
        (card.id, label)
    };
    cards.into_iter().map(pair).collect()
}
