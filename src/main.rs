//! The binary's entry point. Everything else is in the library.

/// A request makes many small allocations, for which mimalloc is faster than the system's
/// allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    llm_gateway::main()
}
