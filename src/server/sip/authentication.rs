//! Who sent a request: proven by digest, by a connection that has registered, or by the word of a
//! listed proxy.

use std::cell::RefCell;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use foldhash::HashMap;
use mcx_control::UserId;
use ring::hmac;
use subtle::ConstantTimeEq;
use tokio::time::Instant;

use super::expiring::ExpiringMap;
use super::flow::Flow;
use super::rejection::Rejection;
use super::server::Server;
use super::transactions::Incoming;
use crate::protocol::sip::digest::{Algorithm, DigestFields};
use crate::protocol::sip::message::Message;

const NONCE_LIFETIME: Duration = Duration::from_secs(300);
/// The most nonces in use, and the most users and addresses whose rates are followed.
const MAX_ENTRIES: usize = 500_000;

/// Wrong passwords for one user from one address: five, and then one every ten seconds.
const GUESSES_FROM_ONE_ADDRESS: Rate = Rate { burst: 5, interval: Duration::from_secs(10) };
/// Wrong passwords for one user from everywhere.
const GUESSES_FOR_ONE_USER: Rate = Rate { burst: 50, interval: Duration::from_secs(1) };
/// Requests of one user. A console that monitors hundreds of groups calls them all at once.
const REQUESTS: Rate = Rate { burst: 1000, interval: Duration::from_millis(10) };

#[derive(Clone, Copy)]
struct Rate {
    burst: u32,
    interval: Duration,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Limited {
    GuessesFrom(UserId, IpAddr),
    /// The flow on which the user is registered has an allowance that no stranger can use up.
    GuessesOnOwnFlow(UserId, Flow),
    Guesses(UserId),
    /// Urgent requests have an allowance of their own, which ordinary ones cannot use up.
    Requests {
        user: UserId,
        are_urgent: bool,
    },
}

impl Limited {
    fn rate(&self) -> Rate {
        match self {
            Self::GuessesFrom(..) | Self::GuessesOnOwnFlow(..) => GUESSES_FROM_ONE_ADDRESS,
            Self::Guesses(_) => GUESSES_FOR_ONE_USER,
            Self::Requests { .. } => REQUESTS,
        }
    }
}

/// A nonce, without the signature that makes it safe to keep nothing until it is used.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Nonce {
    /// When it was made, in seconds since the server started.
    made_s: u32,
    random: u64,
}

/// The nonce counts that have been used. Requests may overtake each other, so it is a window.
#[derive(Default)]
struct UsedCounts {
    highest: u32,
    /// Bit `n` stands for the count `n` below the highest.
    seen: u64,
}

impl UsedCounts {
    /// Returns false if the count was used before, or is too old to tell.
    fn add(&mut self, count: u32) -> bool {
        self.seen = self.seen.checked_shl(count.saturating_sub(self.highest)).unwrap_or(0);
        self.highest = self.highest.max(count);
        let bit = 1u64.checked_shl(self.highest - count).unwrap_or(0);
        let is_new = bit != 0 && self.seen & bit == 0;
        self.seen |= bit;
        is_new
    }
}

pub(super) struct Authenticator {
    secret: hmac::Key,
    started: Instant,
    used: RefCell<ExpiringMap<Nonce, UsedCounts>>,
    /// For each allowance that has been drawn on, when it will be whole again.
    allowances: RefCell<HashMap<Limited, Instant>>,
}

impl Authenticator {
    pub(super) fn new(secret: hmac::Key) -> Self {
        Self {
            secret,
            started: Instant::now(),
            // A nonce's age is known only to the second.
            used: ExpiringMap::new(NONCE_LIFETIME + Duration::from_secs(2), MAX_ENTRIES).into(),
            allowances: RefCell::default(),
        }
    }

    pub(super) fn sweep(&self) {
        self.used.borrow_mut().sweep();
        let now = Instant::now();
        self.allowances.borrow_mut().retain(|_, whole_at| *whole_at > now);
    }

    fn seconds(&self) -> u32 {
        self.started.elapsed().as_secs() as u32
    }

    /// A nonce is good only from the address that it was sent to, so a guess cannot be made from a
    /// forged one.
    fn write_nonce(&self, nonce: Nonce, client: IpAddr) -> String {
        let fields = format!("{:08x}{:016x}", nonce.made_s, nonce.random);
        let signature = hmac::sign(&self.secret, format!("{fields}{client}").as_bytes());
        fields + &hex::encode(&signature.as_ref()[..12])
    }

    fn new_nonce(&self, client: IpAddr) -> String {
        self.write_nonce(Nonce { made_s: self.seconds(), random: fastrand::u64(..) }, client)
    }

    /// Returns the nonce if it is ours, and has not expired.
    fn read_nonce(&self, text: &str, client: IpAddr) -> Option<Nonce> {
        let nonce = Nonce {
            made_s: u32::from_str_radix(text.get(..8)?, 16).ok()?,
            random: u64::from_str_radix(text.get(8..24)?, 16).ok()?,
        };
        let is_ours = bool::from(self.write_nonce(nonce, client).as_bytes().ct_eq(text.as_bytes()));
        let age = Duration::from_secs(self.seconds().saturating_sub(nonce.made_s).into());
        (is_ours && age < NONCE_LIFETIME).then_some(nonce)
    }

