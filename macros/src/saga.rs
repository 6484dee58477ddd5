use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Data, DeriveInput, Error, LitInt, LitStr, Path, Result};

use crate::event::{check_name, upgrade_method, version_constant};
use crate::sensitive::Sensitive;
use crate::{ferrybox_path, set_once};

#[derive(Default)]
struct Options {
    name: Option<LitStr>,
    version: Option<LitInt>,
    former_names: Vec<LitStr>,
    upgrade: Option<Path>,
    sensitive: Vec<LitStr>,
}

pub(crate) fn expand(input: &DeriveInput) -> Result<TokenStream> {
    let (options, ferrybox, ident) = (Options::read(input)?, ferrybox_path(), &input.ident);
    let name = options.name.as_ref().ok_or_else(|| {
        Error::new(
            ident.span(),
            "a saga's state needs a stable name: add `#[saga(name = \"area.process\")]`",
        )
    })?;
    [name].into_iter().chain(&options.former_names).try_for_each(check_name)?;
    let version = options.version.as_ref().map(version_constant).transpose()?;
    let upgrade = options.upgrade.as_ref().map(|upgrade| upgrade_method(upgrade, &ferrybox));
    let fields = Sensitive::read(input, "saga", &options.sensitive, None)?;
    let (former_names, sensitive) = (&options.former_names, &fields.names);
    let find_sensitive = fields.method(&ferrybox, &quote!(#ferrybox::saga::SagaState));
    let label = label(input);
    let (generics, arguments, bounds) = input.generics.split_for_impl();
    Ok(quote! {
        #[automatically_derived]
        impl #generics #ferrybox::saga::SagaState for #ident #arguments #bounds {
            const NAME: &'static str = #name;
            const FORMER_NAMES: &'static [&'static str] = &[#(#former_names),*];
            const SENSITIVE_FIELDS: &'static [&'static str] = &[#(#sensitive),*];
            #version
            fn label(&self) -> &'static str {
                #label
            }
            #upgrade
            #find_sensitive
        }
    })
}

fn label(input: &DeriveInput) -> TokenStream {
    let Data::Enum(data) = &input.data else {
        let name = input.ident.unraw().to_string();
        return quote!(#name);
    };
    let arms = data.variants.iter().map(|variant| {
        let (ident, name) = (&variant.ident, variant.ident.unraw().to_string());
        quote!(Self::#ident { .. } => #name)
    });
    quote!(match *self { #(#arms),* })
}

impl Options {
    fn read(input: &DeriveInput) -> Result<Self> {
        let mut options = Self::default();
        for attribute in input.attrs.iter().filter(|attribute| attribute.path().is_ident("saga")) {
            attribute.parse_nested_meta(|meta| {
                match meta.path.get_ident().map(ToString::to_string).as_deref() {
                    Some("name") => set_once(&mut options.name, &meta)?,
                    Some("version") => set_once(&mut options.version, &meta)?,
                    Some("former_name") => options.former_names.push(meta.value()?.parse()?),
                    Some("upgrade") => set_once(&mut options.upgrade, &meta)?,
                    Some("sensitive") => options.sensitive.push(meta.value()?.parse()?),
                    _ => {
                        let known = "`name`, `version`, `former_name`, `upgrade` or `sensitive`";
                        return Err(meta.error(format!("unknown option; use {known}")));
                    }
                }
                Ok(())
            })?;
        }
        Ok(options)
    }
}
