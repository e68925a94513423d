//! The command line: parsing and printing only.

mod compare;
mod completions;
mod configs;
mod eval;
mod export;
mod flags;
mod generate;
mod inspect;
mod merge;
mod methods;
mod solve;
mod sweep;
mod terminal;
mod theory;
mod track;
mod train;

use std::fmt::Display;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use serde_json::Value;

use crate::experiment::{Config, Results, Workbench};
use crate::tensor::{Backend, Runtime};
use crate::{Error, ErrorKind, Result};

/// Train iterative sparse-recovery solvers as networks, and compare the two fairly.
#[derive(Parser)]
#[command(name = "proxfold", version, after_help = "Start with:\n  proxfold compare reference")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(Subcommand)]
enum Command {
    Compare(compare::Arguments),
    Sweep(sweep::Arguments),
    Merge(merge::Arguments),
    Train(train::Arguments),
    Eval(eval::Arguments),
    Solve(solve::Arguments),
    Generate(generate::Arguments),
    Export(export::Arguments),
    Track(track::Arguments),
    Theory(theory::Arguments),
    Inspect(inspect::Arguments),
    Methods(methods::Arguments),
    Configs(configs::Arguments),
    Completions(completions::Arguments),
}

#[derive(Args)]
#[command(next_help_heading = "Common options")]
struct Options {
    /// Change a config key, as in scenario.snr_db=20; may be repeated
    #[arg(long, global = true, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Where tensors run
    #[arg(long, global = true, value_enum, default_value_t)]
    backend: Backend,
    /// Worker threads; results do not depend on it [default: all cores]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Run plain tensor code in place of the fused CPU ops
    #[arg(long, global = true)]
    no_fusion: bool,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Show no progress and no notes
    #[arg(long, short, global = true)]
    quiet: bool,
}

/// What every subcommand works with.
struct Context {
    workbench: Workbench,
    options: Options,
}

impl Context {
    /// A config file or built-in name, with `--set` applied.
    fn config(&self, source: &Path) -> Result<Config> {
        Config::load(source)?.assign(&self.options.set)
    }

    fn note(&self, text: impl Display) {
        self.workbench.watcher().note(text);
    }

    /// Warns of the characters in some results that their PNG figures cannot show.
    fn check_glyphs(&self, results: &Value) {
        crate::report::glyph_warning(results)
            .iter()
            .for_each(|warning| self.workbench.watcher().warn(warning));
    }

    /// Prints a result: `json` under `--json`, and otherwise `text`.
    fn print(&self, text: impl Display, json: &Value) -> Result<()> {
        if self.options.json { print(format_args!("{json:#}\n")) } else { print(format_args!("{text}\n")) }
    }

    /// Writes the report, prints the table, and fails if any method or point did.
    fn finish(&self, results: &Results, folder: Option<&Path>) -> Result<()> {
        let written = folder.map_or(Ok(()), |folder| results.write(folder));
        let json = results.to_json();
        self.print(results, &json)?;
        written?;
        if let Some(folder) = folder {
            self.check_glyphs(&json);
            self.note(format_args!("report: {}", folder.join("report.html").display()));
        }
        match &results.failures()[..] {
            [] => Ok(()),
            failures => Err(Error::failure(format!("some runs failed:\n  {}", failures.join("\n  ")))),
        }
    }
}

/// A reader that has gone away, as `head` does, is no error.
fn print(text: impl Display) -> Result<()> {
    let mut out = std::io::stdout().lock();
    match write!(out, "{text}").and_then(|()| out.flush()) {
        Err(cause) if cause.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Error::failure(format!("cannot write the output: {cause}")))
        }
        _ => Ok(()),
    }
}

/// Where a config's report goes without `--out`.
fn default_folder(config: &Config) -> std::path::PathBuf {
    Path::new("results").join(&config.name)
}

/// Refuses to write over a file that the command reads.
fn check_distinct<'a>(output: &Path, inputs: impl IntoIterator<Item = &'a Path>) -> Result<()> {
    let same = |input: &Path| {
        output.canonicalize().is_ok_and(|output| input.canonicalize().is_ok_and(|input| input == output))
    };
    crate::error::ensure!(
        !inputs.into_iter().any(same),
        "{}: this is also an input; choose another --out",
        output.display()
    );
    Ok(())
}

/// The files that data flags name.
fn data_paths(files: &crate::io::DataFiles) -> Vec<std::path::PathBuf> {
    let specs = [
        &files.matrix,
        &files.measurements,
        &files.truth,
        &files.covariances,
        &files.alphabet,
        &files.probabilities,
    ];
    specs.into_iter().flatten().map(|spec| crate::io::split_spec(spec).0).chain(files.file.clone()).collect()
}

impl Workbench {
    /// Runs the `proxfold` command line on the process's arguments, with this workbench's methods.
    ///
    /// ```no_run
    /// fn main() -> std::process::ExitCode {
    ///     proxfold::Workbench::new().run_command_line()
    /// }
    /// ```
    pub fn run_command_line(self) -> ExitCode {
        self.run_arguments(std::env::args_os()).into()
    }

    /// [`run_command_line`](Self::run_command_line) on the given arguments, of which the first names the
    /// program. Returns the exit status. A usage error or `--help` ends the process.
    pub fn run_arguments(self, arguments: impl IntoIterator<Item = std::ffi::OsString>) -> u8 {
        let Cli { command, options } = Cli::parse_from(arguments);
        match self.dispatch(command, options) {
            Ok(()) => 0,
            Err(error) => {
                // With stderr closed, the exit status still tells.
                let _ = writeln!(std::io::stderr(), "error: {}", flags::respelt(&error.to_string()));
                if error.kind() == ErrorKind::Input { 2 } else { 1 }
            }
        }
    }

    fn dispatch(self, command: Command, options: Options) -> Result<()> {
        let runtime = Runtime::new(options.backend)?;
        let runtime = if options.no_fusion { runtime.without_fusion() } else { runtime };
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(options.threads.map_or(0, usize::from))
            .stack_size(8 << 20)
            .build();
        let pool =
            pool.map_err(|cause| Error::failure(format!("cannot start the worker threads: {cause}")))?;
        let adapter = runtime.adapter().map(|name| format!("wgpu adapter: {name}"));
        let context =
            &Context { workbench: self.with_runtime(runtime).with_progress(!options.quiet), options };
        adapter.iter().for_each(|line| context.note(line));
        pool.install(|| match command {
            Command::Compare(arguments) => arguments.run(context),
            Command::Sweep(arguments) => arguments.run(context),
            Command::Merge(arguments) => arguments.run(context),
            Command::Train(arguments) => arguments.run(context),
            Command::Eval(arguments) => arguments.run(context),
            Command::Solve(arguments) => arguments.run(context),
            Command::Generate(arguments) => arguments.run(context),
            Command::Export(arguments) => arguments.run(context),
            Command::Track(arguments) => arguments.run(context),
            Command::Theory(arguments) => arguments.run(context),
            Command::Inspect(arguments) => arguments.run(context),
            Command::Methods(arguments) => arguments.run(context),
            Command::Configs(arguments) => arguments.run(context),
            Command::Completions(arguments) => arguments.run(),
        })
    }
}
