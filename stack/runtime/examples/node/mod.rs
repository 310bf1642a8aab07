//! The node that every example starts.

use std::error::Error;

use sixhop::Node;

/// Starts a host on the interface that the first three arguments describe, such as
/// `tap tap0 fd00::2/64`.
pub fn from_arguments() -> Result<Node, Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let builder = match &arguments[..] {
        [driver, device, _, ..] if driver == "tap" => Node::builder().tap(device),
        [driver, device, _, ..] if driver == "xdp" => Node::builder().xdp(device),
        _ => return Err("give tap or xdp, a device and an address such as fd00::2/64".into()),
    };
    Ok(builder.address(&arguments[2]).start()?)
}
