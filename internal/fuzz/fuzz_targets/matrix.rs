//! A stored matrix that is accepted writes back, and can be encoded, decoded and converted with no panic.
#![no_main]

use restripe_codes::{Code, Method, Selection, Slot, Stripe, convert, convert_to, regroup};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(code) = Code::from_bytes(bytes) else { return };
    assert!(Code::from_bytes(&code.to_bytes()).unwrap() == code);
    let (k, r, alpha) = (code.k(), code.r(), code.alpha());
    if k * r * alpha > 200 {
        return;
    }
    let data = vec![7; alpha];
    assert_eq!(code.encoder().apply(|_| &data, alpha).len(), r);
    code.decoder(&[Selection::whole(Slot { stripe: 0, shard: 0 }, alpha)], &[0]).ok();
    for (count, parities) in [(1, r + 1), (2, r), (2, r + 1)] {
        let old = vec![Stripe::whole(code.clone()); count];
        convert(&old, &regroup(&vec![k; count], count * k), parities, Method::Optimal).ok();
        convert_to(&old, &regroup(&vec![k; count], k.div_ceil(2)), code.scheme(), Method::Optimal).ok();
    }
});
