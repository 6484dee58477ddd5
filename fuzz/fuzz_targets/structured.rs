//! Whatever is read as a structured event prints as one harmless line, which reads back.
#![no_main]

use ferrybox_core::cloudevents::{from_json, to_json};

const START: &[u8] = br#"{"specversion":"1.0","id":"1","source":"s","type":"t","#;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for message in
        [from_json(input), from_json(&[START, input, b"}"].concat())].into_iter().flatten()
    {
        let json = to_json(&message);
        assert!(!json.contains(char::is_control), "{json}");
        let again = from_json(json.as_bytes()).unwrap();
        assert_eq!((again.id(), to_json(&again)), (message.id(), json));
    }
});
