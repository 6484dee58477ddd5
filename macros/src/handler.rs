use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::parse::Parser;
use syn::spanned::Spanned;
use syn::{Error, FnArg, ItemFn, LitStr, Path, Result};

use crate::{ferrybox_path, set_once};

/// The registration that goes beside the function.
pub(crate) fn expand(options: TokenStream, function: TokenStream) -> Result<TokenStream> {
    let (mut name, mut cron, mut zone) = (None::<LitStr>, None::<LitStr>, None::<LitStr>);
    let (mut with, mut idempotent) = (None::<Path>, false);
    syn::meta::parser(|meta| {
        match meta.path.get_ident().map(ToString::to_string).as_deref() {
            Some("name") => set_once(&mut name, &meta)?,
            Some("cron") => set_once(&mut cron, &meta)?,
            Some("zone") => set_once(&mut zone, &meta)?,
            Some("with") => set_once(&mut with, &meta)?,
            Some("idempotent") => idempotent = true,
            _ => {
                return Err(meta
                    .error("unknown option; use `name`, `idempotent`, `cron`, `zone` or `with`"));
            }
        }
        Ok(())
    })
    .parse2(options)?;
    let name = name.ok_or_else(|| {
        Error::new(
            Span::call_site(),
            "a subscription needs a stable name: write `#[handler(name = \"open-account\")]`",
        )
    })?;

    let signature = syn::parse2::<ItemFn>(function)
        .map_err(|error| Error::new(error.span(), "`#[handler]` goes on an `async fn`"))?
        .sig;
    if signature.asyncness.is_none() {
        return Err(Error::new(
            signature.fn_token.span(),
            "a handler must be async: write `async fn`",
        ));
    }
    if signature.generics.type_params().next().is_some() {
        return Err(Error::new(
            signature.generics.span(),
            "a marked handler cannot be generic; add it with `subscribe`",
        ));
    }
    let Some(FnArg::Typed(event)) = signature.inputs.first() else {
        return Err(Error::new(
            signature.ident.span(),
            "a marked handler is a free function whose first argument is `Envelope<YourEvent>`",
        ));
    };

    let (ferrybox, function) = (ferrybox_path(), &signature.ident);
    let handler = match idempotent {
        true => quote_spanned!(function.span()=> #ferrybox::Idempotent::new(#function)),
        false => quote!(#function),
    };
    let mut subscription = quote!(#ferrybox::Subscription::new(#name).on(#handler));
    match (cron, zone) {
        (Some(cron), zone) => {
            let expression = cron.value();
            if !(5..=6).contains(&expression.split_whitespace().count())
                && !expression.starts_with('@')
            {
                return Err(Error::new(
                    cron.span(),
                    "a cron expression has 5 fields, or 6 with seconds, as in \"0 9 * * *\"",
                ));
            }
            let (event, zone) =
                (&event.ty, zone.map_or_else(|| "UTC".to_owned(), |zone| zone.value()));
            subscription.extend(quote! {
                .schedule(<#event as #ferrybox::internal::Recurring>::schedule(#name, #cron, #zone))
            });
        }
        (None, Some(zone)) => {
            return Err(Error::new(zone.span(), "`zone` needs `cron = \"...\"` beside it"));
        }
        (None, None) => {}
    }
    if let Some(with) = with {
        subscription = quote!(#with(#subscription));
    }
    Ok(quote! {
        #ferrybox::internal::inventory::submit! { #ferrybox::internal::Marked(|| #subscription) }
    })
}
