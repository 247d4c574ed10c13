/* Products and QR of matrices so small that a call of BLAS or LAPACK would be mostly overhead.

   They need the vector types of GCC or Clang. `small_kernels()` is 2 with AVX-512, 1 with AVX2 or
   on 64-bit ARM, and otherwise 0, when BLAS does all the work. With `parts` 2, numbers are pairs
   (real, imaginary). */

#include <math.h>
#include <stddef.h>
#include <string.h>

#define INLINE TARGET static inline __attribute__((always_inline))

#if defined(__GNUC__) && defined(__x86_64__)
#define TARGET __attribute__((target("avx2,fma")))
#define small_kernels() \
    ((__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) << !!__builtin_cpu_supports("avx512f"))
#define CHOOSE(level, name, ...) ((level) == 2 ? name##_512(__VA_ARGS__) : name(__VA_ARGS__))
#elif defined(__GNUC__) && defined(__aarch64__)
#define TARGET
#define small_kernels() 1
#define CHOOSE(level, name, ...) name(__VA_ARGS__)
#else
#define small_kernels() 0
#define CHOOSE(...) ((void)0)
#endif

#define lanes_gemm_s(level, ...) CHOOSE(level, small_gemm_s, __VA_ARGS__)
#define lanes_gemm_d(level, ...) CHOOSE(level, small_gemm_d, __VA_ARGS__)
#define lanes_qr_s(level, ...) CHOOSE(level, small_qr_s, __VA_ARGS__)
#define lanes_qr_d(level, ...) CHOOSE(level, small_qr_d, __VA_ARGS__)

#ifdef TARGET
#define BYTES 32

#define REAL float
#define NAME(name) name##_s
#include "small_gemm.h"
#include "small_qr.h"
#undef REAL
#undef NAME

#define REAL double
#define NAME(name) name##_d
#include "small_gemm.h"
#include "small_qr.h"
#undef REAL
#undef NAME

#undef BYTES
#undef TARGET
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#include <immintrin.h>
#define TARGET __attribute__((target("avx512f,fma")))
#define BYTES 64
#define UNROLL _Pragma("GCC unroll 8")

#define REAL float
#define FULL __m512
#define NAME(name) name##_s_512
#define OP(name) _mm512_##name##_ps
#define SWAP_PAIRS 0xB1
#include "masked_gemm.h"
#include "small_qr.h"
#undef REAL
#undef FULL
#undef NAME
#undef OP
#undef SWAP_PAIRS

#define REAL double
#define FULL __m512d
#define NAME(name) name##_d_512
#define OP(name) _mm512_##name##_pd
#define SWAP_PAIRS 0x55
#include "masked_gemm.h"
#include "small_qr.h"
#undef REAL
#undef FULL
#undef NAME
#undef OP
#undef SWAP_PAIRS

#undef UNROLL
#undef BYTES
#undef TARGET
#endif

#undef INLINE
