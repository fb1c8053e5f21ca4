#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    keygate::internals::check_proxy_header(input);
});
