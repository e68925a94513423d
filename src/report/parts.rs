//! The parts of a report in memory, for a caller that shows them itself.

use crate::Result;

/// The table and the figures of a report.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ReportParts {
    /// The table as an HTML `<table>`, with all text escaped.
    pub html: String,
    /// The same for LaTeX.
    pub latex: String,
    /// The report's CSV file.
    pub csv: String,
    /// `by-layer.csv`, if any method was scored after each layer.
    pub csv_by_layer: Option<String>,
    /// The name and the SVG of each figure.
    pub figures: Vec<(String, String)>,
}

impl ReportParts {
    /// One of the [`figures`](Self::figures) as PNG.
    pub fn png(svg: &str) -> Result<Vec<u8>> {
        super::png(svg)
    }
}
