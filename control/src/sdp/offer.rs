//! Parses an SDP offer. Real clients put lines in any order, in any case and with stray blanks,
//! which strict parsers refuse. Lines that are not understood are skipped.

use std::net::IpAddr;

use crate::refusal::{Result, refusal, require};

const MAX_SIZE: usize = 64 << 10;
const MAX_MEDIA_LINES: usize = 32;
/// Every format is looked up among the attributes and their parameters, so all three are limited.
const MAX_FORMATS: usize = 256;
const MAX_ATTRIBUTES: usize = 1024;
const MAX_FMTP_SIZE: usize = 8 << 10;

/// The session's own attributes, or those of one media line.
#[derive(Debug, Default)]
pub(super) struct Attributes<'a> {
    /// The address of `c=`, as it was written.
    connection: Option<&'a str>,
    all: Vec<(&'a str, &'a str)>,
    /// The type and value of each `b=` line.
    bandwidths: Vec<(&'a str, u32)>,
}

/// An `m=` line, with the attributes that follow it.
#[derive(Debug)]
pub(super) struct MediaLine<'a> {
    pub(super) kind: &'a str,
    pub(super) port: u16,
    pub(super) protocol: &'a str,
    pub(super) formats: Vec<&'a str>,
    pub(super) attributes: Attributes<'a>,
}

/// A parsed offer, which borrows from its text.
#[derive(Debug, Default)]
pub(crate) struct Offer<'a> {
    pub(super) session: Attributes<'a>,
    pub(super) lines: Vec<MediaLine<'a>>,
    pub(super) time: Option<&'a str>,
    /// Whether the offer has an `o=` line, and so keeps track of versions.
    pub(super) has_origin: bool,
}

impl<'a> Attributes<'a> {
    /// The values of all attributes with this name.
    pub(super) fn each(&self, name: &str) -> impl Iterator<Item = &'a str> {
        self.all
            .iter()
            .filter(move |(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| *value)
    }

    pub(super) fn get(&self, name: &str) -> Option<&'a str> {
        self.each(name).next()
    }

    /// The value of the `b=` line of this type, such as `AS`.
    pub(super) fn bandwidth(&self, kind: &str) -> Option<u32> {
        let (_, value) = self.bandwidths.iter().find(|(own, _)| own.eq_ignore_ascii_case(kind))?;
        Some(*value)
    }

    /// The values of the attributes `name` that apply to `format`, as `rtpmap` and `fmtp` do,
    /// without the leading format.
    pub(super) fn of_format(&self, name: &str, format: &str) -> impl Iterator<Item = &'a str> {
        self.each(name).filter_map(move |value| {
            let (own, rest) = value.split_once(char::is_whitespace).unwrap_or((value, ""));
            (own.eq_ignore_ascii_case(format) || own == "*").then(|| rest.trim())
        })
    }
}

/// The names and values in an `fmtp` attribute. The grammar of TS 24.380 separates them with `:`,
/// and its examples with `;`.
pub(super) fn parameters(fmtp: &str) -> impl Iterator<Item = (&str, &str)> {
    let pairs = fmtp.split([';', ':']).map(|part| part.split_once('=').unwrap_or((part, "")));
    pairs.map(|(name, value)| (name.trim(), value.trim()))
}

impl<'a> MediaLine<'a> {
    fn read(text: &'a str) -> Option<Self> {
        let mut words = text.split_whitespace();
        let kind = words.next()?;
        let port = words.next()?;
        let protocol = words.next()?;
        let port = port.split('/').next()?.parse().ok()?;
        Some(Self {
            kind,
            port,
            protocol,
            formats: words.collect(),
            attributes: Attributes::default(),
        })
    }

    pub(super) fn is(&self, kind: &str) -> bool {
        self.kind.eq_ignore_ascii_case(kind)
    }

    /// Whether this is the control line with this format name, such as `MCPTT`.
    pub(super) fn controls(&self, name: &str) -> bool {
        let is_named = self.formats.iter().any(|format| format.eq_ignore_ascii_case(name));
        self.is("application") && self.protocol.eq_ignore_ascii_case("udp") && is_named
    }
}

