//! The `proxfold` command.

fn main() -> std::process::ExitCode {
    proxfold::Workbench::new().run_command_line()
}
