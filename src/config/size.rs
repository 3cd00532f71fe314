//! Sizes as people write them. Nothing here allocates.

const TOO_LARGE: &str = "the size is too large";

/// Parses `512M`, `512Mi`, `512 MB`, `1.5GiB`, a count of bytes, or `60%` of `whole`. Units are powers of
/// 1,024 in any letter case. The error says what is wrong.
pub(super) fn parse_size(text: &str, whole: usize) -> Result<usize, &'static str> {
    isize::try_from(parse_wide(text, whole)?).map(|bytes| bytes as usize).map_err(|_| TOO_LARGE)
}

/// [`parse_size`], for sizes that need not fit into memory.
pub(super) fn parse_wide(text: &str, whole: usize) -> Result<u64, &'static str> {
    const FORM: &str = "write a size such as 512M, 1.5GiB or 60%";
    if text.contains(',') {
        return Err("a comma is ambiguous: write 1.5G or 1500M");
    }
    let (number, unit) = split_unit(text.trim()).ok_or(FORM)?;
    let (factor, divisor) = match unit.as_bytes() {
        b"%" if scale(number, 1 << 32, 100).is_none_or(|share| share > 1 << 32) => {
            return Err("a share cannot be over 100%");
        }
        b"%" => (whole as u64, 100),
        [] | [b'b' | b'B'] if !number.trim_end_matches('.').contains('.') => (1, 1),
        [prefix, rest @ ..] if [&b""[..], b"b", b"i", b"ib"].iter().any(|end| rest.eq_ignore_ascii_case(end)) => {
            let power = b"kmgt".iter().position(|known| known.eq_ignore_ascii_case(prefix)).ok_or(FORM)?;
            (1 << (10 * (power + 1)), 1)
        }
        _ => return Err(FORM),
    };
    scale(number, factor, divisor).ok_or(TOO_LARGE)
}

/// Splits a text into a decimal number and what follows it.
pub(super) fn split_unit(text: &str) -> Option<(&str, &str)> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let points = number.bytes().filter(|&byte| byte == b'.').count();
    (points <= 1 && number.len() > points).then(|| (number, unit.trim_start()))
}

/// A number from [`split_unit`] times `factor` over `divisor`, rounded down, unless that overflows.
pub(super) fn scale(number: &str, factor: u64, divisor: u64) -> Option<u64> {
    let (integer, fraction) = number.split_once('.').unwrap_or((number, ""));
    let fraction = &fraction[..fraction.len().min(9)];
    let mut digits = integer.bytes().chain(fraction.bytes());
    let value = digits.try_fold(0u128, |sum, digit| sum.checked_mul(10)?.checked_add(u128::from(digit - b'0')))?;
    let divisor = u128::from(divisor) * 10u128.pow(fraction.len() as u32);
    u64::try_from(value.checked_mul(factor.into())? / divisor).ok()
}

#[cfg(all(test, not(granule_loom)))]
mod tests {
    use super::*;
    use crate::units::*;

    #[test]
    fn sizes_parse_as_people_write_them() {
        let cases = [
            ("512M", 512 * MIB),
            (" 512 mb ", 512 * MIB),
            ("1.5GiB", 1536 * MIB),
            ("512Mi", 512 * MIB),
            ("2Gi", 2 * GIB),
            ("60%", 600),
            ("4096", 4096),
            (".5k", 512),
        ];
        for (text, bytes) in cases {
            assert_eq!(parse_size(text, 1000), Ok(bytes), "{text}");
        }
        for text in ["", "M", "1,5G", "1.2.3M", "-1", "1.5", "101%", "12 parsecs", "1e9", "99999999999T", "5 é"] {
            assert!(parse_size(text, 1000).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_print_in_their_unit() {
        let printed = [0, 1023, KIB, 1536 * KIB, GIB].map(|bytes| Bytes(bytes).to_string());
        assert_eq!(printed, ["0 B", "1023 B", "1 KiB", "1.5 MiB", "1 GiB"]);
    }
}
