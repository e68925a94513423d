//! A report as one HTML file that runs no script and loads nothing.

use super::table::Table;
use super::text::escape;

/// A part of a section.
#[derive(Debug, Clone)]
pub(crate) enum Block {
    /// Plain text; a blank line starts a new paragraph.
    Text(String),
    /// The SVG of a figure or heat map, inserted as it stands. Neighbouring ones share a grid.
    Svg(String),
    Table(Table),
    /// A listing, folded away under its summary.
    Code {
        summary: String,
        body: String,
    },
}

/// A headed part of a page.
#[derive(Debug, Clone, Default)]
pub(crate) struct Section {
    pub(crate) heading: String,
    pub(crate) blocks: Vec<Block>,
}

/// A report.
#[derive(Debug, Clone, Default)]
pub(crate) struct Page {
    pub(crate) title: String,
    /// Plain text that stands under the title.
    pub(crate) summary: String,
    pub(crate) sections: Vec<Section>,
}

impl Page {
    /// The whole document.
    pub(crate) fn html(&self) -> String {
        let (title, summary) = (escape(&self.title), paragraphs(&self.summary));
        let style = include_str!("page.css");
        let (mut contents, mut sections) = (String::new(), String::new());
        for (n, section) in (1..).zip(&self.sections) {
            let heading = escape(&section.heading);
            contents += &format!("<li><a href=\"#section-{n}\">{heading}</a></li>\n");
            sections += &format!("<section id=\"section-{n}\">\n<h2>{heading}</h2>\n");
            let figures = |a: &Block, b: &Block| matches!((a, b), (Block::Svg(_), Block::Svg(_)));
            for group in section.blocks.chunk_by(figures) {
                let html: String = group.iter().map(Block::html).collect();
                sections += &match group[0] {
                    Block::Svg(_) => format!("<div class=\"figures\">\n{html}</div>\n"),
                    _ => html,
                };
            }
            sections += "</section>\n";
        }
        if !contents.is_empty() {
            contents = format!("<nav aria-label=\"Contents\">\n<ol>\n{contents}</ol>\n</nav>\n");
        }
        format!(
            r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<header>
<h1>{title}</h1>
{summary}</header>
{contents}<main>
{sections}</main>
</body>
</html>
"#
        )
    }
}

impl Block {
    fn html(&self) -> String {
        match self {
            Self::Text(text) => paragraphs(text),
            Self::Svg(svg) => format!("<figure>\n{svg}</figure>\n"),
            Self::Table(table) => format!("<div class=\"table\">\n{}</div>\n", table.html()),
            Self::Code { summary, body } => {
                let line = |line: &str| line.split('\t').map(escape).collect::<Vec<_>>().join("\t");
                let body = body.lines().map(line).collect::<Vec<_>>().join("\n");
                let summary = escape(summary);
                format!(
                    "<details>\n<summary>{summary}</summary>\n\
                     <pre><code>{body}</code></pre>\n</details>\n"
                )
            }
        }
    }
}

fn paragraphs(text: &str) -> String {
    text.split("\n\n")
        .filter(|paragraph| !paragraph.trim().is_empty())
        .map(|paragraph| format!("<p>{}</p>\n", escape(paragraph.trim())))
        .collect()
}
