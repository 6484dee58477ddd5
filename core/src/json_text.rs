//! Changes how JSON is written, and never what it says.

use crate::error::steers;

/// JSON with its layout changed and every token as it was written: indented, or with no space at
/// all. `None` if it is not JSON.
pub fn reformat_json(json: &str, indented: bool) -> Option<String> {
    serde_json::from_str::<&serde_json::value::RawValue>(json).ok()?;
    let (mut out, mut depth, mut in_string, mut escaped) = (String::new(), 0_usize, false, false);
    let mut last = ' ';
    for character in json.chars() {
        if in_string {
            (in_string, escaped) = (escaped || character != '"', !escaped && character == '\\');
        } else if character.is_ascii_whitespace() {
            continue;
        } else {
            let (opened, closes) = (matches!(last, '{' | '['), matches!(character, '}' | ']'));
            depth = depth + usize::from(opened) - usize::from(closes);
            if indented && (opened != closes || last == ',') {
                out.push('\n');
                out.push_str(&"  ".repeat(depth.min(20)));
            } else if indented && last == ':' {
                out.push(' ');
            }
            (in_string, last) = (character == '"', character);
        }
        out.push(character);
    }
    Some(out)
}

/// JSON allows DEL, the C1 controls and marks of direction unescaped, and terminals act on them.
pub fn escape_controls(json: String) -> String {
    if !json.contains(steers) {
        return json;
    }
    let escape = |c: char| match steers(c) {
        true => format!("\\u{:04x}", u32::from(c)),
        false => c.to_string(),
    };
    json.chars().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reformatting_changes_only_the_layout() {
        let compact = r#"{"a":[1.0,18446744073709551617],"b \", {":{}}"#;
        let indented = reformat_json(compact, true).unwrap();
        assert_eq!(
            indented,
            "{\n  \"a\": [\n    1.0,\n    18446744073709551617\n  ],\n  \"b \\\", {\": {}\n}"
        );
        assert_eq!(reformat_json(&indented, false).unwrap(), compact);
        assert_eq!(reformat_json("{", true), None);
    }
}
