//! The matcher agrees with a plain recursive one.
#![no_main]

use ferrybox_core::Pattern;
use ferrybox_core::limits::check_type;

fn matches(pattern: &[&str], words: &[&str]) -> bool {
    match (pattern, words) {
        ([], []) | (["**"], [_, ..]) => true,
        ([wanted, pattern @ ..], [word, words @ ..]) => {
            (*wanted == "*" || wanted == word) && matches(pattern, words)
        }
        _ => false,
    }
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (text, event_type) = input.split_once('\n').unwrap_or((input, "a.b"));
    if let (Ok(pattern), Ok(())) = (text.parse::<Pattern>(), check_type(event_type)) {
        let [wanted, words] = [text, event_type].map(|name| name.split('.').collect::<Vec<_>>());
        assert_eq!(pattern.matches(event_type), matches(&wanted, &words));
    }
});
