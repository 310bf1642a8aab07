//! The `sixhop` program. All of it is in `lib.rs`.

fn main() -> std::process::ExitCode {
    sixhop_cli::main()
}
