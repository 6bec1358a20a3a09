//! An app's `claim_rule`, and the two forms of rule that could never be true.

/// A predicate over claims, as PostgreSQL prints a `jsonpath`. Only PostgreSQL can evaluate it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClaimRule(pub String);

/// Why a rule would refuse every token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleFault {
    /// The rule has a variable, as in `$.azp == $client`. Nothing gives the variable a value.
    Variable,
    /// The rule ends in a filter, as in `$ ? (@.azp == "a")`. That returns the items that pass the filter, not `true`.
    Filter,
}

impl RuleFault {
    /// Returns the requirement that the rule breaks, as the rest of a sentence that starts with "claim_rule".
    pub fn rule(self) -> &'static str {
        match self {
            Self::Variable => "must not have a variable",
            Self::Filter => "must not end in a filter",
        }
    }

    /// Returns the HINT that tells the user how to rewrite the rule.
    pub fn hint(self) -> &'static str {
        match self {
            Self::Variable => r#"Write the value into the rule, as in: $.azp == "my-client""#,
            Self::Filter => r#"Write a condition, as in: $.azp == "my-client". Or put the rule inside exists()."#,
        }
    }
}

impl ClaimRule {
    /// Detects the two forms of rule that would refuse every token: one with a variable, and one that ends in a filter
    /// other than `? (@ == true)`.
    pub fn fault(&self) -> Option<RuleFault> {
        let outline = self.outline();
        // PostgreSQL prints a variable with its name in quotes.
        if outline.contains("$\"") {
            return Some(RuleFault::Variable);
        }
        let gives_true = outline.ends_with("?(@ == true)");
        (ends_in_filter(&outline) && !gives_true).then_some(RuleFault::Filter)
    }

    /// Returns the rule with every quoted string emptied, so that quoted text is not mistaken for syntax.
    fn outline(&self) -> String {
        let (mut outline, mut is_quoted) = (String::new(), false);
        let mut characters = self.0.chars();
        while let Some(character) = characters.next() {
            if is_quoted && character == '\\' {
                characters.next();
            } else if character == '"' {
                is_quoted = !is_quoted;
                outline.push(character);
            } else if !is_quoted {
                outline.push(character);
            }
        }
        outline
    }
}

/// Whether the last bracket closes a `?(`. PostgreSQL prints a comparison inside brackets of its own.
fn ends_in_filter(outline: &str) -> bool {
    let mut depth = 0;
    for (index, character) in outline.char_indices().rev() {
        match character {
            ')' => depth += 1,
            '(' => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            return character == '(' && outline[..index].ends_with('?');
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(rule: &str) -> Option<RuleFault> {
        ClaimRule(rule.into()).fault()
    }

    #[test]
    fn a_variable_is_found_anywhere_but_inside_quotes() {
        assert_eq!(fault(r#"($."a" == $"b")"#), Some(RuleFault::Variable));
        assert_eq!(fault(r#"($."a\\" == $"b")"#), Some(RuleFault::Variable));
        assert_eq!(fault(r#"($."$" == "\"$\"")"#), None);
    }

    #[test]
    fn only_a_filter_at_the_very_end_is_a_fault() {
        assert_eq!(fault(r#"$?((@."a" == ")") is unknown)"#), Some(RuleFault::Filter));
        for fine in [r#"exists ($?(@."a" == 1))"#, r#"(1 == $."a"?(@ > 0))"#, r#"$?(@."a" == 1)."ok""#, "$.type()", ""]
        {
            assert_eq!(fault(fine), None, "{fine}");
        }
    }
}
