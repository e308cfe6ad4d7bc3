//! Offers the router to delay acknowledgements for longer than quinn would.
//!
//! The router's quinn asks for at most 25 ms or one round trip, which covers only two packets of
//! speech, unless the client's `min_ack_delay` is longer. quinn has no setting for that transport
//! parameter, so it is replaced on its way into the TLS handshake.

use std::sync::Arc;

use bytes::{Buf, BufMut};
use quinn::crypto::{ClientConfig, Session};
use quinn::{ConnectError, Side, VarInt};
use quinn_proto::coding::Codec;
use quinn_proto::transport_parameters::TransportParameters;

/// The ID of the parameter in milliseconds from RFC 9000 18.2.
const MAX_ACK_DELAY: u32 = 0x0b;
/// The ID of the parameter in microseconds from draft-ietf-quic-ack-frequency.
const MIN_ACK_DELAY: u32 = 0xff04_de1b;
/// The five packets of speech that the router wants acknowledged together span 80 ms.
const DELAY_MS: u32 = 100;

/// A transport parameter whose value is a number.
pub(super) struct Parameter {
    id: u32,
    value: u32,
}

pub(super) const LONG_ACK_DELAY: &[Parameter] = &[
    Parameter { id: MAX_ACK_DELAY, value: DELAY_MS },
    Parameter { id: MIN_ACK_DELAY, value: 1000 * DELAY_MS },
];

/// TLS settings that announce `parameters` in place of quinn's two acknowledgement delays.
pub(super) struct WithAckDelay {
    pub(super) tls: Arc<dyn ClientConfig>,
    pub(super) parameters: &'static [Parameter],
}

impl WithAckDelay {
    fn replace_in(&self, original: &TransportParameters) -> Option<TransportParameters> {
        let mut encoded = Vec::new();
        original.write(&mut encoded);
        let mut rest = &encoded[..];
        let mut replaced = Vec::new();
        while rest.has_remaining() {
            let id = VarInt::decode(&mut rest).ok()?;
            let length = VarInt::decode(&mut rest).ok()?;
            let value = rest.split_off(..length.into_inner() as usize)?;
            if id != MAX_ACK_DELAY.into() && id != MIN_ACK_DELAY.into() {
                put_parameter(&mut replaced, id, value);
            }
        }
        for parameter in self.parameters {
            let mut value = Vec::new();
            VarInt::from(parameter.value).encode(&mut value);
            put_parameter(&mut replaced, parameter.id.into(), &value);
        }
        TransportParameters::read(Side::Server, &mut &replaced[..]).ok()
    }
}

fn put_parameter(encoded: &mut Vec<u8>, id: VarInt, value: &[u8]) {
    id.encode(encoded);
    VarInt::from(value.len() as u32).encode(encoded);
    encoded.put_slice(value);
}

impl ClientConfig for WithAckDelay {
    fn start_session(
        self: Arc<Self>,
        version: u32,
        server_name: &str,
        original: &TransportParameters,
    ) -> Result<Box<dyn Session>, ConnectError> {
        let replaced = self.replace_in(original);
        self.tls.clone().start_session(version, server_name, replaced.as_ref().unwrap_or(original))
    }
}
