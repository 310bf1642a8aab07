//! The instructions of the XDP program and of the packet sockets' filter.
//!
//! Both select IPv6 on the VLANs in [`Maps::vlans`], and leave all other frames to the kernel.

use super::maps::{Activity, Maps};
use crate::bpf::{Assembler, Instruction as Op};
use crate::{TAGGED_HEADER, VLAN_TAG};

const IPV6: u32 = (libc::ETH_P_IPV6 as u16).to_be() as u32;
const DOT1Q: u32 = (libc::ETH_P_8021Q as u16).to_be() as u32;
const XDP_PASS: i32 = 2;
const XDP_REDIRECT: u32 = 4;

// Fields of `struct xdp_md`.
const DATA: i16 = 0;
const DATA_END: i16 = 4;
const QUEUE: i16 = 16;

// Registers that keep their values across calls.
const CONTEXT: u8 = 6;
const ACTIVITY: u8 = 7;
/// The tag control information in host byte order, or 0 for an untagged frame.
const TCI: u8 = 8;
const TAG_PLACE: u8 = 9;
const STACK: u8 = 10;

// Values of `TAG_PLACE`.
const NO_TAG: i32 = 0;
const IN_FRAME: i32 = 1;
const IN_METADATA: i32 = 2;

/// The label for frames that are not ours.
const PASS: &str = "pass";

/// An XDP program that leaves every frame to the kernel.
pub(super) fn pass_all() -> Vec<Op> {
    vec![Op::set(0, XDP_PASS), Op::EXIT]
}

/// The XDP program that redirects our frames to the socket of their queue.
///
/// `read_tag` is the ID of the kernel function that returns a VLAN tag held in a frame's metadata.
pub(super) fn redirect(maps: &Maps, read_tag: Option<u32>) -> Vec<Op> {
    const REDIRECT_MAP: i32 = 51;
    let mut code = Assembler::default();
    code.emit([Op::copy(CONTEXT, 1), Op::set(TCI, 0), Op::set(TAG_PLACE, NO_TAG)]);
    code.emit(Op::counters(ACTIVITY, &maps.activity));

    load_header(&mut code);
    code.emit([Op::load::<u16>(4, 2, 12)]);
    code.jump_unless_equal(4, DOT1Q, "ethertype");
    code.emit([Op::load::<u16>(TCI, 2, 14), Op::swap_network_order(TCI)]);
    code.emit([Op::load::<u16>(4, 2, 16), Op::set(TAG_PLACE, IN_FRAME)]);
    code.label("ethertype");
    code.jump_unless_equal(4, IPV6, PASS);

    read_tag.inspect(|&function| read_metadata_tag(&mut code, function));
    pass_unless_vlan_is_ours(&mut code, maps);
    read_tag.inspect(|_| insert_metadata_tag(&mut code));

    code.emit(Op::map(1, &maps.sockets));
    // The third argument is the verdict for a queue that has no socket.
    code.emit([Op::load::<u32>(2, CONTEXT, QUEUE), Op::set(3, XDP_PASS), Op::call(REDIRECT_MAP)]);
    code.jump_unless_equal(0, XDP_REDIRECT, "unserved");
    set_flag_and_exit(&mut code, Activity::REDIRECTED);

    code.label("unserved");
    code.emit([Op::load::<u32>(2, CONTEXT, QUEUE), Op::add(2, 1)]);
    code.emit([Op::store::<u64>(ACTIVITY, Activity::UNSERVED_QUEUE, 2)]);
    code.label(PASS);
    code.emit([Op::set(0, XDP_PASS)]);
    set_flag_and_exit(&mut code, Activity::PASSED);
    code.finish()
}

/// The filter of a packet socket, to which the kernel always shows the VLAN tag as metadata.
pub(super) fn socket_filter(maps: &Maps) -> Vec<Op> {
    // Fields of `struct __sk_buff`.
    const PACKET_TYPE: i16 = 4;
    const PROTOCOL: i16 = 16;
    const VLAN_PRESENT: i16 = 20;
    const VLAN_TCI: i16 = 24;
    const VLAN_PROTOCOL: i16 = 28;

    let mut code = Assembler::default();
    code.emit([Op::load::<u32>(2, 1, PACKET_TYPE)]);
    code.jump_if_equal(2, libc::PACKET_OUTGOING.into(), PASS);
    code.emit([Op::load::<u32>(2, 1, PROTOCOL)]);
    code.jump_unless_equal(2, IPV6, PASS);
    code.emit([Op::set(TCI, 0), Op::load::<u32>(2, 1, VLAN_PRESENT)]);
    code.jump_if_equal(2, 0, "untagged");
    code.emit([Op::load::<u32>(TCI, 1, VLAN_TCI), Op::load::<u32>(2, 1, VLAN_PROTOCOL)]);
    code.jump_unless_equal(2, DOT1Q, PASS);
    code.label("untagged");
    pass_unless_vlan_is_ours(&mut code, maps);
    // A filter returns the number of bytes to keep.
    code.emit([Op::set(0, i32::MAX), Op::EXIT]);
    code.label(PASS);
    code.emit([Op::set(0, 0), Op::EXIT]);
    code.finish()
}

