"""The wire contract: topics, what arrives and what is published. See docs/protocol.md."""
