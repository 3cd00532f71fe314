//! The workloads on the tcmalloc of gperftools, which Debian ships in `libgoogle-perftools-dev`.

mod binding;

#[global_allocator]
static ALLOC: binding::TcMalloc = binding::TcMalloc;

fn main() -> std::process::ExitCode {
    peers::main()
}
