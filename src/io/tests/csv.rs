//! Tables as people save them.

use super::*;
use crate::io::text::decode;

fn table(bytes: impl Into<Vec<u8>>) -> Result<Array> {
    open_bytes("t.csv", bytes)?.read("t")
}

#[test]
fn every_form_gives_the_clean_table() {
    let clean = Array::new([2, 3], vec![1.5, -2.0, 0.25, 4.0, 5.0, -0.5]).unwrap();
    for text in [
        "1.5,-2,0.25\n4,5,-0.5\n",
        "\u{feff}1.5,-2,0.25\r\n4,5,-0.5",
        "1.5,-2,0.25\r4,5,-0.5\r\u{1a}",
        "1,5;-2;0,25\n4;5;-0,5\n",
        "sep=;\n1,5;-2;0,25;\n;;;\n4;5;-0,5;\n",
        "\"1,5\",\"-2\",\"0,25\"\n\"4\",\"5\",\"-0,5\"\n",
        "1,5\t-2\t0,25\n4\t5\t-0,5\n",
        "  1.5e0  -2.0e0  2.5e-1\n  4.0e0   5.0e0 -5.0e-1\n",
        "1.5 | -2 | .25\n4 | +5 | \u{2212}0.5\n",
        "Pilots of run 3, 2024\n\na,b,c\n1.5, -2, 0.25\n\n4, 5, -0.5\n,,\n",
        "Run,3\n\"two\nlines\",b,c\n1.5,-2,0.25\n4,5,-0.5\n",
        "Run 3 of the test\n1.5 -2 0.25\n4 5 -0.5\n",
        "# a \"comment\n1.5,-2,0.25\n% another\n4,5,-0.5\n",
        ",0,1,2\n0,1.5,-2.0,0.25\n1,4.0,5.0,-0.5\n",
        "0,1,2\n1.5,-2.0,0.25\n4.0,5.0,-0.5\n",
        "\"\",\"V1\",\"V2\",\"V3\"\n\"1\",1.5,-2,0.25\n\"2\",4,5,-0.5\n",
        "name,a,b,c\nfirst,1.5,-2,0.25\nsecond,4,5,-0.5\n",
        "```csv\n1.5,-2,0.25\n4,5,-0.5\n```\n",
        ",,,\n,1.5,-2,0.25\n,4,5,-0.5\n",
    ] {
        assert_eq!(table(text), Ok(clean.clone()), "{text:?}");
    }
}

#[test]
fn encodings() {
    let text = "Größe\r\n1.5\r\n";
    let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
        mark.encode_utf16().chain(text.encode_utf16()).flat_map(unit).collect()
    };
    for bytes in [
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        utf16("", u16::to_be_bytes),
        "\u{feff}".chars().chain(text.chars()).flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        b"Gr\xc3\xb6\xdfe\r\n1.5\r\n".to_vec(),
        b"Gr\xf6\xdfe\r\n1.5\r\n".to_vec(),
    ] {
        assert_eq!(decode(&bytes).unwrap(), "Größe\n1.5\n");
        assert_eq!(entries(&table(bytes).unwrap()), [1.5.into()]);
    }
    assert_refused(decode(b"\xff\xfea"), &["UTF-8"]);
    assert_refused(decode(b"abc\0def"), &["binary"]);
}

#[test]
fn complex_tables() {
    let values = vec![Complex64::new(3.0, 0.0), Complex64::new(1.0, -2.5)];
    for text in
        ["3\n1-2.5i", " (3+0j)\n (1-2.5j)\n", "3 + 0i\n1 - 2.5i\n", "3;\n1-2,5i;\n", "Re,Im\n3,0\n1,-2.5\n"]
    {
        assert_eq!(table(text), Array::new([2, 1], values.clone()), "{text:?}");
    }
    assert_eq!(table(" (3+0j)  (1-2.5j)\n"), Array::new([1, 2], values));
}

#[test]
fn one_comma_to_a_line() {
    assert_eq!(table("1,2\n3,4\n"), Array::new([2, 2], vec![1.0, 2.0, 3.0, 4.0]));
    assert_eq!(table("1,25\n-0,5\n"), Array::new([2, 1], vec![1.25, -0.5]));
    assert_refused(table("1,25\n3,5\n"), &["line 1", "sep=;"]);
    assert_eq!(table("sep=;\n1,25\n3,5\n"), Array::new([2, 1], vec![1.25, 3.5]));
    assert_eq!(table("sep=,\n1,25\n3,5\n").unwrap().shape(), [2, 2]);
}

#[test]
fn doubtful_data_is_never_passed_over() {
    for (text, words) in [
        ("1.0,2.x,3\n4,5,6\n", ["line 1, column 2", "`2.x`"]),
        ("oops,2,3\n4,5,6\n7,8,9\n", ["line 1, column 1", "`oops`"]),
        ("1.2x\n3\n", ["line 1", "`1.2x`"]),
        ("y\nabout 1.5\n3\n", ["line 2", "`about"]),
        ("NA\n3\n", ["line 1", "missing"]),
        ("1.5\n#N/A\n3\n", ["line 2", "missing"]),
        ("1,2,3\n\n\n4,,6\n", ["line 4, column 2", "empty"]),
        (",2,3\n4,5,6\n", ["line 1, column 1", "empty"]),
        ("1,2,3\n4,5\n", ["line 2 has 2 values", "line 1 has 3"]),
        ("1,2,3\nTotal\n", ["line 2", "`Total`"]),
        ("1.234,5;2\n3;4\n", ["line 1", "thousands"]),
        ("1.234;2\n3,5;4\n", ["line 2", "one decimal mark"]),
        ("1,234\t2\n3\t4\n", ["`1,234`", "thousands"]),
        ("# shape: 2 2 2\n1,2,3\n", ["needs 8 values", "# shape:"]),
        ("a,b\n", ["t.csv", "no row of numbers"]),
    ] {
        assert_refused(table(text), &words);
    }
}
