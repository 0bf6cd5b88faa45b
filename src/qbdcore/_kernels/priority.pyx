"""The recursions of priority queues, on power series and on boxes of counts."""

include "priority/busy_periods.pxi"
include "priority/series.pxi"
include "priority/lattice.pxi"
include "priority/layer_renewal.pxi"
