//! Station processes on `--audio stdio`, whose clock the test drives.

use crate::reknit;
use serde_json::Value;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

pub const RATE: usize = 16_000;
/// Samples in one exchange: 50 ms.
pub const BLOCK: usize = RATE / 20;

/// Waits for something that another process does in its own time.
pub fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    for _ in 0..3000 {
        if let Some(found) = look() {
            return found;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    panic!("gave up waiting for {what}");
}

/// Runs a command that must succeed on a data folder, and gives its lines of JSON.
pub fn query(folder: &Path, args: &[&str]) -> Vec<Value> {
    let run = crate::reknit().args(args).arg("--json").arg("--data-dir").arg(folder).assert();
    let lines = String::from_utf8(run.success().get_output().stdout.clone()).unwrap();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub struct Rig {
    pub process: Child,
    pub folder: PathBuf,
    /// What it sent in the last exchange.
    pub sent: Vec<u8>,
}

impl Rig {
    /// Starts a station that listens on no port unless `args` say so.
    pub fn start(folder: &Path, call: &str, mode: &str, args: &[&str]) -> Self {
        let process = Command::new(env!("CARGO_BIN_EXE_reknit"))
            .args(["station", "--call", call, "--mode", mode, "--no-listeners"])
            .args(["--rate", &RATE.to_string(), "--data-dir"])
            .arg(folder)
            .args(if args.contains(&"--tnc") { &[][..] } else { &["--audio", "stdio"] })
            .args(args)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        Self { process, folder: folder.into(), sent: vec![0; 2 * BLOCK] }
    }

    /// Plays it one block.
    pub fn exchange(&mut self, heard: &[u8]) {
        self.process.stdin.as_mut().unwrap().write_all(heard).unwrap();
        self.process.stdout.as_mut().unwrap().read_exact(&mut self.sent).unwrap();
    }

    /// Plays it one block of silence, and says whether it transmitted.
    pub fn idle(&mut self) -> bool {
        self.exchange(&[0; 2 * BLOCK]);
        self.sent.iter().any(|&byte| byte != 0)
    }

    /// The address of its listener for a protocol, such as `KISS`.
    pub fn address(&self, protocol: &str) -> String {
        eventually("a listener", || {
            let status = query(&self.folder, &["status"]).remove(0);
            let mut listeners = status["station"]["listeners"].as_array()?.iter();
            listeners.find_map(|entry| Some(entry.as_str()?.strip_prefix(protocol)?.trim().into()))
        })
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.join("station.log")).unwrap_or_default()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Joins two stations by a perfect channel for one second.
pub fn join_for_a_second(a: &mut Rig, b: &mut Rig) {
    for _ in 0..RATE / BLOCK {
        let from_a = a.sent.clone();
        a.exchange(&b.sent);
        b.exchange(&from_a);
    }
}

/// Joins two stations until `done`, which must come within `seconds` of their time.
pub fn join_until(
    a: &mut Rig,
    b: &mut Rig,
    seconds: u32,
    mut done: impl FnMut(&Rig, &Rig) -> bool,
) {
    for _ in 0..seconds {
        join_for_a_second(a, b);
        if done(a, b) {
            return;
        }
    }
    panic!("not done in {seconds} s\n{}\n{}", a.log(), b.log());
}

pub fn stderr_of_failure(folder: &Path, args: &[&str], code: i32) -> String {
    let run = reknit().args(args).arg("--data-dir").arg(folder).write_stdin("").assert().code(code);
    String::from_utf8_lossy(&run.get_output().stderr).into()
}
