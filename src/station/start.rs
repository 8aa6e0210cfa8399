//! One run of `reknit station`: the first run's page or the station, and then any restart.

use super::config::edit::Changes;
use super::config::{Listen, Options, Source};
use super::settings::restart::{Handover, restart};
use super::settings::{Settings, random_text};
use super::{SetupPage, launch, web};
use crate::frame::callsign::Callsign;
use crate::io::line::safety;
use crate::mode::{Mode, datac};
use anyhow::{Context, Result};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

/// How soon the first run sees that it is over.
const POLL: Duration = Duration::from_millis(50);

/// Runs a station until its input ends or a signal stops it. While it lacks a call sign or a mode,
/// its page asks for them, at `setup` if that is given. `admit` may refuse the options of a run that
/// is not a restart.
pub(crate) fn run(
    source: &Source,
    setup: Option<SocketAddr>,
    admit: impl FnOnce() -> Result<()>,
) -> Result<()> {
    // Later, an upgrade may have replaced the file that the system knows this process by.
    let program = std::env::current_exe();
    let arrived = Handover::take(&source.folder)?;
    let arrived = arrived.map_or_else(|| admit().map(|()| Handover::default()), Ok)?;
    safety::watch()?;
    let (is_trial, mut opened) = (arrived.trial.is_some(), false);
    let failure = match serve(source, arrived, setup, &mut opened) {
        Ok(false) => return Ok(()),
        Ok(true) => None,
        Err(error) if is_trial && !opened => {
            Some(format!("nothing was changed, since the station did not start: {error:#}"))
        }
        Err(error) => return Err(error),
    };
    failure.iter().for_each(|failure| tracing::warn!("{failure}"));
    if safety::shutdown_requested() {
        return Ok(());
    }
    match restart(&program.context("cannot find this program")?, failure.as_deref())? {}
}

/// Gives whether the page has asked for a restart.
fn serve(
    source: &Source,
    mut arrived: Handover,
    setup: Option<SocketAddr>,
    opened: &mut bool,
) -> Result<bool> {
    let settings = Arc::new(Settings::new(source.clone(), arrived.clone(), check)?);
    let Ok((call, mode)) = identity(&settings.options) else {
        let (listener, page) = open_page(&settings.options, setup, &mut arrived.page)?;
        let _posted = page.post(&source.folder);
        return first_run(Settings::new(source.clone(), arrived, check)?, listener);
    };
    if let Some(path) = &settings.options.codec2 {
        datac::set_library_path(path.clone());
    }
    let ended = launch::run(call, mode, &settings, &source.folder);
    *opened = settings.has_opened();
    ended.map(|()| settings.is_restart_due())
}

fn identity(options: &Options) -> Result<(Callsign, Mode)> {
    Ok((options.call.clone().context("give a call sign")?, options.mode.context("give a mode")?))
}

fn check(options: &Options) -> Result<()> {
    let (call, mode) = identity(options)?;
    launch::check_all(&call, mode, options)
}

/// Adds to `page` the keys that keep the station's page at this address, with a token if it needs one.
fn open_page(
    options: &Options,
    setup: Option<SocketAddr>,
    page: &mut Changes,
) -> Result<(TcpListener, SetupPage)> {
    let usual = SocketAddr::from((Ipv4Addr::LOCALHOST, launch::HTTP_PORT));
    let address = match options.http {
        Some(Listen::At(address)) => address,
        Some(Listen::Off) => anyhow::bail!("http is off, so there is no page to set up from"),
        None => setup.unwrap_or(usual),
    };
    let listener = TcpListener::bind(address).with_context(|| {
        format!("the page for setting up cannot listen on {address}: choose another port with --setup PORT")
    })?;
    let address = listener.local_addr()?;
    if options.http != Some(Listen::At(address))
        && (address != usual || options.no_listeners == Some(true))
    {
        page.insert("http".into(), address.to_string().into());
    }
    let has_token = options.token.as_deref().is_some_and(|token| !token.is_empty());
    if !address.ip().is_loopback() && !has_token {
        page.insert("token".into(), random_text()?.into());
    }
    let url = invite(address, page.get("token").and_then(toml::Value::as_str));
    Ok((listener, SetupPage { url, needs_token: has_token || !address.ip().is_loopback() }))
}

/// Logs the link to the page, and gives it without the token.
fn invite(address: SocketAddr, token: Option<&str>) -> String {
    let port = address.port();
    let host = match address.ip().is_unspecified() {
        true => format!("{}:{port}", host_name()),
        false => address.to_string(),
    };
    // A browser sends the part after # to nobody.
    let secret = token.map(|token| format!("#token={token}")).unwrap_or_default();
    let url = format!("http://{host}/");
    tracing::info!("this station is not set up yet: open {url}{secret}");
    if address.ip().is_loopback() {
        tracing::info!(
            "from another computer, first run `ssh -L {port}:{address} {}` there, or start this one with --setup 0.0.0.0:{port}",
            host_name()
        );
    }
    url
}

fn host_name() -> String {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").ok();
    let name = name.or_else(|| std::env::var("COMPUTERNAME").ok());
    name.map_or("THIS-COMPUTER".into(), |name| name.trim().into())
}

fn first_run(settings: Settings, listener: TcpListener) -> Result<bool> {
    let settings = Arc::new(settings);
    web::check_token(listener.local_addr()?, settings.options.token.as_deref())?;
    web::serve_first_run(listener, settings.clone())?;
    while !safety::shutdown_requested() && !settings.is_restart_due() {
        std::thread::sleep(POLL);
    }
    Ok(settings.is_restart_due())
}
