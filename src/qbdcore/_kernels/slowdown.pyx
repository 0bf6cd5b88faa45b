"""The queue whose delayed customers are served more slowly."""

include "slowdown/column_sweep.pxi"
include "slowdown/phase_passage.pxi"
include "slowdown/triangular_rate.pxi"
