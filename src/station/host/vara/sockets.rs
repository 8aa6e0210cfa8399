//! The two TCP ports. Nothing here waits.

use super::wire::Reply;
use crate::io::line::Output;
use crate::io::{lock, patiently};
use crate::station::host::server::{self, refuse_browser};
use anyhow::{Context, Result, bail, ensure};
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

/// How often the system is asked for a free port, in the hope that the next is free too.
const TRIES: usize = 20;

pub(super) struct Doors {
    pub(super) commands: TcpListener,
    pub(super) data: TcpListener,
}

impl Doors {
    /// The data port is one higher than `address`.
    pub(super) fn open(address: SocketAddr) -> Result<Self> {
        let mut doors = Self::bind(address);
        for _ in (1..TRIES).filter(|_| address.port() == 0) {
            doors = doors.or_else(|_| Self::bind(address));
        }
        doors
    }

    fn bind(address: SocketAddr) -> Result<Self> {
        let bind = |address, what| {
            let listener = TcpListener::bind(address)
                .and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
            listener.with_context(|| format!("VARA's {what} port cannot listen on {address}"))
        };
        let commands = bind(address, "command")?;
        let mut next = commands.local_addr()?;
        next.set_port(next.port().checked_add(1).context("VARA needs the next port too")?);
        Ok(Self { commands, data: bind(next, "data")? })
    }
}

pub(super) struct Connection {
    stream: Arc<TcpStream>,
    pub(super) peer: SocketAddr,
    /// Whether it has sent anything that a browser would not.
    pub(super) has_spoken: bool,
}

impl Connection {
    /// Takes a connection, if one waits.
    pub(super) fn accept(listener: &TcpListener) -> Option<Self> {
        let (stream, peer) = listener.accept().ok()?;
        server::prepare(&stream).and_then(|()| stream.set_nonblocking(true)).ok()?;
        // Nothing is probed while our lines go unacknowledged, which would last a quarter of an hour.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(server::KEEPALIVE)).ok()?;
        Some(Self { stream: Arc::new(stream), peer, has_spoken: false })
    }

    /// Gives what has come, which may be nothing, or `None` once the host has closed its end.
    /// `buffer` must not be empty.
    pub(super) fn read<'a>(&mut self, buffer: &'a mut [u8]) -> Result<Option<&'a [u8]>> {
        let count = match (&*self.stream).read(buffer) {
            Ok(0) => return Ok(None),
            read => patiently(read)?,
        };
        if count > 0 && !self.has_spoken {
            refuse_browser(&mut &buffer[..count])?;
            self.has_spoken = true;
        }
        Ok(Some(&buffer[..count]))
    }

    /// Gives how much was taken.
    pub(super) fn write(&self, bytes: &[u8]) -> Result<usize> {
        Ok(patiently((&*self.stream).write(bytes))?)
    }
}

#[derive(Default)]
struct Shared {
    stream: Option<Arc<TcpStream>>,
    is_keyed: bool,
    /// Whether this host has had a `PTT ON` without its `PTT OFF`.
    owes_unkey: bool,
}

impl Shared {
    /// Pat keeps no part of a line, so a host too far behind to take them whole is cut off.
    fn say(&self, replies: &[Reply]) -> Result<()> {
        let Some(mut stream) = self.stream.as_deref() else { bail!("it has gone") };
        let text = String::from_iter(replies.iter().map(Reply::to_string));
        let written = patiently(stream.write(text.as_bytes()));
        if !written.as_ref().is_ok_and(|&count| count == text.len()) {
            drop(stream.shutdown(Shutdown::Both));
        }
        ensure!(written? == text.len(), "it does not read its command port");
        Ok(())
    }

    fn tell_ptt(&mut self, on: bool) {
        if std::mem::replace(&mut self.owes_unkey, on) != on {
            // The reader notices a host that has gone.
            drop(self.say(&[Reply::Ptt(on)]));
        }
    }
}

/// The way to the host's command port. It is also a key line, so that `PTT ON` and `PTT OFF` leave
/// from the thread that keys, and under the same watchdog and guard against signals.
#[derive(Clone, Default)]
pub(super) struct Mouth(Arc<Mutex<Shared>>);

impl Mouth {
    /// A host that comes during a transmission is not asked to key the rest of it.
    pub(super) fn attach(&self, host: Option<&Connection>) {
        let mut shared = lock(&self.0);
        shared.tell_ptt(false);
        shared.stream = host.map(|host| host.stream.clone());
        shared.owes_unkey = false;
    }

    pub(super) fn say(&self, replies: &[Reply]) -> Result<()> {
        if replies.is_empty() { Ok(()) } else { lock(&self.0).say(replies) }
    }

    pub(super) fn is_keyed(&self) -> bool {
        lock(&self.0).is_keyed
    }
}

impl Output for Mouth {
    fn set(&mut self, active: bool) -> Result<()> {
        let mut shared = lock(&self.0);
        if std::mem::replace(&mut shared.is_keyed, active) != active {
            shared.tell_ptt(active);
        }
        Ok(())
    }
}
