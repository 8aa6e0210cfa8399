//! One AGWPE client's connected mode: the call signs that it answers, and its links.

use super::agw_wire::Message;
use crate::frame::ax25::{Address, NO_LAYER_3};
use crate::frame::callsign::Callsign;
use crate::io::lock;
use crate::link::session::{Ending, SessionEvent, SessionKey, SessionKind};
use crate::station::PortId;
use crate::station::session::{Listener, Session, Sessions};
use anyhow::{Context, Result, anyhow, ensure};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, Builder};
use std::time::Duration;

/// Between one message of a link and the next. Pat drops a message that follows at once.
const SPACING: Duration = Duration::from_millis(20);
/// A client's links, with those whose last messages it has not read. Each costs a thread.
const MOST_LINKS: usize = 64;

/// Sends a message, and waits if the client is behind. It loses nothing while the client is there.
type Deliver = Arc<dyn Fn(Vec<u8>) + Send + Sync>;

/// The call signs that a client has registered, each as it spelt it.
#[derive(Clone, Default)]
pub(super) struct Registered(Arc<Mutex<BTreeMap<Callsign, String>>>);

impl Registered {
    pub(super) fn spelling(&self, name: &str) -> Option<String> {
        lock(&self.0).get(&call(name).ok()?).cloned()
    }
}

#[derive(Clone)]
struct Link {
    session: Session,
    /// For data that names none of its own.
    pid: u8,
    /// The call signs as the client spells them. It tells its links apart by comparing the text.
    own: String,
    far: String,
    is_up: Arc<AtomicBool>,
}

impl Link {
    fn is_on(&self, port: impl Into<PortId>) -> bool {
        self.session.port() == port.into()
    }

    fn message(&self, kind: u8, pid: u8, data: Vec<u8>) -> Vec<u8> {
        let (port, from, to) = (self.session.port() as u8, self.far.clone(), self.own.clone());
        Message { port, kind, pid, from, to, data }.emit()
    }

    fn greeting(&self, incoming: bool) -> Vec<u8> {
        let word = if incoming { "To" } else { "With" };
        self.message(b'C', 0, format!("*** CONNECTED {word} Station {}\r\0", self.far).into())
    }
}

/// What a client's threads share.
#[derive(Clone)]
struct Relay {
    deliver: Deliver,
    /// `None` once the client has left.
    links: Arc<Mutex<Option<Vec<Link>>>>,
}

/// Dropping it closes the client's links, behind the data that they still hold.
pub(super) struct Links {
    sessions: Sessions,
    relay: Relay,
    listeners: BTreeMap<Callsign, Listener>,
    registered: Registered,
    /// The way to the thread that takes calls, once there is one.
    calls: Option<Sender<Session>>,
}

fn call(text: &str) -> Result<Callsign> {
    let call = text.parse()?;
    Address::try_from(&call).map_err(|why| anyhow!(why))?;
    Ok(call)
}

impl Links {
    pub(super) fn new(sessions: Sessions, registered: Registered, deliver: Deliver) -> Self {
        let relay = Relay { deliver, links: Arc::new(Mutex::new(Some(Vec::new()))) };
        Self { sessions, relay, listeners: BTreeMap::new(), registered, calls: None }
    }

    pub(super) fn register(&mut self, name: &str) -> Result<()> {
        let call = call(name)?;
        if self.listeners.contains_key(&call) {
            return Ok(());
        }
        let calls = match &self.calls {
            Some(calls) => calls,
            None => {
                let (sender, calls) = mpsc::channel::<Session>();
                let (relay, registered) = (self.relay.clone(), self.registered.clone());
                Builder::new().name("AGWPE calls".into()).spawn(move || {
                    for session in calls {
                        let SessionKey { local, remote, .. } = session.key();
                        let (own, far) = (local.to_string(), remote.to_string());
                        let own = registered.spelling(&own).unwrap_or(own);
                        // A call that cannot be taken has been aborted.
                        drop(relay.adopt(session, NO_LAYER_3, own, far));
                    }
                })?;
                self.calls.insert(sender)
            }
        };
        let listener = self.sessions.listen(SessionKind::Ax25, call.clone(), calls.clone())?;
        lock(&self.registered.0).insert(call.clone(), name.into());
        self.listeners.insert(call, listener);
        Ok(())
    }

    pub(super) fn unregister(&mut self, name: &str) -> Result<()> {
        let call = call(name)?;
        self.listeners.remove(&call);
        lock(&self.registered.0).remove(&call);
        Ok(())
    }

