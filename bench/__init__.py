"""Each workload beside its peer, in one process, with the answers compared."""
