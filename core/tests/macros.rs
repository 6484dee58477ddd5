//! Here and not with the other tests, because trybuild compiles every dependency again.

#[test]
fn misuse_gives_compile_errors_that_say_how_to_fix_it() {
    trybuild::TestCases::new().compile_fail("tests/misuse/*.rs");
}
