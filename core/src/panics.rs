//! Says where a caught panic happened, which only a panic hook is told.

use std::any::Any;
use std::cell::Cell;
use std::io::Write;
use std::panic::{AssertUnwindSafe, PanicHookInfo, catch_unwind};
use std::sync::Once;

use crate::Message;
use crate::redact::Secrets;

thread_local! {
    static PLACE: Cell<Option<String>> = const { Cell::new(None) };
}

tokio::task_local! {
    /// Finds the sensitive values of the messages that this task handles.
    pub(crate) static SECRETS: Box<dyn Fn() -> Secrets + Send + Sync>;
}

/// Puts a hook in front of the program's own, once.
pub(crate) fn watch() {
    static INSTALLED: Once = Once::new();
    if std::thread::panicking() {
        return;
    }
    INSTALLED.call_once(|| {
        let next = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !note(panic) {
                next(panic);
            }
        }));
    });
}

/// Prints a panic that quotes a sensitive value, which no other hook may see. Says whether it did.
fn note(panic: &PanicHookInfo<'_>) -> bool {
    let place = panic.location().map(ToString::to_string).unwrap_or_default();
    let _ = PLACE.try_with(|last| last.set(Some(place.clone())));
    let text = panic.payload_as_str().unwrap_or_default();
    let masked = SECRETS.try_with(|secrets| secrets().hide(text)).ok();
    let Some(masked) = masked.filter(|masked| masked != text) else { return false };
    let _ = writeln!(std::io::stderr(), "a handler panicked at {place}:\n{masked}");
    true
}

/// Completes "the handler ..." with what a panic said. Call it on the thread that caught it.
pub(crate) fn describe_panic(panic: &(dyn Any + Send)) -> String {
    let place = PLACE.take().map(|place| format!(" (at {place})")).unwrap_or_default();
    let text = panic.downcast_ref::<String>().map(String::as_str);
    match text.or_else(|| panic.downcast_ref::<&str>().copied()) {
        Some(text) => format!("panicked: {text}{place}"),
        None => format!("panicked{place}"),
    }
}

/// Runs the user's code, and describes its panic.
pub(crate) fn guarded<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| describe_panic(&*panic))
}

/// Runs `work` so that no panic prints a sensitive value of these messages.
pub(crate) fn hiding<T>(messages: [Message; 2], work: impl FnOnce() -> T) -> T {
    SECRETS.sync_scope(Box::new(move || Secrets::of(&messages)), work)
}
