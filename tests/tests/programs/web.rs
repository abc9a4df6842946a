//! Tests of `explain`, the health routes and the page.