    /// Takes `C`, `v` or `c`. A call that cannot be made gets `d`, or its client would wait for ever.
    pub(super) fn dial(&self, message: &Message) -> Result<()> {
        if let Some(link) = self.find(message).filter(|link| link.is_on(message.port)) {
            // In any other state a `C` or a `d` is still to come.
            let is_up = link.is_up.load(Relaxed) && !link.session.is_closing();
            ensure!(is_up, "{} has a link with {} already", message.from, message.to);
            (self.relay.deliver)(link.greeting(false));
            return Ok(());
        }
        let dial = || {
            let (local, remote) = (call(&message.from)?, call(&message.to)?);
            let path = message
                .path()?
                .0
                .iter()
                .map(|hop| hop.callsign().with_context(|| format!("{hop} is not a call sign")))
                .collect::<Result<Vec<_>>>()?;
            let key = SessionKey { kind: SessionKind::Ax25, local, remote };
            let pid =
                if message.kind == b'c' && message.pid != 0 { message.pid } else { NO_LAYER_3 };
            let session = self.sessions.open(message.port.into(), key, path)?;
            self.relay.adopt(session, pid, message.from.clone(), message.to.clone())
        };
        dial().inspect_err(|_| self.tell_no_link(message, &Ending::NoAnswer))
    }

    /// The newest link between a message's call signs. Clients give them in either order, and Pat
    /// does not always give the right port.
    fn find(&self, message: &Message) -> Option<Link> {
        let (from, to) = (call(&message.from).ok()?, call(&message.to).ok()?);
        let rank = |link: &Link| {
            let ends = (&link.session.key().local, &link.session.key().remote);
            let (is_ours, is_reversed) = (ends == (&from, &to), ends == (&to, &from));
            (is_ours || is_reversed).then(|| (is_ours, link.is_on(message.port)))
        };
        let links = lock(&self.relay.links);
        let ranked = links.iter().flatten().filter_map(|link| Some((rank(link)?, link)));
        ranked.max_by_key(|(rank, _)| *rank).map(|(_, link)| link.clone())
    }

    /// Takes `D`, and waits while the link's queue is full.
    pub(super) fn send(&self, message: Message) -> Result<()> {
        let why = || format!("{} has no link with {}", message.from, message.to);
        // Late data for a link that has ended must not reach one on another port.
        let link = self.find(&message).filter(|link| link.is_on(message.port));
        let Link { session, pid, .. } = link.with_context(why)?;
        // Many clients leave the PID at zero.
        let pid = if [0, NO_LAYER_3].contains(&message.pid) { pid } else { message.pid };
        ensure!(session.write(pid, message.data.clone()), why());
        Ok(())
    }

    pub(super) fn outstanding_frames(&self, message: &Message) -> usize {
        self.find(message).map_or(0, |link| link.session.outstanding().frames)
    }

    /// Likewise for all the client's links on a port.
    pub(super) fn frames_on(&self, port: PortId) -> usize {
        let links = lock(&self.relay.links);
        let on_port = links.iter().flatten().filter(|link| link.is_on(port));
        on_port.map(|link| link.session.outstanding().frames).sum()
    }

    /// Takes `d`. The first waits for the queue, and a second does not.
    pub(super) fn hang_up(&self, message: &Message) {
        match self.find(message) {
            Some(link) if link.session.is_closing() => link.session.abort(),
            Some(link) => link.session.close(),
            None => self.tell_no_link(message, &Ending::Closed),
        }
    }

    fn tell_no_link(&self, message: &Message, ending: &Ending) {
        let (from, to) = (message.to.clone(), message.from.clone());
        let data = farewell(ending, &from);
        (self.relay.deliver)(
            Message { port: message.port, kind: b'd', pid: 0, from, to, data }.emit(),
        );
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        lock(&self.relay.links).take().iter().flatten().for_each(|link| link.session.close());
    }
}

impl Relay {
    /// Makes a session the client's, or aborts it.
    fn adopt(&self, session: Session, pid: u8, own: String, far: String) -> Result<()> {
        let link = Link { session: session.clone(), pid, own, far, is_up: Arc::default() };
        let adopt = || {
            let mut links = lock(&self.links);
            let links = links.as_mut().context("the client has left")?;
            ensure!(links.len() < MOST_LINKS, "it has {MOST_LINKS} links already");
            let (relay, told) = (self.clone(), link.clone());
            Builder::new().name("AGWPE link".into()).spawn(move || relay.tell_events(&told))?;
            links.push(link);
            Ok(())
        };
        adopt().inspect_err(|_| session.abort())
    }

    fn tell_events(&self, link: &Link) {
        while let Some(event) = link.session.next_event() {
            (self.deliver)(match event {
                SessionEvent::Connected { incoming, .. } => {
                    link.is_up.store(true, Relaxed);
                    link.greeting(incoming)
                }
                SessionEvent::Data { pid, bytes } => link.message(b'D', pid, bytes),
                SessionEvent::Outstanding(_)
                | SessionEvent::Pending(_)
                | SessionEvent::Status(_) => continue,
                SessionEvent::Closed(ending) => {
                    if let Some(links) = &mut *lock(&self.links) {
                        links.retain(|other| other.session != link.session);
                    }
                    link.message(b'd', 0, farewell(&ending, &link.far))
                }
            });
            thread::sleep(SPACING);
        }
    }
}

/// Clients tell a failure from a disconnection by the wording alone.
fn farewell(ending: &Ending, call: &str) -> Vec<u8> {
    match ending {
        Ending::NoAnswer | Ending::Failed(_) => {
            format!("*** DISCONNECTED RETRYOUT With {call}\r\0")
        }
        _ => format!("*** DISCONNECTED From Station {call}\r\0"),
    }
    .into()
}
