#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| proxfold_fuzz::read_everything("input.npy", bytes));
