//! SDP offer and answer (RFC 3264), as TS 24.379 6.2 and TS 24.380 clause 14 use them.

mod agreement;
mod answer;
mod limits;
mod media;
mod offer;
mod own_offer;
mod senders;

pub(crate) use self::agreement::{Agreement, CallContext};
pub(crate) use self::answer::Answerer;
pub(crate) use self::limits::{AgreedStream, CallLimits, Directions};
pub(crate) use self::offer::Offer;
pub(crate) use self::own_offer::{OFFER_VERSION, Offerer, SpeechOffer};
