//! Sends a line to a TCP server, and prints the answer.
//!
//! `client tap tap0 fd00::2/64 '[fd00::1]:7' hello`

mod node;

use std::{
    error::Error,
    io::{self, Write},
    net::Shutdown,
    time::Duration,
};

use sixhop::TcpStream;

fn main() -> Result<(), Box<dyn Error>> {
    let node = node::from_arguments()?;
    let mut arguments = std::env::args().skip(4);
    let (server, line) = arguments.next().zip(arguments.next()).ok_or("add a server and a line")?;

    let mut stream = TcpStream::connect_timeout(&node, server, Duration::from_secs(30))?;
    writeln!(stream, "{line}")?;
    stream.shutdown(Shutdown::Write)?;
    io::copy(&mut stream, &mut io::stdout())?;
    Ok(stream.close()?)
}