impl<'a> Offer<'a> {
    pub(crate) fn read(text: &'a str) -> Result<Self> {
        require!(text.len() <= MAX_SIZE, TooLarge, "an offer has at most {} KiB", MAX_SIZE >> 10);
        let mut offer = Self::default();
        for (text, number) in
            text.trim_start_matches('\u{feff}').lines().flat_map(|line| line.split('\r')).zip(1..)
        {
            // Control characters are refused, because parts of the offer are copied into the
            // answer.
            let is_forbidden = |letter: char| letter.is_control() && letter != '\t';
            let text = text.trim_matches(|letter: char| letter.is_whitespace() || letter == '\0');
            require!(
                !text.contains(is_forbidden),
                Invalid,
                "line {number} of `sdp` holds a control character"
            );
            let own =
                offer.lines.last_mut().map_or(&mut offer.session, |line| &mut line.attributes);
            match text.split_once('=').map(|(letter, value)| (letter.trim(), value.trim())) {
                Some(("m" | "M", value)) => {
                    let bad = || {
                        refusal!(
                            Invalid,
                            "line {number} of `sdp` is not `m=<media> <port> <protocol> <formats>`"
                        )
                    };
                    offer.lines.push(MediaLine::read(value).ok_or_else(bad)?);
                    require!(
                        offer.lines.len() <= MAX_MEDIA_LINES,
                        TooLarge,
                        "an offer has at most {MAX_MEDIA_LINES} media lines"
                    );
                }
                Some(("c" | "C", value)) => own.connection = value.split_whitespace().nth(2),
                Some(("a" | "A", value)) => {
                    let (name, value) = value.split_once(':').unwrap_or((value, ""));
                    own.all.push((name.trim(), value.trim()));
                }
                Some(("b" | "B", value)) => {
                    if let Some((kind, value)) = value.split_once(':')
                        && let Ok(value) = value.trim().parse()
                    {
                        own.bandwidths.push((kind.trim(), value));
                    }
                }
                Some(("o" | "O", _)) => offer.has_origin = true,
                Some(("t" | "T", value)) => offer.time = offer.time.or(Some(value)),
                _ => {}
            }
        }
        require!(!offer.lines.is_empty(), Invalid, "`sdp` has no media line (`m=`)");
        offer.check_size()?;
        Ok(offer)
    }

    fn check_size(&self) -> Result {
        let formats: usize = self.lines.iter().map(|line| line.formats.len()).sum();
        require!(formats <= MAX_FORMATS, TooLarge, "an offer has at most {MAX_FORMATS} formats");
        let all = || self.lines.iter().map(|line| &line.attributes).chain([&self.session]);
        require!(
            all().map(|attributes| attributes.all.len()).sum::<usize>() <= MAX_ATTRIBUTES,
            TooLarge,
            "an offer has at most {MAX_ATTRIBUTES} attributes"
        );
        let values = all().flat_map(|attributes| attributes.each("fmtp"));
        require!(
            values.map(str::len).sum::<usize>() <= MAX_FMTP_SIZE,
            TooLarge,
            "an offer has at most {} KiB of `fmtp`",
            MAX_FMTP_SIZE >> 10
        );
        Ok(())
    }

    pub(crate) fn is_for_video(&self) -> bool {
        self.lines.iter().any(|line| line.controls("MCVideo") && line.port != 0)
    }

    fn floor_line(&self) -> Option<&MediaLine<'a>> {
        self.lines.iter().find(|line| line.controls("MCPTT") && line.port != 0)
    }

    pub(crate) fn has_floor_line(&self) -> bool {
        self.floor_line().is_some()
    }

    /// Whether there is a floor line that does not ask for a call without floor control.
    pub(crate) fn asks_for_floor_control(&self) -> bool {
        self.floor_line().is_some_and(|line| {
            let mut all = line.attributes.of_format("fmtp", "MCPTT").flat_map(parameters);
            all.all(|(name, _)| !name.eq_ignore_ascii_case("mc_no_floor_ctrl"))
        })
    }

    pub(crate) fn has_port(&self, port: u16) -> bool {
        self.lines.iter().any(|line| line.port == port)
    }

    /// The value of an attribute of a line, or else of the session.
    pub(super) fn attribute(&self, line: &MediaLine<'a>, name: &str) -> Option<&'a str> {
        line.attributes.get(name).or(self.session.get(name))
    }

    /// The address of a line's `c=`, or else of the session's, or why there is none.
    pub(super) fn address(&self, line: &MediaLine<'_>) -> std::result::Result<IpAddr, String> {
        let text = line
            .attributes
            .connection
            .or(self.session.connection)
            .ok_or("it has no address (`c=`)")?;
        let address = text.split('/').next().unwrap_or(text).trim_matches(['[', ']']);
        address
            .parse()
            .map_err(|_| "its `c=` is not an IP address, and names are not looked up".into())
    }

    /// Whether the offerer sends on a line, and whether it receives.
    pub(super) fn direction(&self, line: &MediaLine<'_>) -> (bool, bool) {
        let of = |attributes: &Attributes<'_>| {
            let all = [
                ("sendrecv", true, true),
                ("sendonly", true, false),
                ("recvonly", false, true),
                ("inactive", false, false),
            ];
            let (_, sends, receives) =
                all.into_iter().find(|(name, ..)| attributes.get(name).is_some())?;
            Some((sends, receives))
        };
        of(&line.attributes).or_else(|| of(&self.session)).unwrap_or((true, true))
    }
}
