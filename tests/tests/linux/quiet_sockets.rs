//! An idle socket keeps no waker of a task that has stopped waiting.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};

use anyhow::Result;
use sixhop::tokio::{TcpListener, TcpStream, UdpSocket};
use sixhop_netns::{Namespace, Need, PATIENCE, require, wait_until};
use tokio::io::{AsyncRead, ReadBuf};

use crate::skip_unless;

#[derive(Default)]
struct Task(AtomicBool);

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::SeqCst);
    }
}

#[test]
fn an_idle_socket_keeps_only_the_wakers_of_waiting_tasks() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let node = Namespace::new()?.enter(|| sixhop::Node::builder().tap("tap0").start())??;
    let (udp, listener) =
        (UdpSocket::bind(&node, "[::1]:7")?, TcpListener::bind(&node, "[::1]:7")?);
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let mut stream = runtime.block_on(TcpStream::connect(&node, "[::1]:7"))?;
    let _far_end = runtime.block_on(listener.accept())?;

    let (patient, mut buffer) = (Arc::new(Task::default()), [0; 8]);
    let mut waiting = pin!(udp.recv(&mut buffer));
    assert!(waiting.as_mut().poll(&mut Context::from_waker(&patient.clone().into())).is_pending());

    let tasks = Vec::from_iter((0..1000).map(|_| Arc::new(Task::default())));
    for task in &tasks {
        let waker = Waker::from(task.clone());
        let cx = &mut Context::from_waker(&waker);
        assert!(pin!(udp.recv(&mut [0; 8])).poll(cx).is_pending());
        assert!(pin!(listener.accept()).poll(cx).is_pending());
        assert!(Pin::new(&mut stream).poll_read(cx, &mut ReadBuf::new(&mut [0; 8])).is_pending());
    }
    // A stream wakes the last task that polled it.
    assert_eq!(tasks[..999].iter().filter(|task| Arc::strong_count(task) > 1).count(), 0);

    runtime.block_on(udp.send_to(b"hello", "[::1]:7"))?;
    wait_until("the task to be woken", PATIENCE, || Ok(patient.0.load(Ordering::SeqCst)))?;
    assert_eq!(runtime.block_on(waiting)?, 5);
    Ok(())
}

#[test]
fn a_thousand_tasks_wait_on_one_socket_until_its_event() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let node = Namespace::new()?.enter(|| sixhop::Node::builder().tap("tap0").start())??;
    let listener = TcpListener::bind(&node, "[::1]:7")?;
    let mut tasks =
        Vec::from_iter((0..1000).map(|_| (Arc::new(Task::default()), Box::pin(listener.accept()))));
    for (task, accept) in &mut tasks {
        assert!(accept.as_mut().poll(&mut Context::from_waker(&task.clone().into())).is_pending());
    }
    let woken = || tasks.iter().filter(|(task, _)| task.0.load(Ordering::SeqCst)).count();
    assert_eq!(woken(), 0);
    let _stream = sixhop::TcpStream::connect(&node, "[::1]:7")?;
    wait_until("every task to be woken", PATIENCE, || Ok(woken() == tasks.len()))
}
