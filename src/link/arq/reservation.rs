//! Virtual carrier sense: how long an exchange between other stations will have the channel.
//!
//! One of the two stations may be too far away to be heard, so each packet reserves the channel for
//! what must follow it.

use crate::link::Time;

#[derive(Default)]
pub(crate) struct Reservation {
    until: Time,
    /// Until then the station that sends blocks counts as one whose next burst we would sense.
    sender_until: Time,
    /// The latest packet was a report to such a station.
    is_between_bursts: bool,
}

impl Reservation {
    /// A packet said how long the channel will be in use.
    pub(crate) fn set(&mut self, until: Time) {
        self.until = until;
        self.is_between_bursts = false;
    }

    /// A packet said only that the channel will be in use at least this long.
    pub(crate) fn extend(&mut self, until: Time) {
        self.set(self.until.max(until));
    }

    /// The packet came from the station that sends blocks.
    pub(crate) fn hear_sender(&mut self, until: Time) {
        self.sender_until = until;
    }

    /// The packet was a report, which a burst follows.
    pub(crate) fn hear_report(&mut self, now: Time, until: Time) {
        self.until = until;
        self.is_between_bursts = now < self.sender_until;
    }

    pub(crate) fn holds_channel(&self, now: Time) -> bool {
        now < self.until
    }

    /// Whether an urgent packet may go: the channel is free, or its sender will sense us and wait.
    pub(crate) fn has_gap(&self, now: Time) -> bool {
        !self.holds_channel(now) || self.is_between_bursts
    }
}