    /// Returns false if the nonce has been used with this count, which is a replay.
    fn use_nonce(&self, nonce: Nonce, count: u32) -> bool {
        let mut used = self.used.borrow_mut();
        if used.get(&nonce).is_none() {
            used.insert(nonce, UsedCounts::default());
        }
        used.get_mut(&nonce).is_some_and(|counts| counts.add(count))
    }

    /// Returns how long it is until the allowance has something left, or `None` if it has now.
    fn wait_for(&self, limited: &Limited) -> Option<Duration> {
        let Rate { burst, interval } = limited.rate();
        let debt = self.allowances.borrow().get(limited)?.saturating_duration_since(Instant::now());
        debt.checked_sub(interval * (burst - 1)).filter(|wait| !wait.is_zero())
    }

    fn draw_on(&self, limited: Limited) {
        let mut allowances = self.allowances.borrow_mut();
        let interval = limited.rate().interval;
        if allowances.len() < MAX_ENTRIES || allowances.contains_key(&limited) {
            let now = Instant::now();
            let whole_at = allowances.entry(limited).or_insert(now);
            *whole_at = now.max(*whole_at) + interval;
        }
    }

    /// Counts a request of a user, and refuses it if they have made too many.
    pub(super) fn limit_rate(&self, user: &UserId, is_urgent: bool) -> Result<(), Rejection> {
        let limited = Limited::Requests { user: user.clone(), are_urgent: is_urgent };
        if self.wait_for(&limited).is_some() {
            return Err(Rejection::overloaded("a user may make 100 requests a second"));
        }
        self.draw_on(limited);
        Ok(())
    }
}

/// One host has a whole IPv6 subnet to itself.
fn host_of(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(_) => ip,
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & u128::MAX << 64).into(),
    }
}

/// Whether a request is from a stack that gives up if it is sent two challenges. Those are baresip
/// and Doubango, which the MCOP client is built on and which names itself nowhere.
fn takes_only_one_challenge(request: &Message) -> bool {
    let branch = request.via().and_then(|via| via.branch().strip_prefix("z9hG4bK-"));
    let is_doubango = branch.is_some_and(|rest| rest.bytes().all(|octet| octet.is_ascii_digit()))
        && request
            .header("Allow")
            .is_some_and(|methods| methods.contains("NOTIFY, PRACK, UPDATE, REFER"));
    is_doubango || request.header("User-Agent").is_some_and(|agent| agent.starts_with("baresip"))
}

impl Server {
    pub(super) fn is_from_proxy(&self, incoming: &Incoming) -> bool {
        self.config.proxies.contains(&incoming.hop.flow.remote.ip())
    }

    /// Whether a listed proxy has itself made this REGISTER, to say that a user has registered with
    /// it (TS 24.229 5.4.1.7).
    pub(super) fn is_third_party_register(&self, incoming: &Incoming) -> bool {
        let request = &incoming.message;
        request.method() == "REGISTER"
            && request.items("Via").count() == 1
            && self.is_from_proxy(incoming)
    }

    /// Returns the user who has provably sent a request that is outside any dialog.
    pub(super) fn authenticate(&self, incoming: &Incoming) -> Result<UserId, Rejection> {
        let request = &incoming.message;
        let user_in = |header| {
            let unknown =
                || Rejection::new(403).warning(101, format_args!("{header} names no user"));
            self.user_in(request, header).ok_or_else(unknown)
        };
        if self.is_third_party_register(incoming) {
            return user_in("To");
        } else if self.is_from_proxy(incoming) && request.header("P-Asserted-Identity").is_some() {
            return user_in("P-Asserted-Identity");
        }
        let is_register = request.method() == "REGISTER";
        let is_preferred = !is_register && request.header("P-Preferred-Identity").is_some();
        let user = match (is_register, is_preferred) {
            (true, _) => user_in("To")?,
            (_, true) => user_in("P-Preferred-Identity")?,
            _ => user_in("From")?,
        };
        let flow = incoming.hop.flow;
        if is_register || !self.registrar.is_proven_connection(&user, flow) {
            self.check_digest(request, &user, flow)?;
        }
        Ok(user)
    }

