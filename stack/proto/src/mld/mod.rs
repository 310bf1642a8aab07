//! The host part of Multicast Listener Discovery. It speaks MLDv2 (RFC 3810 §6), and falls back to
//! MLDv1 (RFC 2710) while an MLDv1 querier is present. Groups are joined for all sources.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
    time::Duration,
};

use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, EXPIRIES_AT_ONCE, TimerQueue},
    },
    link::Context,
    wire::{
        address::{ALL_MLD_ROUTERS, ALL_ROUTERS},
        icmp::kind,
        mld::{self, Query, Record, RecordKind},
    },
};

const DEFAULT_ROBUSTNESS: u8 = 2;
const UNSOLICITED_REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Two query intervals plus the query response interval (RFC 3810 §9.12).
const OLDER_QUERIER_TIMEOUT: Duration = Duration::from_secs(260);
/// The most records in a report, and the most sources in a record. Both fit the minimum MTU.
const RECORDS_IN_REPORT: usize = 60;
const MAX_SOURCES: usize = 64;

/// One interface's group memberships, and the reports that it has yet to send.
pub(crate) struct MldHost {
    groups: BTreeSet<Ipv6Addr>,
    /// The groups that have been joined or left, each with the number of reports still to be sent.
    changes: BTreeMap<Ipv6Addr, u8>,
    report_changes_at: Instant,
    answer_general_at: Instant,
    /// Pending responses to queries for single groups, each with the queried sources. An empty set
    /// means all sources.
    answers: TimerQueue<Ipv6Addr, BTreeSet<Ipv6Addr>>,
    robustness: u8,
    /// When MLDv1 compatibility mode ends, if the interface is in it.
    v1_until: Option<Instant>,
}

impl Default for MldHost {
    fn default() -> Self {
        Self {
            groups: BTreeSet::new(),
            changes: BTreeMap::new(),
            report_changes_at: Instant::NEVER,
            answer_general_at: Instant::NEVER,
            answers: TimerQueue::default(),
            robustness: DEFAULT_ROBUSTNESS,
            v1_until: None,
        }
    }
}

impl MldHost {
    pub fn is_member(&self, group: Ipv6Addr) -> bool {
        self.groups.contains(&group)
    }

    /// Joins and leaves groups so that the interface is a member of exactly `groups`. If `again` is
    /// set, it also reports the groups that it had already joined.
    pub fn set_groups(&mut self, cx: &mut Context, groups: BTreeSet<Ipv6Addr>, again: bool) {
        let changed = if again { &self.groups | &groups } else { &self.groups ^ &groups };
        self.groups = groups;
        if !changed.is_empty() {
            self.changes.extend(changed.into_iter().map(|group| (group, self.robustness)));
            self.report_changes(cx);
        }
    }

    fn report_changes(&mut self, cx: &mut Context) {
        let record = |group: &Ipv6Addr| {
            let kind =
                if self.is_member(*group) { RecordKind::ToExclude } else { RecordKind::ToInclude };
            Record { kind, group: *group, sources: Vec::new() }
        };
        self.report(cx, &self.changes.keys().map(record).collect::<Vec<_>>());
        self.changes.retain(|_, times| {
            *times -= 1;
            *times > 0
        });
        self.report_changes_at = match self.changes.is_empty() {
            true => Instant::NEVER,
            false => cx.within(UNSOLICITED_REPORT_INTERVAL),
        };
    }

    fn report(&self, cx: &mut Context, records: &[Record]) {
        if self.v1_until.is_none() {
            for records in records.chunks(RECORDS_IN_REPORT) {
                cx.send_mld(ALL_MLD_ROUTERS, mld::v2_report(records));
            }
            return;
        }
        for &Record { kind, group, .. } in records {
            match kind {
                RecordKind::ToInclude => {
                    cx.send_mld(ALL_ROUTERS, mld::v1_message(kind::MLD_V1_DONE, group));
                }
                _ => cx.send_mld(group, mld::v1_message(kind::MLD_V1_REPORT, group)),
            }
        }
    }

    /// Schedules the response to a query, and merges it with pending responses (RFC 3810 §6.2).
    pub fn receive_query(&mut self, cx: &mut Context, query: Query) {
        match &query.v2 {
            None => self.set_v1_until(Some(cx.now + OLDER_QUERIER_TIMEOUT)),
            Some(v2) if v2.robustness != 0 => self.robustness = v2.robustness,
            Some(_) => {}
        }
        let due = cx.within(query.max_delay);
        match query.group {
            None if self.v1_until.is_some() => {
                for group in self.groups.clone() {
                    self.answer(group, cx.within(query.max_delay), Vec::new());
                }
            }
            _ if self.answer_general_at <= due => {}
            None => self.answer_general_at = due,
            Some(group) if self.is_member(group) => {
                self.answer(group, due, query.v2.map(|v2| v2.sources).unwrap_or_default());
            }
            Some(_) => {}
        }
    }

    fn answer(&mut self, group: Ipv6Addr, due: Instant, sources: Vec<Ipv6Addr>) {
        let due = due.min(self.answers.due(&group));
        let pending = self.answers.remove(&group);
        let about_all = sources.is_empty() || pending.as_ref().is_some_and(BTreeSet::is_empty);
        let mut asked = pending.unwrap_or_default();
        asked.extend(sources);
        if about_all || asked.len() > MAX_SOURCES {
            asked.clear();
        }
        self.answers.insert(group, due, asked);
    }

    /// In MLDv1, another listener's report suppresses ours (RFC 2710 §4).
    pub fn receive_v1_report(&mut self, group: Ipv6Addr) {
        if self.v1_until.is_some() {
            self.answers.remove(&group);
        }
    }

    /// A change of compatibility mode cancels all pending reports (RFC 3810 §8.2.1).
    fn set_v1_until(&mut self, until: Option<Instant>) {
        if self.v1_until.is_some() != until.is_some() {
            *self = Self { groups: std::mem::take(&mut self.groups), ..Self::default() };
        }
        self.v1_until = until;
    }

    pub fn expire(&mut self, cx: &mut Context) {
        if self.v1_until.is_some_and(|until| until <= cx.now) {
            self.set_v1_until(None);
        }
        if self.report_changes_at <= cx.now {
            self.report_changes(cx);
        }
        if self.answer_general_at <= cx.now {
            self.answer_general_at = Instant::NEVER;
            let record =
                |&group| Record { kind: RecordKind::IsExclude, group, sources: Vec::new() };
            self.report(cx, &self.groups.iter().map(record).collect::<Vec<_>>());
        }
        for _ in 0..EXPIRIES_AT_ONCE {
            let Some((group, sources)) = self.answers.pop_due(cx.now) else { break };
            if self.is_member(group) {
                let kind =
                    if sources.is_empty() { RecordKind::IsExclude } else { RecordKind::IsInclude };
                self.report(cx, &[Record { kind, group, sources: sources.into_iter().collect() }]);
            }
        }
    }
}

impl Deadline for MldHost {
    fn deadline(&self) -> Instant {
        let answers = self.answers.deadline().min(self.answer_general_at);
        answers.min(self.report_changes_at).min(self.v1_until.unwrap_or(Instant::NEVER))
    }
}
