//! The BGP agent.
