//! `sixhop explain`: shows what the node would do with a packet, and why.

mod text;

use anyhow::Result;
use sixhop::{Role, report::Status};
use sixhop_proto::trace::explanation::{Explanation, Outcome};
use sixhop_proto::wire::address;

use crate::client::Client;
use crate::output::Format;
use crate::protocol::Request;
use crate::protocol::explain::ExplainQuery;

pub fn explain(query: ExplainQuery, client: &Client, format: Format) -> Result<()> {
    let is_plain = query.from.is_none() && format == Format::Text;
    let explanation: Explanation = client.request(&Request::Explain(query.into()))?;
    let may_mean_transit = is_plain
        && !address::needs_zone(explanation.destination)
        && explanation.outcome != Outcome::Delivered
        && client.request::<Status>(&Request::Status)?.role == Role::Router;
    let hint = if may_mean_transit { "For a packet in transit, add --from SOURCE.\n" } else { "" };
    format.print(&explanation, || text::of(&explanation) + hint)
}
