//! Translates one rule, and adds the matches that nft implies.

use sixhop_filter::model::{
    Element, Field, Match, Operand, Reject, Set, Span, Step, Test, Value, Verdict,
};

use super::{
    chains::VERDICTS,
    headers, ipv4,
    operand::{self, Term},
    scope::Scope,
    set::contains,
    statement,
    types::Syntax,
    unsupported::REMOVE,
    value,
};
use crate::{
    script,
    syntax::{Cursor, FaultKind, Place, Result, render},
};

const MSS_OPTION: Field = Field::TcpOption(2, Span::new(16, 16));

/// A comparison's operator.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    /// No operator is written. For flags this means "any of", and otherwise `==`.
    Implicit,
    Equal,
    NotEqual,
    /// `!`, which means that none of the flags is set.
    NoneOf,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

/// A rule while it is translated.
pub struct RuleReader<'a, 't> {
    scope: &'a mut Scope<'t>,
    cursor: Cursor<'a>,
    steps: Vec<Step>,
    comment: Option<String>,
    /// The transport protocol that the matches so far have established.
    protocol: Option<u8>,
    /// Whether a verdict has ended the rule.
    is_decided: bool,
}

impl<'a, 't> RuleReader<'a, 't> {
    /// Returns the steps and the comment of `rule`, or `None` if it has no effect on IPv6.
    pub fn read(
        rule: &'a script::Rule,
        scope: &'a mut Scope<'t>,
    ) -> Result<Option<(Vec<Step>, Option<String>)>> {
        let cursor = Cursor::new(&rule.tokens, rule.place);
        let mut reader =
            Self { scope, cursor, steps: vec![], comment: None, protocol: None, is_decided: false };
        while !reader.cursor.is_at_end() && reader.steps.last() != Some(&Step::Never) {
            match reader.item() {
                Err(fault)
                    if fault.kind == FaultKind::Unsupported
                        && reader.scope.is_inet()
                        && ipv4::is_ipv4_only(&rule.tokens) =>
                {
                    reader.steps.push(Step::Never);
                }
                outcome => outcome?,
            }
        }
        if reader.steps.last() == Some(&Step::Never) {
            ipv4::check_for_mistakes(&rule.tokens, &reader.scope.table.sets)?;
            // The statements before a match on IPv4 still run for IPv6, as they do in Linux.
            let is_test =
                |step: &Step| matches!(step, Step::Match(_) | Step::Limit(_) | Step::Never);
            if reader.steps.iter().all(is_test) {
                return Ok(None);
            }
        }
        Ok(Some((reader.steps, reader.comment)))
    }

    /// Reads one match or statement.
    fn item(&mut self) -> Result<()> {
        let cursor = &mut self.cursor;
        let place = cursor.place();
        let step = if cursor.eat("comment") {
            self.comment = Some(cursor.text("a comment")?.to_string());
            return Ok(());
        } else if self.is_decided {
            return ipv4::refuse_after_verdict(&cursor.rest()[0]);
        } else if VERDICTS.contains(&cursor.peek()) {
            let verdict = self.scope.chains.verdict(cursor)?;
            self.is_decided = verdict != Verdict::Continue;
            Step::Verdict(verdict)
        } else if cursor.eat("counter") {
            match cursor.eat("name") {
                true => Step::NamedCounter(self.scope.counter(cursor)?),
                false => cursor.skip_counter_values().map(|()| Step::Counter)?,
            }
        } else if cursor.eat("limit") {
            match cursor.eat("name") {
                true => Step::NamedLimit(self.scope.limit(cursor)?),
                false => Step::Limit(statement::limit(cursor)?),
            }
        } else if cursor.eat("log") {
            Step::Log(statement::log(cursor)?)
        } else if cursor.eat("reject") {
            self.reject(place)?
        } else {
            return self.expression();
        };
        self.steps.push(step);
        Ok(())
    }

