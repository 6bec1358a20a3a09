//! The tests of `jose`, `jsonb` and `lifecycle` that are too long to stand beside their code. They need no server.

mod jose_properties;
mod jose_vectors;
mod jsonb_format;
mod key_mutations;
mod rotation_calendar;
mod rotation_simulation;
mod session_simulation;
