//! A client's side of digest authentication (RFC 3261 section 22.4, RFC 8760).

use md5::{Digest, Md5};

use super::Message;

#[derive(Clone, Debug)]
pub struct Credentials {
    pub username: String,
    pub password: String,
    /// `MD5` or `SHA-256`.
    pub algorithm: &'static str,
}

impl Credentials {
    /// Answers `challenge` in `request`, as use number `count` of the challenge's nonce.
    #[track_caller]
    pub fn sign(&self, request: Message, challenge: &Message, count: u32) -> Message {
        let (asked_in, answered_in) = match challenge.status() {
            Some(401) => ("WWW-Authenticate", "Authorization"),
            Some(407) => ("Proxy-Authenticate", "Proxy-Authorization"),
            _ => panic!("not a challenge: {challenge:?}"),
        };
        let Self { username, password, algorithm } = self;
        let offers = challenge.all(asked_in);
        let offer = offers
            .iter()
            .find(|offer| parameter(offer, "algorithm").unwrap_or("MD5") == *algorithm)
            .unwrap_or_else(|| panic!("no {algorithm} in {challenge:?}"));
        assert_eq!(parameter(offer, "qop"), Some("auth"), "{offer}");
        let realm = parameter(offer, "realm").unwrap();
        let nonce = parameter(offer, "nonce").unwrap();
        let uri = request.request_uri();
        let cnonce = format!("{:032x}", fastrand::u128(..));

        let secret = self.hash(&format!("{username}:{realm}:{password}"));
        let target = self.hash(&format!("{}:{uri}", request.method()));
        let response = self.hash(&format!("{secret}:{nonce}:{count:08x}:{cnonce}:auth:{target}"));
        let mut answer = format!(
            "Digest username=\"{username}\",realm=\"{realm}\",nonce=\"{nonce}\",uri=\"{uri}\",\
             response=\"{response}\",algorithm={algorithm},cnonce=\"{cnonce}\",qop=auth,\
             nc={count:08x}"
        );
        if let Some(opaque) = parameter(offer, "opaque") {
            answer += &format!(",opaque=\"{opaque}\"");
        }
        request.set(answered_in, answer)
    }

    fn hash(&self, text: &str) -> String {
        match self.algorithm {
            "MD5" => hex::encode(Md5::digest(text)),
            _ => hex::encode(ring::digest::digest(&ring::digest::SHA256, text.as_bytes())),
        }
    }
}

impl Message {
    /// A parameter of each digest challenge or answer in the headers of that name.
    pub fn digest_parameters(&self, header: &str, name: &str) -> Vec<&str> {
        self.all(header).into_iter().filter_map(|value| parameter(value, name)).collect()
    }
}

fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let pairs = header.strip_prefix("Digest ")?.split(',');
    let (_, value) =
        pairs.filter_map(|pair| pair.trim().split_once('=')).find(|(key, _)| *key == name)?;
    Some(value.trim_matches('"'))
}
