"""The paper's simulation study: its stored results, and docs/replication.md made from them."""
