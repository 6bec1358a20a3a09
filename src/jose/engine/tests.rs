//! Tests that the two engines give the same answers.

use super::{Signer, Verifier, chosen, rust};
use crate::jose::keys::{Key, read_key};
use crate::jose::{Algorithm, Scheme};

const MESSAGE: &[u8] = b"header.payload";

#[test]
fn each_engine_verifies_the_signatures_of_the_other_and_nothing_else() {
    for algorithm in Algorithm::ALL.into_iter().filter(|a| !a.is_symmetric() && *a != Algorithm::EdDSA) {
        let key = Key::generate(algorithm, 2048, &|| {}).unwrap();
        let (pkcs8, spki) = (key.secret().unwrap(), key.public().unwrap());
        let (ours, theirs) = (
            rust::Public::new(algorithm.scheme(), spki).unwrap(),
            chosen::Public::new(algorithm.scheme(), spki).unwrap(),
        );
        let verdicts =
            |message: &[u8], signature: &[u8]| [ours.verify(message, signature), theirs.verify(message, signature)];
        for signature in [
            rust::Private::new(algorithm.scheme(), pkcs8).unwrap().sign(MESSAGE).unwrap(),
            chosen::Private::new(algorithm.scheme(), pkcs8).unwrap().sign(MESSAGE).unwrap(),
        ] {
            assert_eq!(signature.len(), algorithm.scheme().signature_bytes().unwrap_or(256), "{algorithm}");
            assert_eq!(verdicts(MESSAGE, &signature), [true; 2], "{algorithm}");
            assert_eq!(verdicts(b"another message", &signature), [false; 2], "{algorithm}");
            for wrong in [&[&[0], &signature[..]].concat(), &signature[1..], &vec![0; signature.len()], &[]] {
                assert_eq!(verdicts(MESSAGE, wrong), [false; 2], "{algorithm}");
            }
        }
    }
}

#[test]
fn both_engines_make_the_very_same_eddsa_signature() {
    for length in 0..200 {
        let (key, message) = (Key::generate(Algorithm::EdDSA, 0, &|| {}).unwrap(), vec![length as u8; length]);
        let pkcs8 = key.secret().unwrap();
        let signature = chosen::Private::new(Scheme::Ed25519, pkcs8).unwrap().sign(&message).unwrap();
        assert_eq!(rust::Private::new(Scheme::Ed25519, pkcs8).unwrap().sign(&message).unwrap(), signature);
        assert!(Verifier::new(&key).unwrap().verify(&message, &signature));
    }
}

/// Each algorithm, with how many hints a signature can hold and how many polynomials they are for (FIPS 204, table 1).
const ML_DSA: [(Algorithm, usize, usize); 3] =
    [(Algorithm::MlDsa44, 80, 4), (Algorithm::MlDsa65, 55, 6), (Algorithm::MlDsa87, 75, 8)];

/// A signature ends in a list of hints, and then in where each polynomial's part of that list ends. A lax reader would
/// take the same hints in another order, with one of them twice, or with anything in the unused places.
#[test]
fn neither_engine_takes_a_second_spelling_of_an_ml_dsa_signature() {
    for (algorithm, places, polynomials) in ML_DSA {
        let key = Key::generate(algorithm, 0, &|| {}).unwrap();
        let (scheme, spki, signer) = (algorithm.scheme(), key.public().unwrap(), Signer::new(&key).unwrap());
        let (ours, theirs) = (rust::Public::new(scheme, spki).unwrap(), chosen::Public::new(scheme, spki).unwrap());
        let ends = scheme.signature_bytes().unwrap() - polynomials;
        let hints = ends - places;
        let has_room =
            |signature: &Vec<u8>| signature[ends] >= 2 && usize::from(signature[ends + polynomials - 1]) < places;
        let good = std::iter::repeat_with(|| signer.sign(MESSAGE).unwrap()).find(has_room).unwrap();

        let [mut swapped, mut repeated, mut padded] = [(); 3].map(|()| good.clone());
        swapped.swap(hints, hints + 1);
        repeated.copy_within(hints..ends - 1, hints + 1);
        repeated[ends..].iter_mut().for_each(|end| *end += 1);
        padded[ends - 1] = 1;
        for signature in [&good, &swapped, &repeated, &padded] {
            let verdicts = [ours.verify(MESSAGE, signature), theirs.verify(MESSAGE, signature)];
            assert_eq!(verdicts, [*signature == good; 2], "{algorithm}");
        }
        for index in (0..hints).step_by(37).chain(hints..good.len()) {
            let mut changed = good.clone();
            changed[index] ^= 1 << (index % 8);
            assert_eq!([ours.verify(MESSAGE, &changed), theirs.verify(MESSAGE, &changed)], [false; 2], "{algorithm}");
        }
    }
}

/// `max_stack_depth` may leave a function no more than 512 KiB of stack.
#[test]
fn ml_dsa_fits_in_half_a_megabyte_of_stack() {
    let work = || {
        let algorithm = Algorithm::MlDsa87;
        let key = Key::generate(algorithm, 0, &|| {}).unwrap();
        let key = read_key(key.private_jwk("k").unwrap(), None, None).unwrap().key;
        let signature = rust::Private::new(algorithm.scheme(), key.secret().unwrap()).unwrap().sign(MESSAGE).unwrap();
        rust::Public::new(algorithm.scheme(), key.public().unwrap()).unwrap().verify(MESSAGE, &signature)
    };
    assert!(std::thread::Builder::new().stack_size(512 * 1024).spawn(work).unwrap().join().unwrap());
}
