//! Runs the Morse state machines in real time, with sockets, keys, lines and a sidetone.

pub(crate) mod keys;
pub(crate) mod listen;
pub(crate) mod send;
pub(crate) mod sidetone;
pub(crate) mod typing;

use crate::cw::Micros;
use crate::cw::paddles::Contact;
use anyhow::{Context, Result, anyhow};
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

/// No format has longer datagrams.
const LONGEST_DATAGRAM: usize = 128;

/// The time since the command started.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn now(self) -> Micros {
        self.0.elapsed().as_micros() as Micros
    }
}

enum Input {
    Datagram(SocketAddr, Vec<u8>),
    Contact(Contact, bool),
    Failed(anyhow::Error),
}

/// Gathers what other threads read. Waiting here is exact to a fraction of a millisecond, whereas
/// a socket's own timeout is rounded up to the kernel's tick.
struct Inbox {
    sender: SyncSender<Input>,
    receiver: Receiver<Input>,
}

impl Inbox {
    /// Starts with the datagrams of a socket.
    fn new(socket: &UdpSocket) -> Result<Self> {
        let (sender, receiver) = sync_channel(256);
        let (socket, inputs) = (socket.try_clone()?, sender.clone());
        spawn("datagrams", move || {
            let mut buffer = vec![0; 1 << 16];
            loop {
                let input = match socket.recv_from(&mut buffer) {
                    Ok((length, _)) if length > LONGEST_DATAGRAM => continue,
                    Ok((length, peer)) => Input::Datagram(peer, buffer[..length].to_vec()),
                    // Windows reports here that an earlier datagram found no receiver.
                    Err(e)
                        if matches!(
                            e.kind(),
                            ErrorKind::Interrupted | ErrorKind::ConnectionReset
                        ) =>
                    {
                        continue;
                    }
                    Err(error) => Input::Failed(anyhow!(error).context("cannot receive")),
                };
                if inputs.send(input).is_err() {
                    return;
                }
            }
        })?;
        Ok(Self { sender, receiver })
    }

    fn wait_until(&self, clock: Clock, deadline: Micros) -> Option<Input> {
        let wait = Duration::from_micros((deadline - clock.now()).max(0) as u64);
        if cfg!(windows) { self.poll_for(wait) } else { self.receiver.recv_timeout(wait).ok() }
    }

    /// Windows rounds a channel's timeout up to its tick of 15.6 ms, a quarter of a dit at 20 words
    /// a minute. Its sleeps are exact.
    fn poll_for(&self, wait: Duration) -> Option<Input> {
        const SLICE: Duration = Duration::from_micros(500);
        let start = Instant::now();
        loop {
            let (input, left) =
                (self.receiver.try_recv().ok(), wait.saturating_sub(start.elapsed()));
            if input.is_some() || left.is_zero() {
                return input;
            }
            std::thread::sleep(left.min(SLICE));
        }
    }
}

fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<std::thread::JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).spawn(work).context("cannot start a thread")
}

/// Resolves a host or an address, with or without a port. Of a name's addresses IPv4 comes first,
/// so that `localhost` finds a listener on its default address.
pub(crate) fn resolve(text: &str, default_port: u16) -> Result<SocketAddr> {
    if let Ok(ip) = text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
        return Ok((ip, default_port).into());
    }
    let found = if text.contains(':') {
        text.to_socket_addrs()
    } else {
        (text, default_port).to_socket_addrs()
    };
    let found = found.with_context(|| format!("cannot find the address {text}"))?;
    found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{text} has no address"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polling_gives_what_waits_and_otherwise_lasts_its_time() {
        let (sender, receiver) = sync_channel(1);
        let (inbox, wait) = (Inbox { sender, receiver }, Duration::from_millis(3));
        assert!(inbox.sender.send(Input::Failed(anyhow!("gone"))).is_ok());
        assert!(inbox.poll_for(Duration::ZERO).is_some());
        let start = Instant::now();
        assert!(inbox.poll_for(wait).is_none() && start.elapsed() >= wait);
    }

    #[test]
    fn the_port_is_optional() {
        let forms = ["127.0.0.1", "127.0.0.1:9", "::1", "[::1]", "[::1]:9"];
        let resolved = forms.map(|text| resolve(text, 7).unwrap().to_string());
        assert_eq!(resolved, ["127.0.0.1:7", "127.0.0.1:9", "[::1]:7", "[::1]:7", "[::1]:9"]);
    }
}
