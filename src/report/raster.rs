//! SVG to PNG, with an embedded font so that every machine gives the same picture.

use std::collections::BTreeSet;

use resvg::tiny_skia::{Color, Pixmap, Transform};
use resvg::usvg::{Font, FontData, FontKey, FontResolver, Options, Resolvers, Tree};
use serde_json::Value;

use crate::{Error, Result};

const DPI: f32 = 300.0;

/// Answers every request for a font with DejaVu Sans.
struct Embedded;

impl FontResolver for Embedded {
    fn select_font(&self, _: &Font) -> Option<FontKey> {
        Some(FontKey(0))
    }

    fn select_fallback(&self, _: char, _: &Font, _: &[FontKey]) -> Option<FontKey> {
        None
    }

    fn load(&self, _: FontKey) -> Option<FontData> {
        Some(FontData::new(dejavu::sans::regular(), 0))
    }
}

/// Collects the characters of all titles, labels and names in a tree of results.
fn drawn_text(tree: &Value, is_drawn: bool, found: &mut BTreeSet<char>) {
    match tree {
        Value::String(text) if is_drawn => found.extend(text.chars()),
        Value::Array(items) => items.iter().for_each(|item| drawn_text(item, is_drawn, found)),
        Value::Object(table) => table.iter().for_each(|(key, value)| {
            drawn_text(value, ["title", "label", "names", "values"].contains(&key.as_str()), found);
        }),
        _ => {}
    }
}

/// Says which characters of some results the embedded font lacks, if any.
pub(crate) fn glyph_warning(results: &Value) -> Option<String> {
    let (face, mut found) = (ttf_parser::Face::parse(dejavu::sans::regular(), 0).ok()?, BTreeSet::new());
    drawn_text(results, false, &mut found);
    let missing: String =
        found.into_iter().filter(|&c| !c.is_control() && face.glyph_index(c).is_none()).take(20).collect();
    (!missing.is_empty()).then(|| {
        format!("the font of the PNG figures lacks {missing}, which show as boxes there; use the SVG figures, or change the title or label")
    })
}

/// Renders one of this module's SVG documents at 300 dots per inch.
pub(crate) fn png(svg: &str) -> Result<Vec<u8>> {
    let failed = |cause: String| Error::failure(format!("cannot render the figure: {cause}"));
    let options = Options::default();
    let resolvers = Resolvers { font: &Embedded, ..Resolvers::default() };
    let tree = Tree::from_str(svg, &options, &resolvers).map_err(|e| failed(e.to_string()))?;
    let zoom = DPI / options.dpi;
    let [width, height] = [tree.size().width(), tree.size().height()].map(|l| (l * zoom).round());
    let mut pixmap = (width * height <= 1e8)
        .then(|| Pixmap::new(width as u32, height as u32))
        .flatten()
        .ok_or_else(|| failed(format!("it would have {width} × {height} pixels")))?;
    pixmap.fill(Color::WHITE);
    resvg::render(&tree, Transform::from_scale(zoom, zoom), &mut pixmap.as_mut());
    let bytes = pixmap.encode_png().map_err(|e| failed(e.to_string()))?;
    Ok(with_resolution(bytes))
}

/// Inserts a `pHYs` chunk, from which LaTeX and word processors take the picture's printed size.
fn with_resolution(mut png: Vec<u8>) -> Vec<u8> {
    // The signature and the header chunk, whose lengths the format fixes.
    const HEADER_END: usize = 33;
    let per_metre = ((DPI / 0.0254).round() as u32).to_be_bytes();
    let body = [&b"pHYs"[..], &per_metre, &per_metre, &[1]].concat();
    let mut crc = flate2::Crc::new();
    crc.update(&body);
    let chunk = [&9u32.to_be_bytes()[..], &body, &crc.sum().to_be_bytes()].concat();
    png.splice(HEADER_END..HEADER_END, chunk);
    png
}
