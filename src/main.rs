fn main() -> std::process::ExitCode {
    bowline::cli::main()
}
