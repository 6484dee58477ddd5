use crate::{
    Calendar, Cron, Error, ErrorKind, IntoMessage, Message, RetryPolicy, attribute, limits,
};

/// What to do about occurrences that came due while no node was running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Missed {
    /// Run none of them.
    Skip,
    /// Run the latest.
    #[default]
    RunOnce,
    /// Run the latest ones, oldest first, up to this many (10,000 at most).
    RunAll(u32),
}

/// A message that is published again and again, by a cron expression.
///
/// There is exactly one message for each schedule and instant, with any number of nodes. The
/// payload's envelope supplies its headers, tenant and destination. Its key is not used: each
/// occurrence stands alone.
///
/// ```
/// # use ferrybox_core as ferrybox;
/// use ferrybox::{Message, Missed, Schedule};
///
/// let report = Schedule::new("daily-report", "0 7 * * *", Message::raw("shop.report_due", "{}"))
///     .zone("Europe/London")
///     .missed(Missed::Skip);
/// ```
#[derive(Clone, Debug)]
pub struct Schedule {
    name: String,
    expression: String,
    zone: String,
    calendar: Calendar,
    template: Result<Message, Error>,
    missed: Missed,
    overlaps: bool,
    retry: Option<RetryPolicy>,
    pub(crate) deliver_to: Option<String>,
}

/// A schedule that has been checked, in the form that is stored.
#[derive(Clone, Debug)]
pub struct CheckedSchedule {
    /// Its name.
    pub name: String,
    /// Its cron expression, with single spaces.
    pub expression: String,
    /// Its time zone.
    pub zone: String,
    /// The expression and the zone, parsed.
    pub cron: Cron,
    /// What every occurrence is a copy of.
    pub template: Message,
    /// What to do after down time.
    pub missed: Missed,
    /// The subscription that gets its occurrences with no transport.
    pub deliver_to: Option<String>,
}

impl Schedule {
    /// The most missed occurrences that are run.
    const MAX_CATCH_UP: u32 = 10_000;

    /// Publishes `payload` whenever `expression` matches, in UTC. See [`Cron`] for its syntax.
    pub fn new(name: &str, expression: &str, payload: impl IntoMessage) -> Self {
        Self {
            name: name.to_owned(),
            expression: expression.split_whitespace().collect::<Vec<_>>().join(" "),
            zone: "UTC".to_owned(),
            calendar: Calendar::new(),
            template: payload.into_message(),
            missed: Missed::default(),
            overlaps: true,
            retry: None,
            deliver_to: None,
        }
    }

    /// Reads the expression in this IANA time zone.
    #[must_use]
    pub fn zone(mut self, zone: &str) -> Self {
        zone.clone_into(&mut self.zone);
        self
    }

    /// Gives it a start, an end, or days to leave out.
    #[must_use]
    pub fn calendar(mut self, calendar: Calendar) -> Self {
        self.calendar = calendar;
        self
    }

    /// Sets what happens after down time.
    #[must_use]
    pub fn missed(mut self, missed: Missed) -> Self {
        self.missed = missed;
        self
    }

    /// Never runs two occurrences at once in one subscription, on any node. One that waits for a
    /// retry does not hold up the next, given an inbox.
    #[must_use]
    pub fn no_overlap(mut self) -> Self {
        self.overlaps = false;
        self
    }

    /// Sets the retry policy of its occurrences, ahead of the subscription's. With neither, an
    /// occurrence is retried after 5, 10, 20, 30 and 60 s.
    #[must_use]
    pub fn retry(mut self, policy: RetryPolicy) -> Self {
        self.retry = Some(policy);
        self
    }

    /// Hands each occurrence to this one subscription through the inbox, with no broker. One node
    /// that has the subscription runs it.
    #[must_use]
    pub fn deliver_to(mut self, subscription: &str) -> Self {
        self.deliver_to = Some(subscription.to_owned());
        self
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn event_type(&self) -> Option<&str> {
        self.template.as_ref().ok().map(Message::event_type)
    }

    #[doc(hidden)]
    pub fn check(&self, publisher: &crate::publisher::Publisher) -> Result<CheckedSchedule, Error> {
        limits::check_name("schedule", &self.name)?;
        self.build(publisher).map_err(|cause| {
            Error::new(cause.kind(), format!("register the schedule {:?}", self.name), cause)
        })
    }

    fn build(&self, publisher: &crate::publisher::Publisher) -> Result<CheckedSchedule, Error> {
        let cron = Cron::new(&self.expression, &self.zone)?.with_calendar(self.calendar.clone())?;
        cron.warn(&self.name);
        if let Some(subscription) = &self.deliver_to {
            limits::check_name("subscription", subscription)?;
        }
        if let Missed::RunAll(cap) = self.missed
            && !(1..=Self::MAX_CATCH_UP).contains(&cap)
        {
            let reason = format!("{cap} is not from 1 to {}", Self::MAX_CATCH_UP);
            return Err(Error::new(ErrorKind::Invalid, "use its cap on missed runs", reason));
        }
        let mut template = self.template.clone()?;
        let metadata = template.metadata_mut();
        metadata.key = (!self.overlaps).then(|| format!("schedule:{}", self.name));
        metadata.causation_id = None;
        metadata.set(attribute::SCHEDULE, &self.name);
        metadata.set(attribute::CRON, &self.expression);
        if let Some(policy) = &self.retry {
            metadata.set(attribute::RETRY, serde_json::to_string(policy).unwrap_or_default());
        }
        let mut template = publisher.prepare(template)?;
        // Occurrences are not part of the trace that happened to register the schedule.
        for name in [attribute::TRACE_PARENT, attribute::TRACE_STATE] {
            template.metadata_mut().attributes.remove(name);
        }
        Ok(CheckedSchedule {
            name: self.name.clone(),
            expression: self.expression.clone(),
            zone: self.zone.clone(),
            cron,
            template,
            missed: self.missed,
            deliver_to: self.deliver_to.clone(),
        })
    }
}
