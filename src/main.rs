fn main() -> std::process::ExitCode {
    llm_gateway::main()
}
