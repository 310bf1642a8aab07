//! The `sixhop` program. All of its code is in the library of this crate.

fn main() -> std::process::ExitCode {
    sixhop_cli::main()
}
