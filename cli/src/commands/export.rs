//! `ferrybox export`.

use std::fs::{File, OpenOptions};
use std::io::{BufWriter, Write};
use std::path::Path;

use crate::Failure;
use crate::args::{Export, Shared};
use crate::output::{self, counted};

pub(super) async fn run(shared: &Shared, options: Export) -> Result<(), Failure> {
    let (admin, filter) = (shared.admin().await?, options.matching.filter(options.state));
    // A bad filter should leave no file behind.
    admin.export(&filter)?;
    let mut out: BufWriter<Box<dyn Write>> = BufWriter::new(match &options.output {
        Some(path) => Box::new(create(path)?),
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
    let noun = format!("{} message", options.state);
    output::note(&format!("Exported {}.", counted(count, &noun)));
    if count == 0 {
        admin.hint(&filter).await?.inspect(|hint| output::note(hint));
    }
    if masked > 0 {
        output::note(&format!(
            "Sensitive fields are masked in {masked}, which `publish` would refuse. --unmasked leaves them in clear."
        ));
    }
    match missing.is_empty() {
        true => Ok(()),
        false => Err(Failure::NotFound(format!("no {noun} has the id {}", output::list(&missing)))),
    }
}

fn create(path: &Path) -> Result<File, Failure> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let created = options.write(true).create_new(true).open(path);
    created.map_err(|cause| Failure::Input(format!("could not create {}: {cause}", path.display())))
}
