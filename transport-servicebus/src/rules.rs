//! A subscription's rules, and the SQL filters that they are on the service.

use ferrybox_core::Pattern;

use crate::names::digest;

/// A message with no CloudEvents header goes by its subject.
const TYPE: &str = "cloudEvents_type";
const SUBJECT: &str = "sys.Label";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    Types(Pattern),
    /// The replayed dead letters of the subscription of this name.
    Replays(String),
    /// A new subscription must have a rule, or it takes everything.
    Nothing,
}

/// A rule as the service lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Found {
    Ours(Rule),
    /// Someone else's, which may take anything.
    Foreign,
}

impl Rule {
    /// At most 50 characters.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Types(pattern) => format!("ferrybox-types-{}", digest(pattern.as_str())),
            Self::Replays(subscription) => format!("ferrybox-replays-{}", digest(subscription)),
            Self::Nothing => "ferrybox-nothing".to_owned(),
        }
    }

    pub(crate) fn expression(&self) -> String {
        match self {
            Self::Types(pattern) if pattern.as_str() == "**" => "1=1".to_owned(),
            Self::Types(pattern) => {
                let (by_type, by_subject) = (test(TYPE, pattern), test(SUBJECT, pattern));
                format!("({by_type}) OR ({TYPE} IS NULL AND {by_subject})")
            }
            Self::Replays(name) => format!("cloudEvents_ferryreplayfor = {}", quoted(name)),
            Self::Nothing => "1=0".to_owned(),
        }
    }
}

impl Found {
    pub(crate) fn into_ours(self) -> Option<Rule> {
        match self {
            Self::Ours(rule) => Some(rule),
            Self::Foreign => None,
        }
    }

    /// The rule's first constant says which of ours it can be, and its name whether it is.
    pub(crate) fn read(name: &str, expression: &str) -> Self {
        let constant = first_constant(expression);
        let starred = from_like(&constant);
        let patterns = [&constant, &starred, &format!("{starred}*"), "**"].map(str::parse);
        let types = patterns.into_iter().flatten().map(Rule::Types);
        let mut candidates = types.chain([Rule::Replays(constant), Rule::Nothing]);
        candidates.find(|rule| rule.name() == name).map_or(Self::Foreign, Self::Ours)
    }
}

/// Whether its filter takes nothing else. `LIKE` can count a type's words, but cannot say where
/// one stands when their number is open.
pub(crate) fn is_exact(pattern: &Pattern) -> bool {
    let mut from_first_star = pattern.words().skip_while(|word| *word != "*");
    !pattern.as_str().ends_with("**") || from_first_star.all(|word| word.starts_with('*'))
}

fn test(property: &str, pattern: &Pattern) -> String {
    let text = pattern.as_str();
    if !text.contains('*') {
        return format!("{property} = {}", quoted(text));
    }
    let mut like = String::new();
    for character in text.replace("**", "*").chars() {
        match character {
            '*' => like.push('%'),
            '%' | '_' | '!' => like.extend(['!', character]),
            _ => like.push(character),
        }
    }
    let starts = format!("{property} LIKE {} ESCAPE '!'", quoted(&like));
    match text.ends_with("**") {
        true => starts,
        false => {
            format!("{starts} AND {property} NOT LIKE '%{}'", ".%".repeat(pattern.words().count()))
        }
    }
}

fn from_like(like: &str) -> String {
    let (mut text, mut characters) = (String::new(), like.chars());
    while let Some(character) = characters.next() {
        match character {
            '%' => text.push('*'),
            '!' => text.extend(characters.next()),
            _ => text.push(character),
        }
    }
    text
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn first_constant(expression: &str) -> String {
    let mut characters = expression.chars().skip_while(|c| *c != '\'').skip(1).peekable();
    let mut constant = String::new();
    while let Some(character) = characters.next() {
        if character == '\'' && characters.next_if_eq(&'\'').is_none() {
            break;
        }
        constant.push(character);
    }
    constant
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_our_rules_is_known_again_and_no_other() {
        let patterns = ["a.b", "**", "*", "a.*", "a.**", "*.b.**", "it's.5%_!.*", "größe.''"];
        let types = patterns.map(|text| Rule::Types(text.parse().unwrap()));
        for rule in types.into_iter().chain([Rule::Replays("a.b".into()), Rule::Nothing]) {
            assert!(rule.name().len() <= 50);
            assert_eq!(Found::read(&rule.name(), &rule.expression()), Found::Ours(rule.clone()));
            assert_eq!(Found::read("$Default", &rule.expression()), Found::Foreign);
        }
    }

    #[test]
    fn only_a_word_between_two_wildcards_makes_a_filter_loose() {
        let loose = ["a.*.c", "a.*.**", "*.b.**", "a.b.**"].map(|text| text.parse().unwrap());
        assert_eq!(loose.each_ref().map(is_exact), [true, true, false, true]);
    }
}
