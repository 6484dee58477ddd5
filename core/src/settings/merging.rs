//! Keeps what a program has configured when it goes on to load its other settings.

use super::{HandlerSettings, RelaySettings, RetentionSettings, Settings};

/// Each struct is taken apart whole, so that a new field cannot be forgotten here.
macro_rules! merging {
    ($($name:ident { $($field:ident)* $(; $($part:ident)*)? })*) => {$(
        impl $name {
            /// Takes each value that was changed between `before` and `after`, where it has the default.
            pub(crate) fn keep_changes(&mut self, before: &Self, after: &Self) {
                let Self { $($field,)* $($($part: _,)*)? } = Self::default();
                $(if self.$field == $field && before.$field != after.$field {
                    self.$field.clone_from(&after.$field);
                })*
                $($(self.$part.keep_changes(&before.$part, &after.$part);)*)?
            }
        }
    )*};
}

merging! {
    Settings { transport poll lease shutdown_deadline give_up_after; handlers relay retention }
    HandlerSettings {
        idempotent concurrency scheduled_concurrency timeout retry crash_limit prefetch batch
        batch_wait slow_key_after missing_handler_wait order_within_tenant fair limit tenant_limit
        breaker tenant_breaker
    }
    RelaySettings { batch window window_bytes send_timeout retry listen }
    RetentionSettings { sent sent_delayed sent_recurring processed unrouted batch interval }
}
