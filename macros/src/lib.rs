//! The derive and attribute macros of ferrybox. Use them through the `ferrybox` crate.

mod event;
mod handler;
mod key;
mod manual;
mod saga;
mod sensitive;

use proc_macro::TokenStream;
use proc_macro_crate::{FoundCrate, crate_name};
use quote::{format_ident, quote};

/// Makes a type an event.
///
/// | In `#[event(..)]` | Meaning |
/// |---|---|
/// | `name = "shop.order_placed"` | The stable name. Required. |
/// | `key = order_id` | The field whose text order is kept for. On an enum, each variant has it. A `None` is no key. |
/// | `key = (shop, order_id)` | Several fields, joined by colons. |
/// | `key = shard()`, `key = self::key_of` | What a method gives, or a function that takes `&Self`. |
/// | `key = "payouts"` | A fixed key, which makes a FIFO queue. |
/// | `version = 2` | The version; 1 by default. |
/// | `former_name = "orders.placed"` | A name that it once had. May be repeated. |
/// | `upgrade = path::to::function` | `fn(&Message) -> Result<Self, BoxError>`, for older messages. |
/// | `optional` | Nobody needs to take it, so it is never kept as unrouted. |
/// | `command` | Exactly one subscription gets it. |
/// | `reply = Type` | It is a command, and this event is its reply. |
/// | `refusal = Type` | It is a command, which its handler may refuse with this serde type. |
/// | `codec = Type` | The codec; JSON by default. |
/// | `destination = "audit"` | Where to send it, in place of the transport's own destination. |
/// | `sensitive = "pan"` | A field to mask, at any depth, in a type that is no event. May be repeated. |
///
/// `#[event(sensitive)]` on a field masks it in operators' tools, inside other events too.
#[proc_macro_derive(Event, attributes(event))]
pub fn derive_event(input: TokenStream) -> TokenStream {
    let input = syn::parse_macro_input!(input);
    event::expand(&input).unwrap_or_else(syn::Error::into_compile_error).into()
}

/// Makes a type a saga's state.
///
/// | In `#[saga(..)]` | Meaning |
/// |---|---|
/// | `name = "shop.order"` | The stable name. Required. |
/// | `version = 2` | The version; 1 by default. |
/// | `former_name = "orders.process"` | A name that it once had. May be repeated. |
/// | `upgrade = path::to::function` | `fn(&Message) -> Result<Self, BoxError>`, for older states. |
/// | `sensitive = "pan"` | A field to mask, at any depth. May be repeated. |
///
/// `#[saga(sensitive)]` on a field masks it in operators' tools.
#[proc_macro_derive(SagaState, attributes(saga))]
pub fn derive_saga_state(input: TokenStream) -> TokenStream {
    let input = syn::parse_macro_input!(input);
    saga::expand(&input).unwrap_or_else(syn::Error::into_compile_error).into()
}

/// Marks an async function as a handler, for `ServiceBuilder::subscribe_marked` to find. It may
/// return any error. Handlers of one name make one subscription.
///
/// On an `impl` block, it marks each method that takes `&self`. Give the service that struct as
/// `.state(Arc::new(value))`.
///
/// | In `#[handler(..)]` | Meaning |
/// |---|---|
/// | `name = "open-account"` | The subscription's name. Required. |
/// | `idempotent` | Wraps it in `Idempotent`. |
/// | `cron = "0 9 * * *"` | Also hands it its event's default value on this schedule. |
/// | `zone = "Europe/London"` | The schedule's time zone; UTC by default. |
/// | `with = path::to::function` | `fn(Subscription) -> Subscription`, for any other option. |
#[proc_macro_attribute]
pub fn handler(options: TokenStream, function: TokenStream) -> TokenStream {
    let function = proc_macro2::TokenStream::from(function);
    let registration = handler::expand(options.into(), function.clone())
        .unwrap_or_else(syn::Error::into_compile_error);
    quote!(#function #registration).into()
}

#[doc(hidden)]
#[proc_macro]
pub fn manual_page(module: TokenStream) -> TokenStream {
    let module = syn::parse_macro_input!(module);
    manual::expand(&module).unwrap_or_else(syn::Error::into_compile_error).into()
}

/// The path of whichever ferrybox crate the user depends on, under the name that they gave it.
fn ferrybox_path() -> proc_macro2::TokenStream {
    let found = |package: &str| match crate_name(package).ok()? {
        FoundCrate::Itself => Some(package.replace('-', "_")),
        FoundCrate::Name(name) => Some(name),
    };
    // A crate of events may have `ferrybox` for its tests only, and that would be found too.
    let name = found("ferrybox-core").or_else(|| found("ferrybox"));
    let name = format_ident!("{}", name.as_deref().unwrap_or("ferrybox"));
    quote!(::#name)
}

/// Stores an option's value, unless it has been given before.
fn set_once<T>(slot: &mut Option<T>, meta: &syn::meta::ParseNestedMeta<'_>) -> syn::Result<()>
where
    T: syn::parse::Parse,
{
    match slot.replace(meta.value()?.parse()?) {
        Some(_) => Err(meta.error("this option is given twice; remove one")),
        None => Ok(()),
    }
}
