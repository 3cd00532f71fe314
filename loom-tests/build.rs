fn main() {
    println!("cargo::rustc-cfg=granule_loom");
}
