//! Sends back what it receives on TCP port 7, with a thread for each connection.
//!
//! `echo tap tap0 fd00::2/64`

mod node;

use std::{error::Error, io, thread};

use sixhop::TcpListener;

fn main() -> Result<(), Box<dyn Error>> {
    let node = node::from_arguments()?;
    let listener = TcpListener::bind(&node, "[::]:7")?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        let (stream, peer) = listener.accept()?;
        thread::spawn(move || {
            if let Err(error) = io::copy(&mut &stream, &mut &stream).and_then(|_| stream.close()) {
                eprintln!("{peer}: {error}");
            }
        });
    }
}
