//! `ferrybox export`.

use std::io::{BufWriter, Write};
use std::path::Path;

use tempfile::NamedTempFile;

use crate::Failure;
use crate::args::{Export, Shared};
use crate::output::{self, counted};

pub(super) async fn run(shared: &Shared, options: Export) -> Result<(), Failure> {
    let (admin, filter) = (shared.admin().await?, options.matching.filter(options.state));
    let draft = options.output.as_deref().map(draft_of).transpose()?;
    let mut out: BufWriter<Box<dyn Write>> = BufWriter::new(match &draft {
        Some(draft) => Box::new(draft.as_file()),
        None => Box::new(std::io::stdout()),
    });
    let mut filters: Vec<_> = options.ids.iter().map(|id| filter.clone().id(*id)).collect();
    filters.extend(filters.is_empty().then(|| filter.clone()));
    let (mut count, mut masked, mut missing) = (0, 0, Vec::new());
    for filter in &filters {
        let mut export = match options.unmasked {
            true => admin.export_unmasked(filter).await?,
            false => admin.export(filter)?,
        };
        let before = count;
        while let lines @ [_, ..] = &export.next_lines().await?[..] {
            writeln!(out, "{}", lines.join("\n")).map_err(Failure::io("write the export"))?;
            count += lines.len() as u64;
        }
        masked += export.masked();
        missing.extend(filter.id.filter(|_| count == before));
    }
    out.flush().map_err(Failure::io("write the export"))?;
    drop(out);
    let noun = format!("{} message", options.state);
    if !missing.is_empty() {
        return Err(Failure::NotFound(format!("no {noun} has the id {}", output::list(&missing))));
    }
    if let (Some(draft), Some(path)) = (draft, &options.output) {
        draft.as_file().sync_all().map_err(Failure::io("write the export"))?;
        draft.persist_noclobber(path).map_err(|failed| not_created(path, &failed.error))?;
    }
    output::note(&format!("Exported {}.", counted(count, &noun)));
    if count == 0 {
        admin.hint(&filter).await?.inspect(|hint| output::note(hint));
    }
    if masked > 0 {
        output::note(&format!(
            "Sensitive fields are masked in {masked}, which `publish` would refuse. --unmasked leaves them in clear."
        ));
    }
    Ok(())
}

/// It gets its name once it is whole, so that an interrupted export cannot pass for one.
fn draft_of(path: &Path) -> Result<NamedTempFile, Failure> {
    if path.exists() {
        return Err(not_created(path, &std::io::ErrorKind::AlreadyExists.into()));
    }
    let directory =
        path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    let draft = tempfile::Builder::new().prefix("unfinished-export-").tempfile_in(directory);
    draft.map_err(|cause| not_created(path, &cause))
}

fn not_created(path: &Path, cause: &std::io::Error) -> Failure {
    Failure::Input(format!("could not create {}: {cause}", path.display()))
}