    fn check_digest<'a>(
        &self,
        request: &'a Message,
        user: &UserId,
        flow: Flow,
    ) -> Result<(), Rejection> {
        let authenticator = &self.authenticator;
        let client = flow.remote.ip();
        let realm = self.config.domain.to_string();
        let headers =
            request.headers("Authorization").chain(request.headers("Proxy-Authorization"));
        let offered = headers.filter_map(DigestFields::parse);
        let offered = Vec::from_iter(
            offered.filter(|fields| fields.realm == realm && !fields.nonce.is_empty()),
        );
        // The digest of an old nonce is not looked at, or `stale` would tell a guesser the result.
        let with_nonce = |&fields: &DigestFields<'a>| {
            Some((fields, authenticator.read_nonce(fields.nonce, client)?))
        };
        let current = Vec::from_iter(
            offered.iter().filter_map(with_nonce).take(self.config.algorithms.len()),
        );
        if current.is_empty() {
            return Err(self.challenge(request, client, !offered.is_empty()));
        }

        let guesses = match self.registrar.client_on(user, flow) {
            Some(_) => vec![Limited::GuessesOnOwnFlow(user.clone(), flow)],
            None => vec![
                Limited::GuessesFrom(user.clone(), host_of(client)),
                Limited::Guesses(user.clone()),
            ],
        };
        if let Some(wait) = guesses.iter().filter_map(|limit| authenticator.wait_for(limit)).max() {
            let rejection = Rejection::new(503).cause("too many wrong passwords");
            return Err(rejection.header("Retry-After", wait.as_secs() + 1));
        }
        let right =
            current.iter().find(|(fields, _)| self.is_right(fields, user, request.method()));
        let Some((fields, nonce)) = right else {
            self.metrics.failed_authentications.add();
            for limit in guesses {
                authenticator.draw_on(limit);
            }
            return Err(Rejection::new(403).warning(101, "the user name or the password is wrong"));
        };
        // Without `qop` the digest does not cover the count, so the nonce is good only once.
        let count = u32::from_str_radix(fields.nc, 16).ok().filter(|_| !fields.qop.is_empty());
        if authenticator.used.borrow().is_full() && authenticator.used.borrow().get(nonce).is_none()
        {
            return Err(Rejection::overloaded("too many nonces are in use"));
        } else if !authenticator.use_nonce(*nonce, count.unwrap_or(0)) {
            return Err(self.challenge(request, client, true));
        }
        Ok(())
    }

    fn is_right(&self, fields: &DigestFields<'_>, user: &UserId, method: &str) -> bool {
        let algorithm = fields.algorithm().filter(|own| self.config.algorithms.contains(own));
        let Some((algorithm, password)) = algorithm.zip(self.accounts.password(user)) else {
            return false;
        };
        let Some(hashes) = password.hashes.iter().find(|own| own.username == fields.username)
        else {
            return false;
        };
        let hash = match algorithm {
            Algorithm::Md5 => &hashes.md5,
            Algorithm::Sha256 => &hashes.sha256,
        };
        let expected = fields.expected_response(algorithm, hash, method);
        expected.as_bytes().ct_eq(fields.response.to_ascii_lowercase().as_bytes()).into()
    }

    fn challenge(&self, request: &Message, client: IpAddr, is_stale: bool) -> Rejection {
        let (status, header) = if request.method() == "REGISTER" {
            (401, "WWW-Authenticate")
        } else {
            (407, "Proxy-Authenticate")
        };
        let mut algorithms = &self.config.algorithms[..];
        if algorithms.contains(&Algorithm::Md5) && takes_only_one_challenge(request) {
            algorithms = &[Algorithm::Md5];
        }
        let realm = &self.config.domain;
        let nonce = self.authenticator.new_nonce(client);
        let stale = if is_stale { ", stale=true" } else { "" };
        algorithms.iter().fold(Rejection::new(status), |rejection, algorithm| {
            let fields = format!("realm=\"{realm}\", nonce=\"{nonce}\", algorithm={algorithm}");
            rejection.header(header, format_args!("Digest {fields}, qop=\"auth\"{stale}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn authenticator() -> Authenticator {
        Authenticator::new(hmac::Key::new(hmac::HMAC_SHA256, b"secret"))
    }

    #[tokio::test(start_paused = true)]
    async fn a_nonce_is_good_from_one_address_once_for_each_count_and_for_five_minutes() {
        let authenticator = authenticator();
        let client = [192, 0, 2, 1].into();
        let text = authenticator.new_nonce(client);
        assert!(authenticator.read_nonce(&text, [192, 0, 2, 2].into()).is_none());
        assert!(authenticator.read_nonce(&format!("1{}", &text[1..]), client).is_none());
        let nonce = authenticator.read_nonce(&text, client).unwrap();
        let uses = [1, 3, 2, 3, 1, 100, 4].map(|count| authenticator.use_nonce(nonce, count));
        assert_eq!(uses, [true, true, true, false, false, true, false]);
        tokio::time::sleep(NONCE_LIFETIME - Duration::from_secs(1)).await;
        authenticator.sweep();
        assert!(authenticator.read_nonce(&text, client).is_some());
        assert!(!authenticator.use_nonce(nonce, 100));
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert!(authenticator.read_nonce(&text, client).is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_user_who_has_made_too_many_requests_can_still_make_an_urgent_one() {
        let authenticator = authenticator();
        let user = "sip:a@b".parse().unwrap();
        let accepted = (0..2000).filter(|_| authenticator.limit_rate(&user, false).is_ok()).count();
        assert_eq!(accepted, 1000);
        assert!(authenticator.limit_rate(&user, true).is_ok());
        tokio::time::sleep(REQUESTS.interval).await;
        assert!(authenticator.limit_rate(&user, false).is_ok());
    }
}
