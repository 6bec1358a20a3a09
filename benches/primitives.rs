//! Times the bare signature primitives for `benches/run.py`.
//!
//! Each input line is `<algorithm> <sign|verify> <message bytes> <count>`; the answer is microseconds per operation.

use std::collections::HashMap;
use std::hint::black_box;
use std::time::Instant;

use pg_jwt_keys::jose::Algorithm;
use pg_jwt_keys::jose::engine::{Signer, Verifier};
use pg_jwt_keys::jose::keys::Key;

fn main() {
    let mut keys = HashMap::new();
    for line in std::io::stdin().lines().map_while(Result::ok) {
        let [algorithm, operation, bytes, count] = line.split(' ').collect::<Vec<_>>()[..] else { return };
        let algorithm = Algorithm::from_name(algorithm).unwrap();
        let (signer, verifier) = keys.entry(algorithm).or_insert_with(|| {
            let key = Key::generate(algorithm, 2048, &|| {}).unwrap();
            (Signer::new(&key).unwrap(), Verifier::new(&key).unwrap())
        });
        let (bytes, count): (usize, usize) = (bytes.parse().unwrap(), count.parse().unwrap());
        let messages: Vec<_> = (0..count).map(|i| format!("{i:0bytes$}").into_bytes()).collect();

        let mut start = Instant::now();
        let signatures: Vec<_> = messages.iter().map(|message| signer.sign(black_box(message)).unwrap()).collect();
        if operation == "verify" {
            start = Instant::now();
            assert!(messages.iter().zip(&signatures).all(|(message, signature)| verifier.verify(message, signature)));
        }
        println!("{}", start.elapsed().as_secs_f64() * 1e6 / count as f64);
    }
}
