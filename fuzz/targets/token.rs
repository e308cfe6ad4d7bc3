//! Fuzzes key sets, access tokens and their claims. The input is a key set and a token, on a line
//! each. With the real keys, only what was really signed may pass.
#![no_main]

#[path = "../../src/protocol/sip/jwt.rs"]
mod jwt;

use jwt::{Claims, KeySet};

const SIGNED: &str = include_str!("../../src/server/sip/tokens/rs256.txt");

fn signed_part(token: &str) -> Option<&str> {
    token.rsplit_once('.').map(|(signed, _)| signed)
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (keys, token) = input.split_once('\n').unwrap_or((input, input));
    if let Ok(keys) = KeySet::parse(keys) {
        let _ = keys.verify(token.trim());
    }
    let (real_keys, real_token) = SIGNED.split_once('\n').unwrap();
    if KeySet::parse(real_keys).unwrap().verify(token.trim()).is_ok() {
        assert_eq!(signed_part(token.trim()), signed_part(real_token));
    }
    // No fuzzer finds a signature, so the input is also tried as claims that have one.
    if let Ok(claims) = serde_json::from_str::<Claims>(input) {
        assert_ne!(claims.check("issuer", Some("audience"), 1e9), Ok(""));
    }
});
