use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::parse::Parser;
use syn::spanned::Spanned;
use syn::{Error, FnArg, ImplItem, Item, ItemImpl, LitStr, Path, Result, Signature, Type};

use crate::{ferrybox_path, set_once};

struct Marked {
    handler: TokenStream,
    /// The type of its envelope.
    input: Type,
}

/// The registration that goes beside the function or the `impl` block.
pub(crate) fn expand(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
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

    let ferrybox = ferrybox_path();
    let handlers = match syn::parse2(item)? {
        Item::Fn(function) => vec![of_function(&function.sig, &ferrybox)?],
        Item::Impl(block) => of_methods(&block, &ferrybox)?,
        other => {
            let advice = "`#[handler]` goes on an `async fn`, or on an `impl` block";
            return Err(Error::new(other.span(), advice));
        }
    };
    let mut subscription = quote!(subscription);
    for Marked { handler, .. } in &handlers {
        subscription.extend(match idempotent {
            true => quote!(.on(#ferrybox::Idempotent::new(#handler))),
            false => quote!(.on(#handler)),
        });
    }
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
            let [Marked { input: event, .. }] = &handlers[..] else {
                return Err(Error::new(cron.span(), "`cron` needs a block with one method"));
            };
            let zone = zone.map_or_else(|| "UTC".to_owned(), |zone| zone.value());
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
        #ferrybox::internal::inventory::submit! {
            #ferrybox::internal::Marked {
                name: #name,
                place: (::core::module_path!(), ::core::line!()),
                add: |subscription| #subscription,
            }
        }
    })
}

fn of_function(signature: &Signature, ferrybox: &TokenStream) -> Result<Marked> {
    let function = &signature.ident;
    let handler = quote_spanned!(function.span()=> #ferrybox::any_error(#function));
    Ok(Marked { handler, input: input_of(signature, 0)? })
}

fn of_methods(block: &ItemImpl, ferrybox: &TokenStream) -> Result<Vec<Marked>> {
    let owner = &block.self_ty;
    let of_trait = block.trait_.as_ref().map(|(_, path, _)| quote!(as #path));
    let mut marked = Vec::new();
    for item in &block.items {
        let ImplItem::Fn(method) = item else { continue };
        let (name, Some(_)) = (&method.sig.ident, method.sig.receiver()) else { continue };
        let handler = quote_spanned! {name.span()=>
            #ferrybox::internal::method_of_state(<#owner #of_trait>::#name)
        };
        marked.push(Marked { handler, input: input_of(&method.sig, 1)? });
    }
    if marked.is_empty() || !block.generics.params.is_empty() {
        let advice = "a marked block is not generic, and has a method with `&self` for each event";
        return Err(Error::new(owner.span(), advice));
    }
    Ok(marked)
}

fn input_of(signature: &Signature, position: usize) -> Result<Type> {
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
    match signature.inputs.iter().nth(position) {
        Some(FnArg::Typed(event)) => Ok((*event.ty).clone()),
        _ => Err(Error::new(
            signature.ident.span(),
            "a marked handler takes `Envelope<YourEvent>` first; for a method, mark its `impl` block",
        )),
    }
}
