"""The case studies behind docs/replication.md: a module for each paper."""
