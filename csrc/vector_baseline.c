/* Runs anywhere: two lanes are SSE2 on x86-64 and NEON on ARM. */
#include "vector.h"

#define KERNELS qbd_baseline
#define KERNELS_NAME "baseline"
#define TARGET
#ifdef __GNUC__
#define LANES 2
#else
#define LANES 1
#endif
#include "vector_body.h"
