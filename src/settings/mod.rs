//! The settings file, with a module for each of its larger tables, and the state directory.

mod api;
pub(crate) mod api_tls;
mod mb2c;
pub(crate) mod openid;
mod quic;
mod recording;
mod sip;
pub(crate) mod state_dir;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use mcx_control::Domain;
use mcx_dataplane::{IoChoice, XdpChoice};
use serde::Deserialize;

pub(crate) use self::api::{Api, check_distinct};
use self::mb2c::Mb2c;
pub(crate) use self::mb2c::Mb2cConfig;
pub(crate) use self::quic::{Gateway, Quic};
pub(crate) use self::recording::{AuditSettings, Limits, RecordingSettings};
pub(crate) use self::sip::Sip;
use crate::util::secret::Secret;
use crate::util::text;

const MAX_FILE: u64 = 1 << 20;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) domain: Domain,
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) media: Media,
    pub(crate) api: Api,
    pub(crate) quic: Quic,
    pub(crate) sip: Sip,
    pub(crate) calls: Calls,
    pub(crate) recording: RecordingSettings,
    pub(crate) audit: AuditSettings,
    mb2c: Option<Mb2c>,
    #[serde(skip)]
    file: Option<PathBuf>,
    /// The keys that only a restart can change, as they are written.
    #[serde(skip)]
    fixed: BTreeMap<String, toml::Value>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Media {
    bind: Option<Addresses>,
    port: Option<Within<0, 65_534>>,
    advertise: Option<Addresses>,
    workers: Option<Within<1, 256>>,
    io: IoChoice,
    xdp_interface: Option<String>,
    xdp_mode: XdpChoice,
    cpus: Vec<usize>,
    dscp: Option<Within<0, 63>>,
    socket_buffer: Option<Within<4096, { 1 << 30 }>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Calls {
    max_legs: Option<Within<1, 100_000_000>>,
    max_calls: Option<Within<1, 100_000_000>>,
    answer_timeout_ms: Option<Within<10, 3_600_000>>,
    leg_timeout_s: Option<Within<0, 604_800>>,
    role_priorities: BTreeMap<String, u8>,
}

/// A number that is checked as it is read, so that an error names its line.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "i64")]
pub(crate) struct Within<const MIN: u32, const MAX: u32>(u32);

impl<const MIN: u32, const MAX: u32> Within<MIN, MAX> {
    fn get(self) -> u32 {
        self.0
    }

    fn into_u64(self) -> u64 {
        self.0.into()
    }
}

impl<const MIN: u32, const MAX: u32> TryFrom<i64> for Within<MIN, MAX> {
    type Error = String;

    fn try_from(value: i64) -> Result<Self, String> {
        let within = u32::try_from(value).ok().filter(|value| (MIN..=MAX).contains(value));
        within.map(Self).ok_or(format!("{value} is not from {MIN} to {MAX}"))
    }
}

/// One IP address, or a list with one of each version.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "toml::Value")]
struct Addresses(Vec<IpAddr>);

impl TryFrom<toml::Value> for Addresses {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let parse = |item: &toml::Value| {
            let ip = item.as_str().and_then(|text| text.parse::<IpAddr>().ok());
            let ip = ip.map(|ip| ip.to_canonical()).filter(|ip| !ip.is_multicast());
            ip.ok_or(format!("{item} is not the IP address of a host"))
        };
        let items = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
        match items.iter().map(parse).collect::<Result<Vec<_>, _>>()?[..] {
            [only] => Ok(Self(vec![only])),
            [one, other] if one.is_ipv4() != other.is_ipv4() => Ok(Self(vec![one, other])),
            _ => Err("give one address, or one of each IP version".into()),
        }
    }
}

