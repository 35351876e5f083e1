//! The dealer: stores masked models, issues tickets and deals.
