//! The XML of the management API. The service reads elements in a fixed order, which is kept here.

use std::collections::HashMap;
use std::time::Duration;

use ferrybox_core::jiff::{Span, SpanRelativeTo, Unit};

use crate::rules::Rule;

/// The most that the service takes, so that it never makes a dead letter by itself.
pub(crate) const MOST_DELIVERIES: u32 = i32::MAX as u32;

fn element(name: &str, content: impl std::fmt::Display) -> String {
    format!("<{name}>{content}</{name}>")
}

fn entry(kind: &str, fields: &[String]) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?><entry xmlns=\"http://www.w3.org/2005/Atom\">\
         <content type=\"application/xml\"><{kind} \
         xmlns=\"http://schemas.microsoft.com/netservices/2010/10/servicebus/connect\" \
         xmlns:i=\"http://www.w3.org/2001/XMLSchema-instance\">{}</{kind}></content></entry>",
        fields.concat()
    )
}

pub(crate) fn topic() -> String {
    let fields = [
        element("RequiresDuplicateDetection", true),
        element("DuplicateDetectionHistoryTimeWindow", "PT2M"),
        element("SupportOrdering", true),
    ];
    entry("TopicDescription", &fields)
}

pub(crate) fn queue(deliveries: u32) -> String {
    entry("QueueDescription", &[element("MaxDeliveryCount", deliveries)])
}

pub(crate) struct NewSubscription<'a> {
    pub(crate) lock: Duration,
    pub(crate) has_sessions: bool,
    pub(crate) is_temporary: bool,
    pub(crate) first_rule: &'a Rule,
}

pub(crate) fn subscription(new: &NewSubscription<'_>, deliveries: u32) -> String {
    let mut fields = vec![
        element("LockDuration", format!("PT{}S", new.lock.as_secs())),
        element("RequiresSession", new.has_sessions),
        element("DeadLetteringOnMessageExpiration", true),
        element("DefaultRuleDescription", rule_fields(new.first_rule)),
        element("MaxDeliveryCount", deliveries),
    ];
    fields.extend(new.is_temporary.then(|| element("AutoDeleteOnIdle", "PT5M")));
    entry("SubscriptionDescription", &fields)
}

pub(crate) fn rule(rule: &Rule) -> String {
    entry("RuleDescription", &[rule_fields(rule)])
}

fn rule_fields(rule: &Rule) -> String {
    let text = rule.expression().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!(
        "<Filter i:type=\"SqlFilter\">{}{}{}</Filter><Action i:type=\"EmptyRuleAction\"/>{}",
        element("SqlExpression", text),
        element("CompatibilityLevel", 20),
        element("RequiresPreprocessing", true),
        element("Name", rule.name()),
    )
}

/// One entry of an answer: the text of each innermost element, by its name.
pub(crate) struct Description(HashMap<String, String>);

impl Description {
    /// The entries of a feed, or a single one. For a missing queue or topic, the feed is empty.
    pub(crate) fn read_all(xml: &str) -> Result<Vec<Self>, roxmltree::Error> {
        let document = roxmltree::Document::parse(xml)?;
        let read = |entry: roxmltree::Node<'_, '_>| {
            let innermost = entry.descendants().filter(|node| node.first_element_child().is_none());
            let texts = innermost.filter_map(|node| Some((node.tag_name().name(), node.text()?)));
            Self(texts.map(|(name, text)| (name.to_owned(), text.to_owned())).collect())
        };
        Ok(document.descendants().filter(|node| node.has_tag_name("entry")).map(read).collect())
    }

    pub(crate) fn name(&self) -> &str {
        self.text("title")
    }

    pub(crate) fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub(crate) fn number(&self, name: &str) -> Option<u64> {
        self.text(name).parse().ok()
    }

    /// `None` for the service's "never", which is some 29,000 years.
    pub(crate) fn duration(&self, name: &str) -> Option<Duration> {
        let span: Span = self.text(name).parse().ok()?;
        let seconds = span.total((Unit::Second, SpanRelativeTo::days_are_24_hours())).ok()?;
        Duration::try_from_secs_f64(seconds).ok()
    }

    /// The messages that are not settled yet.
    pub(crate) fn active(&self) -> u64 {
        self.number("ActiveMessageCount").unwrap_or(0)
    }

    pub(crate) fn native_dead_letters(&self) -> u64 {
        self.number("DeadLetterMessageCount").unwrap_or(0)
    }
}

/// The reason in an error's body.
pub(crate) fn detail(body: &str) -> &str {
    let after = body.split_once("<Detail>").map_or(body, |(_, after)| after);
    after.split_once("</Detail>").map_or(after, |(detail, _)| detail)
}
