//! A client on a serial port that may come and go, as Bluetooth's `/dev/rfcomm0` does.

use super::server::{Client, Clients};
use anyhow::Result;
use serialport::SerialPort;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

/// How long a phone that has connected may wait for the port to be opened.
const REOPEN_INTERVAL: Duration = Duration::from_millis(500);
/// How long a writer that is held up may keep open a port that has gone.
const POLL: Duration = Duration::from_millis(250);

/// A port that waits out its timeouts, for as long as the connection lasts.
struct Patient(Box<dyn SerialPort>, Weak<()>);

impl Patient {
    fn retry(
        &mut self,
        mut act: impl FnMut(&mut dyn SerialPort) -> io::Result<usize>,
    ) -> io::Result<usize> {
        loop {
            match act(&mut *self.0) {
                Err(error) if error.kind() == ErrorKind::TimedOut && self.1.strong_count() > 0 => {}
                result => return result,
            }
        }
    }
}

impl Read for Patient {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(|port| port.read(buffer))
    }
}

impl Write for Patient {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Windows reports a write that timed out as one of no bytes.
        self.retry(|port| match port.write(bytes) {
            Ok(0) if !bytes.is_empty() => Err(ErrorKind::TimedOut.into()),
            written => written,
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(unix)]
fn duplicate(port: &serialport::TTYPort) -> Result<serialport::TTYPort> {
    Ok(port.try_clone_native()?)
}

/// A restart would inherit the copy that `serialport` makes, and so find the port taken for good.
#[cfg(windows)]
#[allow(unsafe_code)]
fn duplicate(port: &serialport::COMPort) -> Result<serialport::COMPort> {
    use std::os::windows::io::{AsRawHandle, BorrowedHandle, FromRawHandle, IntoRawHandle};
    // SAFETY: the port keeps its handle open meanwhile.
    let copy = unsafe { BorrowedHandle::borrow_raw(port.as_raw_handle()) }.try_clone_to_owned()?;
    // SAFETY: the copy is a serial port's handle, and has no other owner.
    Ok(unsafe { serialport::COMPort::from_raw_handle(copy.into_raw_handle()) })
}

/// Calls `talk` whenever the port is there, for as long as the program runs. What is sent to
/// clients while it is away does not wait for it.
pub(super) fn serve(
    clients: Clients<()>,
    name: String,
    baud: u32,
    talk: impl Fn(&Arc<Client<()>>, &mut dyn BufRead) -> Result<()> + Send + 'static,
) -> Result<()> {
    let mut complaint = String::new();
    let keep_open = move || loop {
        let connection = Arc::new(());
        let open = || {
            let port = serialport::new(&name, baud).timeout(POLL).open_native()?;
            let writer = Patient(Box::new(duplicate(&port)?), Arc::downgrade(&connection));
            let client = clients.add(format!("KISS client on {name}"), writer)?;
            anyhow::Ok((client, Patient(Box::new(port), Arc::downgrade(&connection))))
        };
        match open() {
            Ok((client, reader)) => {
                tracing::info!("{} has connected", client.name);
                // A port has no other way to end than with an error.
                drop(talk(&client, &mut BufReader::new(reader)));
                tracing::info!("{} has left", client.name);
            }
            Err(error) if error.to_string() != complaint => {
                complaint = error.to_string();
                tracing::info!("KISS waits for {name}: {complaint}");
            }
            Err(_) => {}
        }
        drop(connection);
        thread::sleep(REOPEN_INTERVAL);
    };
    thread::Builder::new().name("serial KISS".into()).spawn(keep_open)?;
    Ok(())
}
