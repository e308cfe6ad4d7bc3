//! Reading and writing the XML of SIP bodies. Elements are found by their local names, since
//! clients differ in prefixes and even in namespaces.

use roxmltree::{Document, Node, ParsingOptions};

use super::BodyError;

pub(crate) const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n";

const MAX_DEPTH: usize = 32;
const MAX_NODES: u32 = 20_000;
/// The most attributes in a document. The parser compares those of one element with each other.
const MAX_ATTRIBUTES: usize = 4096;

/// Reads a document. One with a document type is refused, so no entity can be defined.
pub(crate) fn parse(text: &str) -> Result<Document<'_>, BodyError> {
    let text = text.trim_matches(['\u{feff}', ' ', '\t', '\r', '\n', '\0']);
    if depth(text) > MAX_DEPTH {
        return Err(BodyError::TooLarge(format!("XML is at most {MAX_DEPTH} elements deep")));
    } else if memchr::memchr_iter(b'=', text.as_bytes()).count() > MAX_ATTRIBUTES {
        return Err(BodyError::TooLarge(format!("XML has at most {MAX_ATTRIBUTES} attributes")));
    }
    let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..Default::default() };
    Document::parse_with_options(text, options).map_err(|error| match error {
        roxmltree::Error::DtdDetected => BodyError::malformed("XML may define no entities"),
        roxmltree::Error::NodesLimitReached => {
            BodyError::TooLarge(format!("XML has at most {MAX_NODES} nodes"))
        }
        other => BodyError::malformed(format!("the XML is broken at {}", other.pos())),
    })
}

/// Measures the nesting, before the parser's recursion meets it.
fn depth(mut text: &str) -> usize {
    let mut depth: usize = 0;
    let mut deepest = 0;
    while let Some((_, markup)) = text.split_once('<') {
        let opaque = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
        if let Some((start, end)) = opaque.iter().find(|(start, _)| markup.starts_with(start)) {
            text = markup[start.len()..].split_once(end).map_or("", |(_, rest)| rest);
            continue;
        }
        let mut quote = None;
        let end = markup.find(|letter| {
            match quote {
                Some(open) if open == letter => quote = None,
                None if letter == '"' || letter == '\'' => quote = Some(letter),
                _ => {}
            }
            quote.is_none() && letter == '>'
        });
        let (tag, rest) = markup.split_at(end.unwrap_or(markup.len()));
        if tag.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !tag.ends_with('/') {
            depth += 1;
            deepest = deepest.max(depth);
        }
        text = rest;
    }
    deepest
}

/// Returns the elements at or below `node` that have this local name.
pub(crate) fn all<'a, 'input>(
    node: Node<'a, 'input>,
    name: &str,
) -> impl Iterator<Item = Node<'a, 'input>> {
    node.descendants().filter(move |own| own.tag_name().name().eq_ignore_ascii_case(name))
}

pub(crate) fn find<'a, 'input>(node: Node<'a, 'input>, name: &str) -> Option<Node<'a, 'input>> {
    all(node, name).next()
}

/// Returns the first text within an element, trimmed, also if another element wraps it.
pub(crate) fn text<'a>(node: Node<'a, '_>) -> Option<&'a str> {
    let texts = node.descendants().filter(Node::is_text).filter_map(|own| own.text());
    texts.map(str::trim).find(|text| !text.is_empty())
}

/// Returns the text of the first element with this local name.
pub(crate) fn text_of<'a>(node: Node<'a, '_>, name: &str) -> Option<&'a str> {
    text(find(node, name)?)
}

pub(crate) fn attribute<'a>(node: Node<'a, '_>, name: &str) -> Option<&'a str> {
    let mut attributes = node.attributes();
    attributes.find(|own| own.name().eq_ignore_ascii_case(name)).map(|own| own.value().trim())
}

/// Makes text safe as content and in a quoted attribute. What XML cannot hold at all is replaced.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for letter in text.chars() {
        match letter {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            '\t' | '\r' | '\n' => escaped.push(' '),
            ..' ' | '\u{fffe}' | '\u{ffff}' => escaped.push('\u{fffd}'),
            _ => escaped.push(letter),
        }
    }
    escaped
}

pub(crate) const RESOURCE_LISTS: &str = "application/resource-lists+xml";

/// Returns the URI of each entry of a resource list (RFC 4826).
pub(crate) fn resource_list(text: &str) -> Result<Vec<String>, BodyError> {
    let document = parse(text)?;
    let entries = all(document.root(), "entry");
    Ok(entries.filter_map(|entry| attribute(entry, "uri")).map(String::from).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entities_and_deep_nesting_are_refused_however_they_are_disguised() {
        assert!(parse("<!DOCTYPE a [<!ENTITY b \"c\">]><a>&b;</a>").is_err());
        for level in
            ["<a>", "<a b='/>'>", "<a><!-- </a> -->", "<a><![CDATA[</a>]]>", "<a><!--></a>-->"]
        {
            assert!(matches!(parse(&level.repeat(40)), Err(BodyError::TooLarge(_))), "{level}");
        }
        assert!(parse(&format!("<a>{}</a>", "<b/><c></c>".repeat(100))).is_ok());
    }

    #[test]
    fn escaped_text_reads_back_as_text() {
        let written = format!("<a b=\"{0}\">{0}</a>", escape("<x>&\"ü\u{1}"));
        let document = parse(&written).unwrap();
        let root = document.root_element();
        assert_eq!([text(root), attribute(root, "b")], [Some("<x>&\"ü\u{fffd}"); 2]);
    }
}