    /// Reads the options of `reject`. nft puts the match that an answer implies at the start of the
    /// rule, before any counter.
    fn reject(&mut self, place: Place) -> Result<Step> {
        self.is_decided = true;
        match (statement::reject(&mut self.cursor)?, self.protocol) {
            (None, _) if !self.scope.is_inet() => {
                place.invalid("an ip6 table cannot answer with icmp: write \"icmpv6\"")
            }
            (None, _) if self.steps.iter().any(matches_ipv6_header) => {
                place.invalid("a rule for IPv6 cannot answer with icmp: write \"icmpv6\"")
            }
            (None, _) => {
                self.steps.clear();
                Ok(Step::Never)
            }
            (Some(Reject::TcpReset), None) => {
                self.steps.insert(0, Step::is(Field::Protocol, Value::exactly(headers::TCP)));
                Ok(Step::Reject(Reject::TcpReset))
            }
            (Some(Reject::TcpReset), Some(protocol)) if protocol != headers::TCP => {
                place.invalid("only TCP can be answered with a reset: write \"reject\" alone")
            }
            (Some(reject), _) => Ok(Step::Reject(reject)),
        }
    }

    /// Reads a match, a verdict map or an assignment.
    fn expression(&mut self) -> Result<()> {
        let start = self.cursor;
        let key = operand::key(&mut self.cursor, self.scope.is_inet())?;
        let left = &start.rest()[..start.rest().len() - self.cursor.rest().len()];
        for term in &key {
            self.imply(term, start.place())?;
        }
        if self.cursor.eat("set") {
            if !matches!(key[..], [Term { field: Some(MSS_OPTION), mask: None, .. }]) {
                return start.place().unsupported(&format!("changing {:?}", render(left)), REMOVE);
            }
            self.steps.push(Step::ClampMss(statement::mss(&mut self.cursor)?));
            return Ok(());
        }
        if self.cursor.eat("map") {
            return start.place().unsupported("a map to values", "only verdict maps are");
        }
        if self.cursor.eat("vmap") {
            return self.lookup(&key, None);
        }
        let operator = self.operator();
        let has_set = self.cursor.rest().first().is_some_and(|it| it.block().is_some());
        match (&key[..], has_set || self.cursor.peek() == "@", operator) {
            ([term], false, _) => self.comparison(*term, operator),
            (_, _, Operator::Implicit | Operator::Equal) => self.lookup(&key, Some(false)),
            (_, _, Operator::NotEqual) => self.lookup(&key, Some(true)),
            _ => self.cursor.place().invalid("a set can only be compared with \"==\" or \"!=\""),
        }
    }

    fn operator(&mut self) -> Operator {
        let operator = match self.cursor.peek() {
            "==" | "eq" => Operator::Equal,
            "!=" | "ne" => Operator::NotEqual,
            "!" | "not" => Operator::NoneOf,
            "<" | "lt" => Operator::Less,
            "<=" | "le" => Operator::LessOrEqual,
            ">" | "gt" => Operator::Greater,
            ">=" | "ge" => Operator::GreaterOrEqual,
            _ => return Operator::Implicit,
        };
        self.cursor.advance();
        operator
    }

    /// Adds the matches that a packet must pass to have the field of `term`.
    fn imply(&mut self, term: &Term, place: Place) -> Result<()> {
        let Some(header) = term.header else { return Ok(()) };
        let established = headers::TRANSPORT.iter().find(|it| Some(it.protocol) == self.protocol);
        match established {
            Some(other) if other.protocol != header.protocol => {
                let (first, second) = (other.name, header.name);
                return place.invalid(format!(
                    "no packet is both {first} and {second}: write one rule for each"
                ));
            }
            Some(_) => {}
            None => self.steps.push(Step::is(Field::Protocol, Value::exactly(header.protocol))),
        }
        self.protocol = Some(header.protocol);
        let range = |&(first, last): &(u8, u8)| Value::Range(first.into(), last.into());
        let test = match term.icmpv6_types {
            [] => return Ok(()),
            [types] => Test::Value(range(types)),
            types => {
                let elements = types.iter().map(range).map(Element::from).collect();
                Test::Set(self.scope.add_set(Set { elements, ..Set::default() }))
            }
        };
        let key = vec![Field::ICMP_TYPE.into()];
        self.steps.push(Step::Match(Match { key, is_negated: false, test }));
        Ok(())
    }

