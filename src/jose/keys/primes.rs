//! The primes of an RSA key that came without them. The `rsa` crate finds them only when `e` is over 65536.

use crypto_bigint::{BoxedUint, Gcd, Resize};
use zeroize::Zeroizing;

/// Recovers the two primes of an RSA key from `n`, `e` and `d`, by NIST SP 800-56B, C.2. For a wrong `d` it returns
/// `None`, or numbers whose product is not `n`.
pub fn recover(n: &BoxedUint, e: &BoxedUint, d: &BoxedUint) -> Option<[BoxedUint; 2]> {
    let narrow = n.bits_precision();
    // Room for a product of two such numbers and `e`, so that nothing below wraps for a sound key.
    let wide = |number: &BoxedUint| Zeroizing::new(number.resize_unchecked(2 * narrow + 256));
    let (n, e, d, one) = (wide(n), wide(e), wide(d), wide(&BoxedUint::one()));

    // A multiple of (p - 1)(q - 1), which is n - (p + q - 1). Its division by n gives away the sum of the primes.
    let below = Zeroizing::new(d.wrapping_mul(&*e).wrapping_sub(&*one));
    let multiple = Zeroizing::new(below.wrapping_mul(below.gcd(&n.wrapping_sub(&*one))));
    let (times, rest) = multiple.div_rem(&n.to_nz().into_option()?);
    let sum = Zeroizing::new(
        n.wrapping_sub(rest).div_rem(&times.wrapping_add(&*one).to_nz().into_option()?).0.wrapping_add(&*one),
    );

    let difference = Zeroizing::new(sum.wrapping_mul(&*sum).wrapping_sub(n.shl(2)).floor_sqrt());
    let [p, q] = [sum.wrapping_add(&*difference), sum.wrapping_sub(&*difference)].map(|double| double.shr(1));
    Some([p.try_resize(narrow)?, q.try_resize(narrow)?])
}
