//! Puts the masked values back into a payload that an operator has edited.

use serde_json::Value;
use serde_json::value::RawValue;

use super::JSON_MASK;
use super::members::{MAX_DEPTH, Member, Members, walk};
use super::names::Names;
use crate::codec::is_json;
use crate::json_text::reformat_json;
use crate::{Error, ErrorKind, Message};

impl Message {
    /// It with the payload `edited`, in which each sensitive field that is still masked gets the
    /// value that it has now.
    #[doc(hidden)]
    pub fn edited(&self, edited: &str) -> Result<Self, Error> {
        let refused = |reason| Error::new(ErrorKind::Invalid, "use the edited payload", reason);
        if !is_json(self.content_type()) {
            return match self.sensitive_names().is_some() && edited.trim() == JSON_MASK {
                true => Ok(self.clone()),
                false => Ok(self.clone().with_payload(edited.to_owned())),
            };
        }
        let json: &RawValue = serde_json::from_str(edited)
            .map_err(|error| refused(format!("it is not JSON ({error})")))?;
        let payload = match self.sensitive_names() {
            None => json.get().to_owned(),
            Some(_) if json.get() == JSON_MASK => return Ok(self.clone()),
            Some(names) => {
                let original = serde_json::from_slice(self.payload()).ok();
                restore(json, original, &names, 0).map_err(refused)?
            }
        };
        Ok(self.clone().with_payload(reformat_json(&payload, false).unwrap_or(payload)))
    }
}

fn restore(
    edited: &RawValue,
    original: Option<&RawValue>,
    names: &Names,
    depth: usize,
) -> Result<String, String> {
    let (text, before) = (edited.get(), original.map_or("", RawValue::get));
    if depth > MAX_DEPTH {
        return Err(format!("it nests deeper than {MAX_DEPTH}"));
    }
    if let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(text) {
        let originals: Vec<&RawValue> = serde_json::from_str(before).unwrap_or_default();
        let paired = items.iter().zip(pair(&items, &originals, names));
        let restored = paired.map(|(item, original)| restore(item, original, names, depth + 1));
        return Ok(format!("[{}]", restored.collect::<Result<Vec<_>, _>>()?.join(",")));
    }
    let Ok(Members(members)) = serde_json::from_str(text) else { return Ok(text.to_owned()) };
    let originals = serde_json::from_str::<Members<'_>>(before).map_or(Vec::new(), |all| all.0);
    let mut restored = Vec::new();
    for (name, value) in members {
        let original = originals.iter().find(|(known, _)| *known == name).map(|(_, value)| *value);
        let value = match (names.hides(&name), value.get() == JSON_MASK, original) {
            (true, true, Some(original)) => original.get().to_owned(),
            (true, true, None) => {
                return Err(format!(
                    "its {name:?} is masked, and it is not clear which value that stands for; \
                     leave the field and its list item where they were, or write the value"
                ));
            }
            (true, false, _) => value.get().to_owned(),
            // Otherwise renaming a field would hand on the mask as if it were the value.
            (false, true, _) if original.is_none_or(|before| before.get() != JSON_MASK) => {
                return Err(format!("its {name:?} is a mask, but that field is not sensitive"));
            }
            (false, ..) => restore(value, original, names, depth + 1)?,
        };
        restored.push(format!("{}:{value}", Value::from(name)));
    }
    Ok(format!("{{{}}}", restored.join(",")))
}

/// The original of each item of a list. One that looks like no original is taken for the one in its
/// place, if the list has kept its length and no item has moved.
fn pair<'o>(
    items: &[&RawValue],
    originals: &[&'o RawValue],
    names: &Names,
) -> Vec<Option<&'o RawValue>> {
    let look = |json: &&RawValue| {
        let masked = walk(json, names, &mut |_| Member::Replaced(JSON_MASK)).ok()?;
        reformat_json(&masked, false)
    };
    let (now, before): (Vec<_>, Vec<_>) =
        (items.iter().map(look).collect(), originals.iter().map(look).collect());
    let mut places = std::collections::HashMap::<_, Vec<_>>::new();
    for (index, one) in before.iter().enumerate() {
        places.entry(one).or_default().push(index);
    }
    let has_moved = |(one, old)| one != old && places.contains_key(one);
    if now.len() == before.len() && !now.iter().zip(&before).any(has_moved) {
        return originals.iter().copied().map(Some).collect();
    }
    let only_match = |one| match places.get(one)?[..] {
        [index] => Some(originals[index]),
        _ => None,
    };
    now.iter().map(only_match).collect()
}

#[cfg(test)]
mod tests {
    use crate::redact::tests::marked;

    fn edit(edited: &str) -> Result<String, String> {
        let payload = r#"{"pin":7,"cards":[{"n":1,"pin":"a"},{"n":2,"pin":"b"}]}"#;
        match marked("pin", payload).edited(edited) {
            Ok(message) => Ok(String::from_utf8(message.payload().to_vec()).unwrap()),
            Err(error) => Err(error.reason().to_owned()),
        }
    }

    #[test]
    fn a_mask_gets_its_own_value_back() {
        let in_place = r#"{"pin":"***", "cards":[{"n":5,"pin":"***"},{"n":2,"pin":"new"}]}"#;
        assert_eq!(
            edit(in_place).unwrap(),
            r#"{"pin":7,"cards":[{"n":5,"pin":"a"},{"n":2,"pin":"new"}]}"#
        );
        let swapped = r#"{"cards":[{"n":2,"pin":"***"},{"n":1,"pin":"***"}]}"#;
        assert_eq!(edit(swapped).unwrap(), r#"{"cards":[{"n":2,"pin":"b"},{"n":1,"pin":"a"}]}"#);
    }

    #[test]
    fn a_mask_that_could_be_anothers_is_refused() {
        assert!(edit(r#"{"cards":[{"n":9,"pin":"***"}]}"#).unwrap_err().contains("not clear"));
        assert!(edit(r#"{"code":"***"}"#).unwrap_err().contains("not sensitive"));
        assert!(edit("{").unwrap_err().contains("not JSON"));
    }
}
