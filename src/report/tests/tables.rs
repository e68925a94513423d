use super::AWKWARD;
use crate::report::{Block, Cell, Column, Page, Section, Table, latex};

fn table(rows: Vec<Vec<Cell>>) -> Table {
    Table { caption: "Results".to_owned(), columns: vec![Column::text("method"), Column::number("dB")], rows }
}

#[test]
fn text_is_aligned_and_harmless() {
    let rows = vec![vec![Cell::text("µ\u{1b}\n中"), Cell::number(-12.5, "−12.5")], vec![Cell::text("ista")]];
    let expected = "Results\nmethod     dB\n------  -----\nµ\u{fffd} 中   −12.5\nista\n";
    assert_eq!(table(rows).text(), expected);
}

#[test]
fn csv_reads_back_exactly_and_holds_no_formula() {
    let cases = [
        ("a,\"b\"\nc", "a,\"b\"\nc", -1.0 / 3.0),
        ("=1+1", "'=1+1", 5e-324),
        (" @sum", "' @sum", f64::MAX),
        ("a;=1+1", "a;=1+1", 1.0),
        ("-x", "'-x", f64::NEG_INFINITY),
    ];
    let rows = cases.map(|(text, _, value)| vec![Cell::text(text), Cell::number(value, "?")]);
    let csv = table(rows.to_vec()).csv();
    let records: Vec<_> = csv::Reader::from_reader(csv.as_bytes()).into_records().collect();
    assert!(records.len() == cases.len() && csv.contains("\n\"a;=1+1\",1\n"));
    for (record, (_, text, value)) in records.into_iter().zip(cases) {
        let record = record.unwrap();
        assert_eq!((&record[0], record[1].parse()), (text, Ok(value)));
    }
}

#[test]
fn latex_spells_out_symbols() {
    for (text, expected) in [
        (r"a_b & 5% \x{}", r"a\_b \& 5\% \textbackslash{}x\{\}"),
        ("µs ± 2×ω, Ω", r"$\mu$s $\pm$ 2$\times{}\omega$, $\Omega$"),
        ("$λ$", r"\$$\lambda$\$"),
        ("[1] 10⁻³", "{[}1] 10$^{-}{}^{3}$"),
        ("é中", "é{[}U+4E2D]"),
    ] {
        assert_eq!(latex::escape(text), expected);
    }
    let rows = vec![vec![Cell::text("a-1"), Cell::number(-1e-3, "-1e-3")]];
    assert!(table(rows).latex().contains(r"a-1 & $-$1e$-$3 \\"));
}

#[test]
fn a_page_keeps_text_as_text() {
    let text = || AWKWARD.to_owned();
    let table = Table {
        caption: text(),
        columns: vec![Column::text(text())],
        rows: vec![vec![Cell::text(text()), Cell::number(0.0, text())]],
    };
    let code = Block::Code { summary: text(), body: format!("a\n\t{AWKWARD}") };
    let page = Page {
        title: text(),
        summary: text(),
        sections: vec![Section {
            heading: text(),
            blocks: vec![Block::Text(text()), Block::Table(table), code],
        }],
    };
    let html = page.html();
    assert!(!html.contains("<script") && !html.contains(['\0', '\u{1b}', '\u{202e}']));
    // The title and the heading each stand twice.
    assert_eq!(html.matches("&lt;script&gt;a &amp; &quot;b&quot;").count(), 12);
    assert!(html.contains("<code>a\n\t&lt;"));
}
