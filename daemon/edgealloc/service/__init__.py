"""The running daemon: receive, apply, commit, acknowledge, publish."""
