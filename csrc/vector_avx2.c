#include "vector.h"

#ifdef QBD_X86_DISPATCH
#define KERNELS qbd_avx2
#define KERNELS_NAME "avx2"
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#include "vector_body.h"
#endif
