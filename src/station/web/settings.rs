//! The routes of the settings page: the file's keys, the drive level, the test tone and the rig.

use super::api::{Api, Call, Refusal, Reply};
use crate::io::lock;
use crate::io::ptt::rig_frequency;
use crate::station::Request;
use crate::station::config::edit::Changes;
use crate::station::settings::{Conflict, KEYS, Settings, choices};
use crate::station::tone::TestTone;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::time::Duration;

/// Enough to set a level by, and little for others to bear.
const LONGEST_TONE_S: u64 = 15;
/// From the 2200 m band to the highest that Hamlib's radios reach through a transverter.
const DIAL_HZ: std::ops::RangeInclusive<u64> = 100_000..=250_000_000_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    values: Changes,
    revision: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Level {
    volume: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Tone {
    seconds: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Dial {
    hz: u64,
}

pub(super) fn is_route(route: &str) -> bool {
    matches!(route, "settings" | "settings/choices" | "drive" | "tone" | "rig")
}

pub(super) fn not_started() -> Refusal {
    Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the station is not set up yet: open its page")
}

/// May block. `api` is `None` in the first run.
pub(super) fn answer(
    settings: &Settings,
    api: Option<&Api>,
    call: &Call,
) -> Result<Reply, Refusal> {
    let is_transmitting = || {
        api.is_some_and(|api| lock(&api.feed.latest).status.ports.iter().any(|it| it.transmitting))
    };
    let value = match (call.is_post, &*call.route) {
        (false, "settings") => json!(settings.view()?),
        (false, "settings/choices") => json!(BTreeMap::from(KEYS.map(|key| (key, choices(key))))),
        (true, "settings") => {
            let Change { values, revision } = call.parse()?;
            let restarts = settings.change(&values, revision.as_deref(), is_transmitting());
            json!({ "restarting": restarts.map_err(refusal)? })
        }
        (true, "drive") => {
            api.ok_or_else(not_started)?;
            settings.set_volume(call.parse::<Level>()?.volume).map_err(Refusal::invalid)?;
            json!({})
        }
        (true, "tone") => tone(settings, api.ok_or_else(not_started)?, call.parse()?)?,
        (false, "rig") => rig(settings, None)?,
        (true, "rig") if is_transmitting() => return Err(Refusal::conflict(TRANSMITTING)),
        (true, "rig") => rig(settings, Some(call.parse::<Dial>()?.hz))?,
        _ => return Err(Refusal::not_found()),
    };
    Ok(Reply::Json(value.to_string()))
}

const TRANSMITTING: &str = "the station is transmitting: wait until it has finished";

fn refusal(error: anyhow::Error) -> Refusal {
    if error.is::<Conflict>() { Refusal::conflict(error) } else { Refusal::invalid(error) }
}

fn tone(settings: &Settings, api: &Api, tone: Tone) -> Result<Value, Refusal> {
    if !(1..=LONGEST_TONE_S).contains(&tone.seconds) {
        return Err(Refusal::invalid(format!("`seconds` is from 1 to {LONGEST_TONE_S}")));
    }
    lock(&api.feed.latest).status.check_transmits(0).map_err(Refusal::conflict)?;
    if settings.options.tnc.is_some() {
        return Err(Refusal::conflict("a TNC has its own modem, and cannot send the tone"));
    }
    if lock(&api.feed.latest).status.transmitting {
        return Err(Refusal::conflict(TRANSMITTING));
    }
    let call = settings.options.call.clone().ok_or_else(not_started)?;
    let request = Request::Tone(TestTone { call, length: Duration::from_secs(tone.seconds) });
    if !api.remote.request(0, request) {
        return Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the station has stopped"));
    }
    Ok(json!({}))
}

fn rig(settings: &Settings, set_hz: Option<u64>) -> Result<Value, Refusal> {
    let address = settings.rigctld().ok_or_else(|| Refusal::conflict("ptt is not rigctld"))?;
    if set_hz.is_some_and(|hz| !DIAL_HZ.contains(&hz)) {
        return Err(Refusal::invalid("the frequency is from 100 kHz to 250 GHz"));
    }
    let hz = rig_frequency(address, set_hz);
    Ok(json!({ "hz": hz.map_err(|error| Refusal::new(StatusCode::BAD_GATEWAY, error))? }))
}
