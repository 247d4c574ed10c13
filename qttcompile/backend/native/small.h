/* Products and QR of matrices so small that a call of BLAS or LAPACK would be mostly overhead.

   They need the vector types of GCC or Clang, and on x86 a processor with AVX2. Elsewhere
   `small_kernels()` is 0, and BLAS does all the work. */

#include <math.h>
#include <stddef.h>
#include <string.h>

#if defined(__GNUC__) && defined(__x86_64__)
#define TARGET __attribute__((target("avx2,fma")))
#define small_kernels() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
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
