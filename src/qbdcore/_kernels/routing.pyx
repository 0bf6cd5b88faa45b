"""Two routed queues: the compensation series, peeling, and their sojourn times."""

include "routing/peeling.pxi"
include "routing/compensation.pxi"
include "routing/erlang_sums.pxi"
