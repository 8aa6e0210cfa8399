//! Automatic repeat request (ARQ): the parts that the link protocols share.
//!
//! A flow of data crosses by selective-repeat hybrid ARQ with incremental redundancy. The receiver
//! leads: each of its reports is a NACK for the blocks that it lacks, and for more parity of those
//! that it holds damaged. The sender answers with as much of that as fits one burst, and keeps
//! nothing but the data.
//!
//! | Part | Job |
//! |---|---|
//! | [`Sender`] | Turns a NACK into a burst |
//! | [`Receiver`] | Combines soft values, fills a [`Buffer`], and makes the NACKs |
//! | [`rate`] | Chooses the modulation and coding scheme |
//! | [`Timer`] | A timeout that waits while the channel is busy |
//! | [`Sender::call`], [`Sender::poll`], [`Parts`] | The packets that ask for an answer |
//! | [`Closings`] | Repeats an exchange's last word until it is confirmed |
//! | [`Reservation`] | Keeps off the channel while other stations' exchange has it |
//!
//! A protocol adds how a flow is agreed and ended, whose turn it is, and a check of the whole. A mode
//! adds how blocks go on the air, as a [`crate::mode::bearer::LinkFraming`].

mod call;
mod closing;
mod endpoint;
mod harq;
pub(crate) mod rate;
mod receiver;
mod reservation;
mod sender;
#[cfg(test)]
mod tests;
mod timer;

pub(crate) use crate::mode::bearer::echo;
pub(crate) use call::{Part, Parts};
pub(crate) use closing::Closings;
pub(crate) use endpoint::Endpoint;
pub(crate) use harq::Buffer;
pub(crate) use receiver::Receiver;
pub(crate) use reservation::Reservation;
pub(crate) use sender::Sender;
pub(crate) use timer::Timer;
