"""The M/G/1 queue, for a service that is not phase-type."""
