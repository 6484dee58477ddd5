use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::parse::{Parse, ParseStream};
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Field, LitInt, LitStr, Member, Path, Result, Type};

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
    reply: Option<Type>,
    codec: Option<Type>,
    destination: Option<LitStr>,
    sensitive: Vec<LitStr>,
}

enum Key {
    Fixed(LitStr),
    Field(Member),
}

impl Parse for Key {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        if input.peek(LitStr) {
            input.parse().map(Self::Fixed)
        } else {
            input.parse().map(Self::Field)
        }
    }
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

    let key = options.key.as_ref().map(|key| key_method(key, input)).transpose()?;
    let version = options.version.as_ref().map(|version| match version.base10_parse::<u32>() {
        Ok(1..) => Ok(quote!(const VERSION: u32 = #version;)),
        _ => Err(Error::new(version.span(), "a version is a whole number from 1")),
    });
    let version = version.transpose()?;
    let upgrade = options.upgrade.as_ref().map(|upgrade| {
        quote! {
            fn upgrade(old: &#ferrybox::Message) -> ::core::result::Result<Self, #ferrybox::BoxError> {
                #upgrade(old)
            }
        }
    });
    let destination = options.destination.as_ref().map(|destination| {
        quote!(const DESTINATION: ::core::option::Option<&'static str> = ::core::option::Option::Some(#destination);)
    });
    let codec =
        options.codec.as_ref().map_or_else(|| quote!(#ferrybox::Json), |codec| quote!(#codec));
    let key_field = match &options.key {
        Some(Key::Field(member)) => Some(member),
        _ => None,
    };
    let fields = Sensitive::read(input, &options.sensitive, key_field)?;
    let (former_names, sensitive) = (&options.former_names, &fields.names);
    let find_sensitive = fields.method(&ferrybox);
    let is_command = options.command || options.reply.is_some();
    let (generics, arguments, bounds) = input.generics.split_for_impl();
    let command = options.reply.as_ref().map(|reply| {
        quote! {
            #[automatically_derived]
            impl #generics #ferrybox::Command for #ident #arguments #bounds {
                type Reply = #reply;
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
                    Some("reply") => set_once(&mut options.reply, &meta)?,
                    Some("codec") => set_once(&mut options.codec, &meta)?,
                    Some("destination") => set_once(&mut options.destination, &meta)?,
                    Some("sensitive") => options.sensitive.push(meta.value()?.parse()?),
                    _ => {
                        return Err(meta.error(
                            "unknown option; use `name`, `key`, `version`, `former_name`, \
                             `upgrade`, `command`, `reply`, `codec`, `destination` or `sensitive`",
                        ));
                    }
                }
                Ok(())
            })?;
        }
        Ok(options)
    }
}

fn check_name(name: &LitStr) -> Result<()> {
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

fn key_method(key: &Key, input: &DeriveInput) -> Result<TokenStream> {
    let text = match (key, &input.data) {
        (Key::Fixed(name), data) => {
            let is_field =
                |field: &Field| field.ident.as_ref().is_some_and(|id| *id == name.value());
            if matches!(data, Data::Struct(data) if data.fields.iter().any(is_field)) {
                return Err(Error::new(
                    name.span(),
                    "in quotes this is one fixed key for every event; remove them to use the field",
                ));
            }
            quote!(::std::string::String::from(#name))
        }
        (Key::Field(member), Data::Struct(data)) if data.fields.members().any(|m| m == *member) => {
            quote_spanned!(member.span()=> ::std::string::ToString::to_string(&self.#member))
        }
        (Key::Field(member), _) => {
            return Err(Error::new(
                member.span(),
                "the key must be a field of this struct, or a fixed name in quotes",
            ));
        }
    };
    Ok(quote! {
        fn key(&self) -> ::core::option::Option<::std::string::String> {
            ::core::option::Option::Some(#text)
        }
    })
}
