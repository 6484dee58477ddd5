use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, Error, LitInt, LitStr, Path, Result, Type};

use crate::key::Key;
use crate::sensitive::Sensitive;
use crate::{ferrybox_path, set_once};

#[derive(Default)]
struct Options {
    name: Option<LitStr>,
    key: Option<Key>,
    version: Option<LitInt>,
    former_names: Vec<LitStr>,
    upgrade: Option<Path>,
    command: bool,
    optional: bool,
    reply: Option<Type>,
    refusal: Option<Type>,
    codec: Option<Type>,
    destination: Option<LitStr>,
    sensitive: Vec<LitStr>,
}

pub(crate) fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let options = Options::read(input)?;
    let ferrybox = ferrybox_path();
    let ident = &input.ident;
    let name = options.name.as_ref().ok_or_else(|| {
        Error::new(
            ident.span(),
            "an event needs a stable name: add `#[event(name = \"area.what_happened\")]`",
        )
    })?;
    [name].into_iter().chain(&options.former_names).try_for_each(check_name)?;

    let key = options.key.as_ref().map(|key| key.method(input, &ferrybox)).transpose()?;
    let version = options.version.as_ref().map(version_constant).transpose()?;
    let upgrade = options.upgrade.as_ref().map(|upgrade| upgrade_method(upgrade, &ferrybox));
    let destination = options.destination.as_ref().map(|destination| {
        quote!(const DESTINATION: ::core::option::Option<&'static str> = ::core::option::Option::Some(#destination);)
    });
    let codec =
        options.codec.as_ref().map_or_else(|| quote!(#ferrybox::Json), |codec| quote!(#codec));
    let fields = Sensitive::read(input, "event", &options.sensitive, options.key.as_ref())?;
    let (former_names, sensitive) = (&options.former_names, &fields.names);
    let find_sensitive = fields.method(&ferrybox, &quote!(#ferrybox::Event));
    let is_command = options.command || options.reply.is_some() || options.refusal.is_some();
    let is_optional = options.optional;
    if is_optional && is_command {
        return Err(Error::new(
            name.span(),
            "a command waits for its receiver, so it cannot be `optional`",
        ));
    }
    let (generics, arguments, bounds) = input.generics.split_for_impl();
    let command = options.reply.as_ref().map(|reply| {
        quote! {
            #[automatically_derived]
            impl #generics #ferrybox::Command for #ident #arguments #bounds {
                type Reply = #reply;
            }
        }
    });
    let refusable = options.refusal.as_ref().map(|refusal| {
        quote! {
            #[automatically_derived]
            impl #generics #ferrybox::Refusable for #ident #arguments #bounds {
                type Refusal = #refusal;
            }
        }
    });
    Ok(quote! {
        #[automatically_derived]
        impl #generics #ferrybox::Event for #ident #arguments #bounds {
            const NAME: &'static str = #name;
            const FORMER_NAMES: &'static [&'static str] = &[#(#former_names),*];
            const SENSITIVE_FIELDS: &'static [&'static str] = &[#(#sensitive),*];
            const IS_COMMAND: bool = #is_command;
            const IS_OPTIONAL: bool = #is_optional;
            #version
            #destination
            type Codec = #codec;
            #key
            #upgrade
            #find_sensitive
        }
        #[automatically_derived]
        impl #generics #ferrybox::internal::Nested for #ident #arguments #bounds {
            fn look(found: &mut #ferrybox::internal::Sensitive<'_>) {
                found.look_into::<Self>();
            }
        }
        #command
        #refusable
    })
}

impl Options {
    fn read(input: &DeriveInput) -> Result<Self> {
        let mut options = Self::default();
        for attribute in input.attrs.iter().filter(|attribute| attribute.path().is_ident("event")) {
            attribute.parse_nested_meta(|meta| {
                match meta.path.get_ident().map(ToString::to_string).as_deref() {
                    Some("name") => set_once(&mut options.name, &meta)?,
                    Some("key") => set_once(&mut options.key, &meta)?,
                    Some("version") => set_once(&mut options.version, &meta)?,
                    Some("former_name") => options.former_names.push(meta.value()?.parse()?),
                    Some("upgrade") => set_once(&mut options.upgrade, &meta)?,
                    Some("command") => options.command = true,
                    Some("optional") => options.optional = true,
                    Some("reply") => set_once(&mut options.reply, &meta)?,
                    Some("refusal") => set_once(&mut options.refusal, &meta)?,
                    Some("codec") => set_once(&mut options.codec, &meta)?,
                    Some("destination") => set_once(&mut options.destination, &meta)?,
                    Some("sensitive") => options.sensitive.push(meta.value()?.parse()?),
                    _ => {
                        return Err(meta.error(
                            "unknown option; use `name`, `key`, `version`, `former_name`, \
                             `upgrade`, `optional`, `command`, `reply`, `refusal`, `codec`, \
                             `destination` or `sensitive`",
                        ));
                    }
                }
                Ok(())
            })?;
        }
        Ok(options)
    }
}

pub(crate) fn version_constant(version: &LitInt) -> Result<TokenStream> {
    match version.base10_parse::<u32>() {
        Ok(1..) => Ok(quote!(const VERSION: u32 = #version;)),
        _ => Err(Error::new(version.span(), "a version is a whole number from 1")),
    }
}

pub(crate) fn upgrade_method(upgrade: &Path, ferrybox: &TokenStream) -> TokenStream {
    quote! {
        fn upgrade(old: &#ferrybox::Message) -> ::core::result::Result<Self, #ferrybox::BoxError> {
            #upgrade(old)
        }
    }
}

pub(crate) fn check_name(name: &LitStr) -> Result<()> {
    let is_word = |word: &str| {
        !word.is_empty()
            && !word.contains(|c: char| c.is_whitespace() || c.is_control() || "*#>".contains(c))
    };
    if name.value().len() <= 200 && name.value().split('.').all(is_word) {
        return Ok(());
    }
    Err(Error::new(
        name.span(),
        "a name is words joined by dots, as in \"shop.order_placed\": at most 200 bytes, with no \
         space, `*`, `#` or `>`",
    ))
}