impl Settings {
    /// Reads and checks a settings file. Paths in it are relative to the file.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let text = text::read(path, MAX_FILE)?;
        let named = |error| anyhow!("{}, {error}", path.display());
        let mut settings: Self = text::parse_toml(&text).map_err(named)?;
        settings.fixed = fixed_keys(text::parse_toml(&text).map_err(named)?);
        settings.file = Some(path.into());
        settings.check().with_context(|| path.display().to_string())?;
        let directories = [&mut settings.state_dir, &mut settings.recording.directory];
        let files = settings.api.paths().into_iter().chain(settings.sip.paths());
        for named in directories.into_iter().chain(files).flatten() {
            *named = path.parent().unwrap_or(Path::new("")).join(&named);
        }
        Ok(settings)
    }

    /// Reads the same file again, for a reload.
    pub(crate) fn read_again(&self) -> Result<Self> {
        Ok(self.file.as_deref().map(Self::read).transpose()?.unwrap_or_default())
    }

    pub(crate) fn fixed_keys_that_differ(&self, other: &Self) -> Vec<String> {
        let keys = BTreeSet::from_iter(self.fixed.keys().chain(other.fixed.keys()));
        keys.into_iter()
            .filter(|key| self.fixed.get(*key) != other.fixed.get(*key))
            .cloned()
            .collect()
    }

    fn check(&self) -> Result<()> {
        self.api.check()?;
        self.sip.check()?;
        let media = self.dataplane();
        let ports = u32::from(media.port)..u32::from(media.port) + 2 * u32::from(media.workers);
        ensure!(
            ports.end <= 65_536,
            "`media.port`: each worker needs two ports, and they would run past 65535"
        );
        ensure!(
            [0, media.workers.into()].contains(&media.cpus.len()),
            "`media.cpus`: give one CPU for each worker"
        );
        ensure!(
            media.xdp_interface.is_some() || media.xdp_mode == XdpChoice::Auto,
            "`media.xdp_mode`: it needs `media.xdp_interface`"
        );
        let quic = self.quic.listen().port();
        ensure!(
            media.port == 0 || !ports.contains(&quic.into()),
            "`quic.listen`: port {quic} is one of the media ports"
        );
        for ip in &media.advertise {
            let served = |bound: &IpAddr| {
                bound.is_ipv4() == ip.is_ipv4() || bound.is_ipv6() && bound.is_unspecified()
            };
            ensure!(!ip.is_unspecified(), "`media.advertise`: no client can reach {ip}");
            ensure!(
                media.bind.iter().any(served),
                "`media.advertise`: `media.bind` lacks the IP version of {ip}"
            );
        }
        Ok(())
    }

    pub(crate) fn dataplane(&self) -> mcx_dataplane::Config {
        let media = &self.media;
        let mut config = mcx_dataplane::Config::default();
        config.bind = media.bind.clone().map_or(config.bind, |addresses| addresses.0);
        config.advertise =
            media.advertise.clone().map_or(config.advertise, |addresses| addresses.0);
        config.port = media.port.map_or(18_000, |value| value.get() as u16);
        config.workers = media.workers.map_or(config.workers, |value| value.get() as u16);
        config.io = media.io;
        config.xdp_interface = media.xdp_interface.clone();
        config.xdp_mode = media.xdp_mode;
        config.cpus = media.cpus.clone();
        config.dscp = media.dscp.map_or(config.dscp, |value| value.get() as u8);
        config.socket_buffer =
            media.socket_buffer.map_or(config.socket_buffer, |value| value.get() as usize);
        if let Some(Within(seconds)) = self.calls.leg_timeout_s {
            config.leg_timeout = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
        }
        config
    }

    pub(crate) fn mb2c(&self) -> Option<Mb2cConfig> {
        self.mb2c.as_ref().map(|mb2c| mb2c.with_defaults(&self.domain))
    }

    pub(crate) fn control(&self) -> mcx_control::Config {
        self.control_with(&self.calls)
    }

    /// Makes the configuration of control, with another `[calls]` table in place of this one.
    pub(crate) fn control_with(&self, calls: &Calls) -> mcx_control::Config {
        let mut config = mcx_control::Config::default();
        config.domain = self.domain.clone();
        config.sip = self.sip.is_on();
        config.gateway = self.quic.gateway.is_some();
        let media = self.dataplane();
        config.workers = media.workers;
        config.addresses = [media.advertise, media.bind].concat();
        config.max_legs = calls.max_legs.map_or(config.max_legs, |value| value.get() as usize);
        config.max_calls = calls.max_calls.map_or(config.max_calls, |value| value.get() as usize);
        let timeout = calls.answer_timeout_ms.map(|ms| Duration::from_millis(ms.into_u64()));
        config.answer_timeout = timeout.unwrap_or(config.answer_timeout);
        config.role_priorities = calls.role_priorities.clone();
        config
    }
}

/// Picks out the keys that a reload cannot change, by their dotted names.
fn fixed_keys(file: toml::Table) -> BTreeMap<String, toml::Value> {
    let mut fixed = BTreeMap::new();
    for (name, value) in file {
        let toml::Value::Table(table) = value else {
            fixed.insert(name, value);
            continue;
        };
        let is_fixed = |key: &str| match name.as_str() {
            "api" => key == "listen",
            "calls" => key == "leg_timeout_s",
            "recording" => key == "directory",
            table => table != "audit",
        };
        let keys = table.into_iter().filter(|(key, _)| is_fixed(key));
        fixed.extend(keys.map(|(key, value)| (format!("{name}.{key}"), value)));
    }
    fixed
}

pub(crate) fn read_token(path: &Path) -> Result<Secret> {
    Secret::new(text::read(path, 8192)?.trim()).map_err(|why| anyhow!("{}: {why}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> String {
        let settings = text::parse_toml::<Settings>(text);
        settings
            .and_then(|settings| settings.check().map_err(|error| error.to_string()))
            .unwrap_err()
    }

    #[test]
    fn the_defaults_are_on_loopback() {
        let settings: Settings = text::parse_toml("").unwrap();
        assert_eq!(settings.api.listen().to_string(), "127.0.0.1:8380");
        assert_eq!(settings.quic.listen().to_string(), "127.0.0.1:8381");
        let media = settings.dataplane();
        assert_eq!((media.bind[0].is_loopback(), media.port, media.workers), (true, 18_000, 1));
    }

    #[test]
    fn an_error_names_its_line_and_cause() {
        for (text, wanted) in [
            (
                "[media]\n\nwrokers = 2",
                "line 3: unknown key `wrokers`; the nearest known key is `workers`",
            ),
            ("\n[meida]", "line 2: unknown key `meida`; the nearest known key is `media`"),
            ("[quic]\nlisen = 1", "line 2: unknown key `lisen`; the nearest known key is `listen`"),
            ("[media]\nworkers = 0", "line 2: `media.workers`: 0 is not from 1 to 256"),
            ("[media]\nbind = 'localhost'", "line 2: `media.bind`: \"localhost\" is not the IP"),
            ("[media]\nport = 65530\nworkers = 4", "would run past 65535"),
            ("[media]\nadvertise = '::1'", "lacks the IP version"),
            ("[api]\ntoken = 'a'\ntoken_file = 'b'", "not both"),
        ] {
            assert!(error(text).contains(wanted), "{}", error(text));
        }
    }

    #[test]
    fn an_error_never_quotes_the_token() {
        for text in
            ["[api]\ntoken = 424242", "[api]\ntoken = '424242 x'", "[api]\ntoken = \"424242"]
        {
            assert!(error(text).contains("line 2") && !error(text).contains("424242"), "{text}");
        }
    }
}
