//! Routes in, forwarding state out.
