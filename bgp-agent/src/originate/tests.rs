//! Configs and what the forwarder says in, routes out.
