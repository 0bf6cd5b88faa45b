"""Open networks of queues, in which a customer who finds a station full overflows or is lost."""
