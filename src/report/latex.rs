//! Text that pdflatex typesets as it stands, with no extra package.

use super::text::printable;

/// The commands for α to ω, in Unicode's order.
const GREEK: &str = r"\alpha \beta \gamma \delta \varepsilon \zeta \eta \theta \iota \kappa \lambda
    \mu \nu \xi o \pi \rho \varsigma \sigma \tau \upsilon \varphi \chi \psi \omega";
/// The commands for Α to Ω; the lone `?` stands for an unassigned code point.
const CAPITAL_GREEK: &str = r"\mathrm{A} \mathrm{B} \Gamma \Delta \mathrm{E} \mathrm{Z} \mathrm{H}
    \Theta \mathrm{I} \mathrm{K} \Lambda \mathrm{M} \mathrm{N} \Xi \mathrm{O} \Pi \mathrm{P} ?
    \Sigma \mathrm{T} \Upsilon \Phi \mathrm{X} \Psi \Omega";

/// Escapes `text`. A character that pdflatex cannot set is spelt as its code point: `[U+4E2D]`.
pub(super) fn escape(text: &str) -> String {
    let mut out = String::new();
    for c in printable(text).chars() {
        if let Some(formula) = formula(c) {
            // One formula for neighbouring symbols keeps the digits of an exponent together.
            if out.ends_with('$') && !out.ends_with(r"\$") {
                out.pop();
                out += "{}";
            } else {
                out.push('$');
            }
            out += &formula;
            out.push('$');
            continue;
        }
        match c {
            '&' | '%' | '$' | '#' | '_' | '{' | '}' => out.extend(['\\', c]),
            '\\' => out += r"\textbackslash{}",
            '~' => out += r"\textasciitilde{}",
            '^' => out += r"\textasciicircum{}",
            '`' => out += r"\textasciigrave{}",
            '"' => out += r#"\texttt{"}"#,
            // After the end of a row or a rule, these would be read as its arguments.
            '[' | '*' if out.trim().is_empty() => out.extend(['{', c, '}']),
            '-' if out.ends_with('-') => out += "{}-",
            '–' => out += "--",
            '—' => out += "---",
            '‘' => out += "`",
            '’' => out += "'",
            '“' => out += "``",
            '”' => out += "''",
            '…' => out += r"\dots{}",
            '\u{a0}' => out += "~",
            '\u{2009}' | '\u{202f}' => out += r"\,",
            // Latin letters that the default font encoding has.
            ' '..='~' | 'À'..='ÿ' | 'Œ' | 'œ' | 'Ł' | 'ł' | 'Š' | 'š' | 'Ž' | 'ž' | 'Č' | 'č'
                if !"ÐÞðþ".contains(c) =>
            {
                out.push(c);
            }
            _ => out += &format!("{{[}}U+{:04X}]", u32::from(c)),
        }
    }
    out
}

/// The maths-mode spelling of a character that needs one.
fn formula(c: char) -> Option<String> {
    let nth = |names: &'static str, first: char| {
        let offset = u32::from(c) - u32::from(first);
        names.split_whitespace().nth(offset as usize)
    };
    for (script, forms) in [('^', "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"), ('_', "₀₁₂₃₄₅₆₇₈₉₊₋")]
    {
        if let Some((_, plain)) = forms.chars().zip("0123456789+-".chars()).find(|p| p.0 == c) {
            return Some(format!("{script}{{{plain}}}"));
        }
    }
    let command = match c {
        'α'..='ω' => nth(GREEK, 'α')?,
        'Α'..='Ω' => nth(CAPITAL_GREEK, 'Α')?,
        'µ' => r"\mu",
        'ϵ' => r"\epsilon",
        'ϕ' => r"\phi",
        '<' => "<",
        '>' => ">",
        '|' => "|",
        '−' => "-",
        '±' => r"\pm",
        '×' => r"\times",
        '÷' => r"\div",
        '·' | '⋅' => r"\cdot",
        '≤' => r"\leq",
        '≥' => r"\geq",
        '≠' => r"\neq",
        '≈' => r"\approx",
        '∞' => r"\infty",
        '∈' => r"\in",
        '√' => r"\surd",
        '‖' => r"\|",
        'ℓ' => r"\ell",
        '→' => r"\rightarrow",
        '←' => r"\leftarrow",
        '↑' => r"\uparrow",
        '↓' => r"\downarrow",
        '†' => r"\dagger",
        '°' => r"^{\circ}",
        _ => return None,
    };
    Some(command.to_owned())
}
