//! The claim `scope`: words with spaces between them (RFC 8693, section 4.2), or an array of words.

use std::collections::HashSet;

use super::json::{Json, Object};

/// Returns the words of a scope, in order. A value of another type has none, and neither has an item with a space.
fn words<'a>(scope: Option<&'a Json>) -> Vec<&'a str> {
    let all: Vec<_> = match scope {
        Some(Json::String(text)) => text.split(' ').collect(),
        Some(Json::Array(items)) => items.iter().filter_map(Json::as_str).collect(),
        _ => vec![],
    };
    all.into_iter().filter(|word| !word.is_empty() && !word.contains(' ')).collect()
}

/// Returns the words of a scope with one space between them.
pub fn text(scope: &Json) -> String {
    words(Some(scope)).join(" ")
}

/// Returns the scope that has these words, each once. Fails with the first word that `held` lacks.
pub fn narrowed<'a>(held: Option<&Json>, wanted: &'a [String]) -> Result<Json<'static>, &'a str> {
    let held: HashSet<_> = words(held).into_iter().collect();
    let wanted = wanted.iter().map(String::as_str);
    wanted.clone().find(|word| !held.contains(word)).map_or_else(|| Ok(of(wanted)), Err)
}

/// Returns the scope that has the words which both scopes have, in the order of the first.
pub fn shared(first: Option<&Json>, second: Option<&Json>) -> Json<'static> {
    let second: HashSet<_> = words(second).into_iter().collect();
    of(words(first).into_iter().filter(|word| second.contains(word)))
}

/// Gives the claims this scope and no other: `scp` counts as a scope too, so it is removed.
pub fn replace<'a>(claims: &mut Object<'a>, scope: Json<'a>) {
    claims.0.retain(|(name, _)| name != "scp");
    claims.set("scope", scope);
}

fn of<'a>(words: impl Iterator<Item = &'a str>) -> Json<'static> {
    let mut seen = HashSet::new();
    Json::string(words.filter(|&word| seen.insert(word)).collect::<Vec<_>>().join(" "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_word_can_smuggle_another() {
        let held = Json::Array(vec![Json::string("read"), Json::string("read write"), Json::string("")]);
        for word in ["read write", "write", ""] {
            assert_eq!(narrowed(Some(&held), &[word.into()]), Err(word));
        }
        assert_eq!(shared(Some(&held), Some(&Json::string("write  read read"))), Json::string("read"));
    }
}
