//! Connections to clients. Each has a thread that reads and one that writes, so that a client that
//! stops reading holds up nobody.

use crate::io::lock;
use anyhow::Result;
use socket2::{SockRef, TcpKeepalive};
use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread;
use std::time::Duration;

/// Each costs two threads and a backlog, so this bounds memory.
const MOST_CLIENTS: usize = 64;
/// Bytes that may wait for one client. Beyond that it loses whole frames, and the others none.
const BACKLOG: usize = 256 << 10;
/// What a queued message costs besides its bytes.
const OVERHEAD: usize = 48;
/// A peer that has vanished without a word is probed after this long, which frees its place.
pub(super) const KEEPALIVE: Duration = Duration::from_secs(120);

/// The way to one client, and what its protocol remembers of it.
pub(super) struct Client<S> {
    pub(super) name: String,
    pub(super) state: S,
    queue: Sender<Vec<u8>>,
    queued: Arc<AtomicUsize>,
    losing: AtomicBool,
}

impl<S> Client<S> {
    /// Never waits.
    pub(super) fn send(&self, message: Vec<u8>) {
        let queued = self.queued.load(Relaxed);
        if queued < BACKLOG {
            self.queued.fetch_add(message.len() + OVERHEAD, Relaxed);
            drop(self.queue.send(message));
            self.losing.fetch_and(queued > 0, Relaxed);
        } else if !self.losing.swap(true, Relaxed) {
            tracing::warn!("{} is not reading, and loses frames until it does", self.name);
        }
    }

    /// Waits while the client is behind, and loses nothing unless it has gone.
    pub(super) fn deliver(&self, message: Vec<u8>) {
        // The writer holds the other count of the `Arc` for as long as it runs.
        while self.queued.load(Relaxed) >= BACKLOG / 2 && Arc::strong_count(&self.queued) > 1 {
            thread::sleep(Duration::from_millis(20));
        }
        self.queued.fetch_add(message.len() + OVERHEAD, Relaxed);
        drop(self.queue.send(message));
    }
}

/// Everyone who is connected. A client leaves when its reader drops it.
pub(super) struct Clients<S>(Arc<Mutex<Vec<Weak<Client<S>>>>>);

impl<S: Default + Send + Sync + 'static> Clients<S> {
    pub(super) fn new() -> Self {
        Self(Arc::default())
    }

    /// Another handle on the same clients.
    pub(super) fn share(&self) -> Self {
        Self(self.0.clone())
    }

    fn list(&self) -> MutexGuard<'_, Vec<Weak<Client<S>>>> {
        let mut list = lock(&self.0);
        list.retain(|client| client.strong_count() > 0);
        list
    }

    pub(super) fn each(&self, visit: impl Fn(&Client<S>)) {
        self.list().iter().filter_map(Weak::upgrade).for_each(|client| visit(&client));
    }

    pub(super) fn add(
        &self,
        name: String,
        mut writer: impl Write + Send + 'static,
    ) -> Result<Arc<Client<S>>> {
        let ((queue, messages), queued) = (channel::<Vec<u8>>(), Arc::new(AtomicUsize::new(0)));
        let client = Arc::new(Client {
            name,
            state: S::default(),
            queue,
            queued: queued.clone(),
            losing: false.into(),
        });
        thread::Builder::new().name("client writer".into()).spawn(move || {
            for message in messages {
                if writer.write_all(&message).is_err() {
                    return;
                }
                queued.fetch_sub(message.len() + OVERHEAD, Relaxed);
            }
        })?;
        self.list().push(Arc::downgrade(&client));
        Ok(client)
    }

    /// Accepts connections for as long as the program runs, and calls `talk` in a thread for each.
    pub(super) fn serve<T>(
        &self,
        protocol: &'static str,
        listener: TcpListener,
        talk: T,
    ) -> Result<()>
    where
        T: Fn(&Arc<Client<S>>, &mut dyn BufRead) -> Result<()> + Clone + Send + 'static,
    {
        let clients = self.share();
        thread::Builder::new().name(protocol.into()).spawn(move || {
            for stream in listener.incoming() {
                if let Err(error) = stream
                    .map_err(Into::into)
                    .and_then(|stream| clients.welcome(protocol, stream, talk.clone()))
                {
                    tracing::warn!("a {protocol} client was turned away: {error:#}");
                    thread::sleep(Duration::from_millis(100));
                }
            }
        })?;
        Ok(())
    }

    fn welcome<T>(&self, protocol: &str, stream: TcpStream, talk: T) -> Result<()>
    where
        T: Fn(&Arc<Client<S>>, &mut dyn BufRead) -> Result<()> + Send + 'static,
    {
        anyhow::ensure!(self.list().len() < MOST_CLIENTS, "there are {MOST_CLIENTS} already");
        prepare(&stream)?;
        let client =
            self.add(format!("{protocol} client {}", stream.peer_addr()?), stream.try_clone()?)?;
        tracing::info!("{} has connected", client.name);
        thread::Builder::new().name("client reader".into()).spawn(move || {
            let mut reader = BufReader::new(&stream);
            match refuse_browser(&mut reader).and_then(|()| talk(&client, &mut reader)) {
                Ok(()) => tracing::info!("{} has left", client.name),
                Err(error) => tracing::info!("{} was closed: {error:#}", client.name),
            }
            // This also wakes a writer that waits on a full socket.
            drop(stream.shutdown(Shutdown::Both));
        })?;
        Ok(())
    }
}

/// Has each message leave at once, and a peer that has vanished found out.
pub(super) fn prepare(stream: &TcpStream) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))
}

/// Any web page can make a browser post bytes to a port on loopback, and so key the transmitter.
pub(super) fn refuse_browser(reader: &mut dyn BufRead) -> Result<()> {
    let start = reader.fill_buf()?;
    let is_http = ["GET /", "POST /", "HEAD /", "OPTIONS "]
        .iter()
        .any(|verb| start.starts_with(verb.as_bytes()));
    let is_tls = start.starts_with(&[0x16, 0x03]);
    anyhow::ensure!(!is_http && !is_tls, "it is a web browser");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc::{SyncSender, sync_channel};

    /// Takes a message only when the test does.
    struct Reader(SyncSender<Vec<u8>>);

    impl Write for Reader {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0.send(bytes.into()).map(|()| bytes.len()).map_err(std::io::Error::other)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_stalled_client_is_bounded_and_costs_the_others_nothing() {
        let (clients, (stalled_end, _never_read), (keen_end, keen_reads)) =
            (Clients::<()>::new(), sync_channel(0), sync_channel(0));
        let stalled = clients.add("stalled".into(), Reader(stalled_end)).unwrap();
        let _keen = clients.add("keen".into(), Reader(keen_end)).unwrap();
        for index in 0..1000 {
            clients.each(|client| client.send(vec![index as u8; 1000]));
            assert_eq!(keen_reads.recv().unwrap(), [index as u8; 1000]);
        }
        assert!(stalled.queued.load(Relaxed) < BACKLOG + 1100);
    }
}
