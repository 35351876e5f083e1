//! Shows a reply's Markdown. Text reaches the document as text nodes only, never as HTML.

mod colour;
mod tree;

use std::sync::Arc;

use leptos::prelude::*;
use pulldown_cmark::{Alignment, HeadingLevel};

use self::tree::{Document, Kind, Node};
use crate::view::{CopyButton, Icon, icons};

/// Only the blocks that change are drawn again, so a selection survives while a reply streams.
#[component]
pub fn Markdown(source: Memo<String>, growing: Memo<bool>) -> impl IntoView {
    let document = Memo::new(move |earlier: Option<&Document>| {
        let growing = growing.get();
        Document::parse(source.get(), earlier.filter(|_| growing))
    });
    let block = move |index: usize| {
        let block = Memo::new(move |_| Some(Arc::clone(&document.read().blocks.get(index)?.1)));
        move || block.get().map(|node| show(Node::clone(&node)))
    };
    let length = Memo::new(move |_| document.read().blocks.len());
    view! { <For each=move || 0..length.get() key=|index| *index children=block /> }
}

fn show(node: Node) -> AnyView {
    match node {
        Node::Text(text) => text.into_any(),
        Node::Code { language, text } => code(language, text).into_any(),
        Node::Image { description, url } => view! {
            <span
                class="unfetched"
                title="Images are never loaded: an address can carry your words away."
            >
                <Icon path=icons::IMAGE />
                {format!("Image not loaded: {description} ({url})")}
            </span>
        }
        .into_any(),
        Node::Checkbox(done) => view! {
            <input type="checkbox" disabled=true checked=done aria-label="Done" />
        }
        .into_any(),
        Node::Break => view! { <br /> }.into_any(),
        Node::Rule => view! { <hr /> }.into_any(),
        Node::Element(kind, children) => element(kind, children.into_iter().map(show).collect()),
    }
}

fn element(kind: Kind, inner: Vec<AnyView>) -> AnyView {
    match kind {
        Kind::Paragraph => view! { <p>{inner}</p> }.into_any(),
        // The page's own headings come first.
        Kind::Heading(HeadingLevel::H1) => view! { <h3>{inner}</h3> }.into_any(),
        Kind::Heading(HeadingLevel::H2) => view! { <h4>{inner}</h4> }.into_any(),
        Kind::Heading(_) => view! { <h5>{inner}</h5> }.into_any(),
        Kind::Quote => view! { <blockquote>{inner}</blockquote> }.into_any(),
        Kind::Bullets => view! { <ul>{inner}</ul> }.into_any(),
        Kind::Numbers { start } => view! { <ol start=start>{inner}</ol> }.into_any(),
        Kind::Item => view! { <li>{inner}</li> }.into_any(),
        Kind::Table => {
            view! { <div class="table" tabindex="0"><table><tbody>{inner}</tbody></table></div> }
                .into_any()
        }
        Kind::Row => view! { <tr>{inner}</tr> }.into_any(),
        Kind::Cell { heading, alignment } => {
            let class = match alignment {
                Alignment::Center => "centre",
                Alignment::Right => "right",
                Alignment::Left | Alignment::None => "",
            };
            match heading {
                true => view! { <th class=class scope="col">{inner}</th> }.into_any(),
                false => view! { <td class=class>{inner}</td> }.into_any(),
            }
        }
        Kind::Emphasis => view! { <em>{inner}</em> }.into_any(),
        Kind::Strong => view! { <strong>{inner}</strong> }.into_any(),
        Kind::Struck => view! { <del>{inner}</del> }.into_any(),
        Kind::Code => view! { <code>{inner}</code> }.into_any(),
        Kind::Link(url) => {
            let title = url.clone();
            view! { <a href=url title=title target="_blank" rel="noopener noreferrer">{inner}</a> }
                .into_any()
        }
        Kind::Source => view! { <p class="source">{inner}</p> }.into_any(),
        Kind::Plain => inner.into_any(),
    }
}

fn code(language: String, text: String) -> impl IntoView {
    let run = |(class, text): (Option<&'static str>, &str)| match class {
        Some(class) => view! { <span class=class>{text.to_owned()}</span> }.into_any(),
        None => text.to_owned().into_any(),
    };
    let runs = colour::runs(&language, &text).into_iter().filter(|run| !run.1.is_empty());
    let runs = runs.map(run).collect_view();
    view! {
        <figure class="code">
            <figcaption>
                <span>{language}</span>
                <CopyButton label="Copy code" text=move || text.clone() />
            </figcaption>
            <pre tabindex="0"><code>{runs}</code></pre>
        </figure>
    }
}