    /// Reads a set, with whether its match is negated, or else a verdict map.
    fn lookup(&mut self, terms: &[Term], is_negated: Option<bool>) -> Result<()> {
        let types = Vec::from_iter(terms.iter().map(|term| term.kind));
        let index = self.scope.set(&mut self.cursor, &types, is_negated.is_none())?;
        let key: Vec<Operand> = terms.iter().filter_map(|term| term.operand()).collect();
        let set = &self.scope.sets[index];
        // If only the family is looked up, the result is the same for every IPv6 packet.
        let verdict = set.elements.first().map(|element| element.verdict).or(set.catch_all);
        self.steps.push(match (is_negated, key.is_empty()) {
            (None, false) => Step::VerdictMap { key, map: index },
            (None, true) => verdict.map_or(Step::Never, Step::Verdict),
            (Some(is_negated), false) => {
                Step::Match(Match { key, is_negated, test: Test::Set(index) })
            }
            (Some(is_negated), true) if is_negated == verdict.is_some() => Step::Never,
            (Some(_), true) => return Ok(()),
        });
        Ok(())
    }

    /// Reads the value that one field is compared with.
    fn comparison(&mut self, mut term: Term, operator: Operator) -> Result<()> {
        let (cursor, kind) = (&mut self.cursor, term.kind);
        let place = cursor.place();
        let mut is_negated = operator == Operator::NotEqual;
        let is_flags = kind.syntax == Syntax::Flags && cursor.peek_at(1) != "-";
        let empty = Value::Range(1, 0);
        let value = match operator {
            Operator::Implicit | Operator::Equal | Operator::NotEqual | Operator::NoneOf
                if is_flags =>
            {
                let mut flags = value::flag_list(cursor, kind)?;
                let mut mask =
                    cursor.eat("/").then(|| value::flag_list(cursor, kind)).transpose()?;
                let means_any = operator == Operator::Implicit && term.mask.or(mask).is_none();
                if means_any || operator == Operator::NoneOf {
                    (mask, flags, is_negated) = (Some(flags), 0, means_any);
                }
                term.mask = mask.map(|mask| mask & term.mask.unwrap_or(mask)).or(term.mask);
                Value::exactly(flags)
            }
            Operator::Implicit | Operator::Equal | Operator::NotEqual => {
                value::value(cursor, kind)?
            }
            _ if operator == Operator::NoneOf || kind.is_interface() => {
                return place.invalid("this operator does not suit the field: write \"!=\"");
            }
            _ => match (operator, value::scalar(cursor, kind)?) {
                (Operator::Less, 0) => empty,
                (Operator::Greater, bound) if bound == kind.max() => empty,
                (Operator::Less, bound) => Value::Range(0, bound - 1),
                (Operator::LessOrEqual, bound) => Value::Range(0, bound),
                (Operator::Greater, bound) => Value::Range(bound + 1, kind.max()),
                (_, bound) => Value::Range(bound, kind.max()),
            },
        };
        if cursor.peek() == "," {
            return place.invalid("only flags can be listed with commas: put the list in braces");
        }
        let Some(operand) = term.operand() else {
            let holds = kind.constant().is_some_and(|it| contains(&value, it)) != is_negated;
            self.steps.extend((!holds).then_some(Step::Never));
            return Ok(());
        };
        if let (Field::Protocol | Field::NEXT_HEADER, None, false, &Value::Range(first, last)) =
            (operand.field, term.mask, is_negated, &value)
            && first == last
            && headers::TRANSPORT.iter().any(|header| u128::from(header.protocol) == first)
        {
            self.protocol = Some(first as u8);
        }
        let test = Test::Value(value);
        self.steps.push(Step::Match(Match { key: vec![operand], is_negated, test }));
        Ok(())
    }
}

fn matches_ipv6_header(step: &Step) -> bool {
    let is_address = |it: &Operand| matches!(it.field, Field::SOURCE | Field::DESTINATION);
    matches!(step, Step::Match(it) if it.key.iter().any(is_address))
}
