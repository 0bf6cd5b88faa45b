#include "vector.h"

const qbd_vector_kernels *qbd_supported_kernels(int index)
{
    if (index == 0)
        return &qbd_baseline;
#ifdef QBD_X86_DISPATCH
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma"))
        return NULL;
    if (index == 1)
        return &qbd_avx2;
    if (index == 2 && __builtin_cpu_supports("avx512f"))
        return &qbd_avx512;
#endif
    return NULL;
}
