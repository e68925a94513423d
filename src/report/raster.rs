//! SVG to PNG, with an embedded font so that every machine gives the same picture.

use resvg::tiny_skia::{Color, Pixmap, Transform};
use resvg::usvg::{Font, FontData, FontKey, FontResolver, Options, Resolvers, Tree};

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
