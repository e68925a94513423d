#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // Every MAT file has a zero byte. Without one the input would go to the CSV reader.
    if bytes.contains(&0) {
        proxfold_fuzz::read_everything("input.mat", bytes);
    }
});
