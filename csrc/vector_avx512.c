#include "vector.h"

#ifdef QBD_X86_DISPATCH
#define KERNELS qbd_avx512
#define KERNELS_NAME "avx512"
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#define LANES 8
#include "vector_body.h"
#endif
