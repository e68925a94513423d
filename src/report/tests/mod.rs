//! Checks that read the output back with an XML parser, a PNG decoder and a CSV reader.

mod drawings;
mod tables;

/// Markup, quotes, control characters and characters that XML forbids.
const AWKWARD: &str = "<script>a & \"b\"</script>]]>\u{0}\u{1b}[2J\u{ffff}\u{202e}";
