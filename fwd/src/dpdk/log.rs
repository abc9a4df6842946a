//! Takes over DPDK's log, which would otherwise put lines of text among those of JSON, and a copy into syslog.

use std::ffi::{c_char, c_int, c_void};
use std::io::Write;
use std::ptr::null_mut;

/// glibc's `cookie_io_functions_t`: read, write, seek and close.
#[repr(C)]
struct Functions(*mut c_void, unsafe extern "C" fn(*mut c_void, *const c_char, usize) -> isize, [*mut c_void; 2]);

unsafe extern "C" {
    fn fopencookie(cookie: *mut c_void, mode: *const c_char, functions: Functions) -> *mut libc::FILE;
    fn rte_openlog_stream(stream: *mut libc::FILE) -> c_int;
}

/// It must come before EAL starts.
pub fn divert() {
    // SAFETY: the stream only writes, needs no cookie and is never closed. To DPDK a null one means its own.
    unsafe {
        rte_openlog_stream(fopencookie(null_mut(), c"w".as_ptr(), Functions(null_mut(), write, [null_mut(); 2])))
    };
}

/// DPDK flushes after each message.
unsafe extern "C" fn write(_: *mut c_void, text: *const c_char, len: usize) -> isize {
    // SAFETY: stdio passes a buffer of that length.
    let text = unsafe { std::slice::from_raw_parts(text.cast::<u8>(), len) };
    if stitch_shared::log::is_json() {
        tracing::warn!(source = "dpdk", "{}", String::from_utf8_lossy(text).trim_end());
    } else {
        let _ = std::io::stderr().write_all(text);
    }
    len.cast_signed()
}
