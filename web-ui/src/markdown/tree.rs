//! Parses Markdown into a tree that cannot express a script, an image or an unsafe link.

use std::sync::Arc;

use pulldown_cmark::{
    Alignment, CodeBlockKind, Event, HeadingLevel, LinkType, OffsetIter as Events, Options, Parser,
    Tag,
};

const OPTIONS: Options =
    Options::ENABLE_TABLES.union(Options::ENABLE_STRIKETHROUGH).union(Options::ENABLE_TASKLISTS);

/// Anything nested deeper becomes plain text, so that no reply can exhaust the stack.
const DEEPEST: usize = 24;

#[derive(Clone, PartialEq)]
pub enum Node {
    Text(String),
    Code {
        language: String,
        text: String,
    },
    /// Shown by its description and address, and never fetched.
    Image {
        description: String,
        url: String,
    },
    Checkbox(bool),
    Break,
    Rule,
    Element(Kind, Vec<Node>),
}

/// Lets `Arc` compare the blocks that were kept by their address.
impl Eq for Node {}

#[derive(Clone, PartialEq)]
pub enum Kind {
    Paragraph,
    Heading(HeadingLevel),
    Quote,
    Bullets,
    Numbers {
        start: u64,
    },
    Item,
    Table,
    Row,
    Cell {
        heading: bool,
        alignment: Alignment,
    },
    Emphasis,
    Strong,
    Struck,
    Code,
    /// Always `http`, `https` or `mailto`.
    Link(String),
    /// Raw HTML, as its source.
    Source,
    Plain,
}

/// The top-level blocks of a text, each with its offset in the text.
#[derive(Default, PartialEq)]
pub struct Document {
    source: String,
    pub blocks: Vec<(usize, Arc<Node>)>,
}

impl Document {
    /// Parses `source`. If it only adds to `earlier`, all but that one's last two blocks are kept,
    /// so that a long reply still streams smoothly. Links by reference may then lag.
    pub fn parse(source: String, earlier: Option<&Self>) -> Self {
        let earlier = earlier.filter(|earlier| source.starts_with(&earlier.source));
        let (mut blocks, from) = match earlier.map(|earlier| &earlier.blocks[..]) {
            // Indentation before a block is part of its meaning.
            Some([kept @ .., (offset, _), _]) => {
                (kept.to_vec(), source[..*offset].rfind(['\n', '\r']).map_or(0, |end| end + 1))
            }
            _ => (Vec::new(), 0),
        };
        let mut events = Parser::new_ext(&source[from..], OPTIONS).into_offset_iter();
        while let Some((event, range)) = events.next() {
            blocks.push((from + range.start, Arc::new(node(event, &mut events, 0))));
        }
        drop(events);
        Self { source, blocks }
    }
}

/// Reads the node that `event` begins.
fn node(event: Event<'_>, events: &mut Events<'_>, depth: usize) -> Node {
    match event {
        Event::Start(_) if depth >= DEEPEST => Node::Text(text(events)),
        Event::Start(tag) => element(tag, events, depth + 1),
        Event::Text(text) | Event::Html(text) | Event::InlineHtml(text) => {
            Node::Text(text.into_string())
        }
        Event::Code(text) => Node::Element(Kind::Code, vec![Node::Text(text.into_string())]),
        Event::SoftBreak | Event::HardBreak => Node::Break,
        Event::Rule => Node::Rule,
        Event::TaskListMarker(done) => Node::Checkbox(done),
        // Footnotes and mathematics are not among the options.
        _ => Node::Text(String::new()),
    }
}

/// Reads nodes up to the end of the enclosing element.
fn children(events: &mut Events<'_>, depth: usize) -> Vec<Node> {
    let mut nodes = Vec::new();
    while let Some((event, _)) = events.next().filter(|(event, _)| !matches!(event, Event::End(_)))
    {
        nodes.push(node(event, events, depth));
    }
    nodes
}

fn element(tag: Tag<'_>, events: &mut Events<'_>, depth: usize) -> Node {
    let kind = match tag {
        Tag::CodeBlock(kind) => {
            let language = match &kind {
                CodeBlockKind::Fenced(info) => info.split_whitespace().next().unwrap_or_default(),
                CodeBlockKind::Indented => "",
            };
            let text = text(events).trim_end_matches('\n').to_owned();
            return Node::Code { language: language.to_owned(), text };
        }
        Tag::Image { dest_url, .. } => {
            return Node::Image { description: text(events), url: dest_url.into_string() };
        }
        Tag::Table(alignments) => return table(&alignments, children(events, depth)),
        Tag::TableHead | Tag::TableRow => Kind::Row,
        Tag::Paragraph => Kind::Paragraph,
        Tag::Heading { level, .. } => Kind::Heading(level),
        Tag::BlockQuote(_) => Kind::Quote,
        Tag::HtmlBlock => Kind::Source,
        Tag::List(None) => Kind::Bullets,
        Tag::List(Some(start)) => Kind::Numbers { start },
        Tag::Item => Kind::Item,
        Tag::Emphasis => Kind::Emphasis,
        Tag::Strong => Kind::Strong,
        Tag::Strikethrough => Kind::Struck,
        Tag::Link { link_type: LinkType::Email, dest_url, .. } => {
            Kind::Link(format!("mailto:{dest_url}"))
        }
        Tag::Link { dest_url, .. } if is_safe(&dest_url) => Kind::Link(dest_url.into_string()),
        _ => Kind::Plain,
    };
    Node::Element(kind, children(events, depth))
}

/// Tells each cell its place: the first row holds the headings.
fn table(alignments: &[Alignment], mut rows: Vec<Node>) -> Node {
    for (index, row) in rows.iter_mut().enumerate() {
        let Node::Element(_, cells) = row else { continue };
        for (cell, &alignment) in cells.iter_mut().zip(alignments) {
            if let Node::Element(kind, _) = cell {
                *kind = Kind::Cell { heading: index == 0, alignment };
            }
        }
    }
    Node::Element(Kind::Table, rows)
}

/// Reads up to the end of the enclosing element, and keeps only the text.
fn text(events: &mut Events<'_>) -> String {
    let (mut text, mut open) = (String::new(), 0);
    for (event, _) in events {
        match event {
            Event::Start(_) => open += 1,
            Event::End(_) if open == 0 => break,
            Event::End(_) => open -= 1,
            Event::Text(x) | Event::Code(x) | Event::Html(x) | Event::InlineHtml(x) => text += &x,
            _ => text.push(' '),
        }
    }
    text
}

fn is_safe(url: &str) -> bool {
    let url = url.to_ascii_lowercase();
    ["http://", "https://", "mailto:"].iter().any(|scheme| url.starts_with(scheme))
}
