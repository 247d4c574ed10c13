/* Products and QR of matrices so small that a call of BLAS or LAPACK would be mostly overhead.

   They need the vector types of GCC or Clang, and on x86 a processor with AVX2. Elsewhere
   `small_kernels()` is 0, and BLAS does all the work. With AVX-512 it is 2. */

#include <math.h>
#include <stddef.h>
#include <string.h>

#if defined(__GNUC__) && defined(__x86_64__)
#define TARGET __attribute__((target("avx2,fma")))
#define MASKED __attribute__((target("avx512f,fma")))
#define small_kernels() \
    ((__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) << !!__builtin_cpu_supports("avx512f"))
#elif defined(__GNUC__) && defined(__aarch64__)
#define TARGET
#define small_kernels() 1
#else
#define small_kernels() 0
#define small_gemm_s(...) ((void)0)
#define small_gemm_d(...) ((void)0)
#define small_qr_s(...) ((void)0)
#define small_qr_d(...) ((void)0)
#endif

#ifdef TARGET
#define INLINE TARGET static inline __attribute__((always_inline))

#define REAL float
#define NAME(name) name##_s
#include "small_real.h"
#undef REAL
#undef NAME

#define REAL double
#define NAME(name) name##_d
#include "small_real.h"
#undef REAL
#undef NAME

#undef INLINE
#undef TARGET
#endif

#ifdef MASKED
#include <immintrin.h>
#define MASKED_INLINE MASKED static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")

#define REAL float
#define FULL __m512
#define NAME(name) name##_s
#define OP(name) _mm512_##name##_ps
#define SWAP_PAIRS 0xB1
#include "masked_real.h"
#undef REAL
#undef FULL
#undef NAME
#undef OP
#undef SWAP_PAIRS

#define REAL double
#define FULL __m512d
#define NAME(name) name##_d
#define OP(name) _mm512_##name##_pd
#define SWAP_PAIRS 0x55
#include "masked_real.h"
#undef REAL
#undef FULL
#undef NAME
#undef OP
#undef SWAP_PAIRS

#undef UNROLL
#undef MASKED_INLINE
#undef MASKED
#else
#define masked_gemm_s(...) ((void)0)
#define masked_gemm_d(...) ((void)0)
#endif
