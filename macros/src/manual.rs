//! A page of ferrybox's manual, with its links made to work in rustdoc.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, Ident, Result};

/// These have pictures or are for contributors, and stay in the repository.
const LEFT_OUT: [&str; 3] = ["comparison", "design", "performance"];

pub(crate) fn expand(module: &Ident) -> Result<TokenStream> {
    let folder = std::env::var("CARGO_MANIFEST_DIR").unwrap_or_default();
    let path = format!("{folder}/docs/{}.md", module.to_string().replace('_', "-"));
    let text = std::fs::read_to_string(&path)
        .map_err(|cause| Error::new(module.span(), format!("could not read {path}: {cause}")))?;
    let text = relink(text.split_once("\n\n").map_or(&text, |(_title, rest)| rest));
    Ok(quote!(#text))
}

fn relink(mut rest: &str) -> String {
    let mut linked = String::new();
    while let Some((before, after)) = rest.split_once("](")
        && let Some((target, after)) = after.split_once(')')
    {
        linked += &match target.split_once(".md") {
            None => format!("{before}]({target})"),
            Some((page, _)) if LEFT_OUT.contains(&page) || page.contains('/') => {
                let (text, label) = before.rsplit_once('[').unwrap_or(("", before));
                format!("{text}{label}")
            }
            Some((page, anchor)) => {
                format!("{before}](../{}/index.html{anchor})", page.replace('-', "_"))
            }
        };
        rest = after;
    }
    linked + rest
}