/// Points register 2 at the frame, and proves to the verifier that a tagged header fits in it.
fn load_header(code: &mut Assembler) {
    code.emit([Op::load::<u32>(2, CONTEXT, DATA), Op::load::<u32>(3, CONTEXT, DATA_END)]);
    code.emit([Op::copy(4, 2), Op::add(4, TAGGED_HEADER as i32)]);
    code.jump_if_above(4, 3, PASS);
}

/// Tests the bit of the frame's VLAN ID in the bitmap of 64-bit words.
fn pass_unless_vlan_is_ours(code: &mut Assembler, maps: &Maps) {
    code.emit(Op::counters(2, &maps.vlans));
    // Without CAP_PERFMON, the verifier rejects an addition to a pointer whose operand is a known
    // constant on one path and unknown on another. Untagged frames therefore skip it.
    code.jump_if_equal(TCI, 0, "word found");
    code.emit([Op::copy(3, TCI), Op::shift_right(3, 3), Op::and(3, 0x1f8), Op::add_register(2, 3)]);
    code.label("word found");
    code.emit([Op::load::<u64>(2, 2, 0)]);
    code.emit([Op::copy(3, TCI), Op::and(3, 63), Op::shift_right_by_register(2, 3), Op::and(2, 1)]);
    code.jump_if_equal(2, 0, PASS);
}

/// Asks the driver for a tag that travels beside the frame. A frame with two tags is not ours.
fn read_metadata_tag(code: &mut Assembler, function: u32) {
    let (protocol, tci) = (-8, -4);
    code.emit([Op::store_constant::<u64>(STACK, protocol, 0), Op::copy(1, CONTEXT)]);
    code.emit([Op::copy(2, STACK), Op::add(2, protocol.into())]);
    code.emit([Op::copy(3, STACK), Op::add(3, tci.into()), Op::call_kfunc(function)]);
    code.jump_unless_equal(0, 0, "tag read");
    code.jump_if_equal(TAG_PLACE, IN_FRAME as u32, PASS);
    code.emit([Op::load::<u16>(2, STACK, protocol)]);
    code.jump_unless_equal(2, DOT1Q, PASS);
    code.emit([Op::load::<u16>(TCI, STACK, tci), Op::set(TAG_PLACE, IN_METADATA)]);
    code.label("tag read");
}

/// Writes a tag from the metadata into the frame, because an AF_XDP socket receives no metadata.
fn insert_metadata_tag(code: &mut Assembler) {
    const ADJUST_HEAD: i32 = 44;
    const TAG: i16 = VLAN_TAG as i16;
    code.jump_unless_equal(TAG_PLACE, IN_METADATA as u32, "tag inserted");
    code.emit([Op::copy(1, CONTEXT), Op::set(2, (-TAG).into()), Op::call(ADJUST_HEAD)]);
    code.jump_unless_equal(0, 0, PASS);
    load_header(code);
    for offset in (0..12).step_by(2) {
        code.emit([Op::load::<u16>(3, 2, offset + TAG), Op::store::<u16>(2, offset, 3)]);
    }
    code.emit([Op::store_constant::<u16>(2, 12, DOT1Q as i32)]);
    code.emit([Op::swap_network_order(TCI), Op::store::<u16>(2, 14, TCI)]);
    code.label("tag inserted");
}

/// Writes the flag only when it is clear, so that the cores do not contend for its cache line.
fn set_flag_and_exit(code: &mut Assembler, flag: i16) {
    code.emit([Op::load::<u64>(2, ACTIVITY, flag), Op::skip_unless(2, 0, 1)]);
    code.emit([Op::store_constant::<u64>(ACTIVITY, flag, 1), Op::EXIT]);
}
