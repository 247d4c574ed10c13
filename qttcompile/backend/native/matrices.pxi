# BLAS and LAPACK for the four dtypes. An argument `one` only selects the dtype.

ctypedef fused scalar:
    float
    double
    float complex
    double complex

cdef extern from "small.h" nogil:
    int small_kernels()
    void lanes_gemm_s(int level, int parts, int m, int n, int k, float* a, size_t down, size_t across,
                      float sign, float* b, size_t ldb, int add, float* c, size_t ldc)
    void lanes_gemm_d(int level, int parts, int m, int n, int k, double* a, size_t down, size_t across,
                      double sign, double* b, size_t ldb, int add, double* c, size_t ldc)
    void lanes_qr_s(int level, int parts, int m, int n, float* a, float* taus, float* rows, int basis)
    void lanes_qr_d(int level, int parts, int m, int n, double* a, double* taus, double* rows, int basis)

cdef int KERNELS = small_kernels()
# Up to these sizes small.h is quicker: the entries of b in a product, and of a matrix in QR.
cdef int SMALL_PRODUCT = 4096, SMALL_QR = 65536
cdef float FLOAT32 = 1
cdef double FLOAT64 = 1
cdef float complex COMPLEX64 = 1
cdef double complex COMPLEX128 = 1

cdef enum:
    PLAIN = 78  # the letters N, T and C
    TRANSPOSE = 84
    ADJOINT = 67
    LAPACK_BLOCK = 64  # LAPACK's largest usual block size, which sets its best workspace


def use_kernels(int most):
    """For tests: use only BLAS (0), also vectors (1), or also AVX-512 (2), as far as the CPU can."""
    global KERNELS
    KERNELS = max(min(most, small_kernels()), 0)
    return KERNELS


cdef inline double square(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return <double>x * x
    else:
        return <double>x.real * x.real + <double>x.imag * x.imag


cdef inline double magnitude(scalar x) noexcept nogil:
    """Within a factor of two of the absolute value, with no square to overflow."""
    if scalar is float or scalar is double:
        return fabs(x)
    else:
        return fabs(x.real) / 2 + fabs(x.imag) / 2


cdef inline int parts_of(scalar one) noexcept nogil:
    if scalar is float or scalar is double:
        return 1
    else:
        return 2


cdef inline scalar conjugate(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return x
    else:
        return x.conjugate()


cdef inline double tiny(scalar one) noexcept nogil:
    if scalar is float or scalar is cython.floatcomplex:
        return 2.0**-126
    else:
        return 2.0**-1022


cdef inline scalar times(scalar x, double factor) noexcept nogil:
    """`x * factor`, where the factor alone may not fit the dtype."""
    if scalar is float or scalar is double:
        return <scalar>(x * factor)
    elif scalar is cython.floatcomplex:
        (<float*>&x)[0], (<float*>&x)[1] = <float>(x.real * factor), <float>(x.imag * factor)
        return x
    else:
        (<double*>&x)[0], (<double*>&x)[1] = x.real * factor, x.imag * factor
        return x


cdef inline double power_of_two(int64_t exponent) noexcept nogil:
    cdef uint64_t bits = <uint64_t>(exponent + 1023) << 52
    cdef double value
    if not -1022 <= exponent <= 1023:
        return ldexp(1.0, <int>max(min(exponent, 1023), -1100))
    memcpy(&value, &bits, 8)  # several times quicker than ldexp
    return value


cdef inline scalar shifted(scalar x, int64_t exponent) noexcept nogil:
    """`x * 2**exponent`, in two steps so that neither factor overflows."""
    return times(times(x, power_of_two(exponent // 2)), power_of_two(exponent - exponent // 2))


cdef inline int exponent_of(double size) noexcept nogil:
    cdef int exponent
    frexp(size, &exponent)
    return exponent


cdef inline double sum_of_squares(scalar* x, size_t count) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0  # four sums, since each waits for its last addition
    cdef size_t k = 0
    while k + 4 <= count:
        a, b = a + square(x[k]), b + square(x[k + 1])
        c, d = c + square(x[k + 2]), d + square(x[k + 3])
        k += 4
    while k < count:
        a, k = a + square(x[k]), k + 1
    return (a + b) + (c + d)


cdef int extract_exponent(scalar* x, size_t count) except? -9999 nogil:
    """Bring `x` near 1 if it has strayed, and give the exponent that was taken out."""
    cdef double size = sum_of_squares(x, count)
    cdef size_t k
    if 2.0**-16 < size < 2.0**16:  # products of three such factors are far from float32's ends
        return 0
    cdef int exponent = exponent_of(size) // 2
    if size != size:
        not_finite()
    if not 1e-280 < size < 1e280:  # the squares have left the range
        size = 0
        for k in range(count):
            size = max(size, magnitude(x[k]))
        if not isfinite(size):
            not_finite()
        exponent = max(exponent_of(size), -1000)
    size = ldexp(1.0, -exponent)
    for k in range(count):
        x[k] = times(x[k], size)
    return exponent


cdef inline void gemm(char ta, char tb, int m, int n, int k, scalar* a, int lda, scalar* b, int ldb,
                      bint add, scalar* c, int ldc) noexcept nogil:
    """`c (m, n)` becomes `a @ b`, or has it added. BLAS is column-major, so it gets `b` first."""
    cdef scalar one = 1, beta = 1 if add else 0
    cdef size_t parts = parts_of(one), down = parts, across = parts
    cdef int sign = -1 if ta == ADJOINT else 1
    # The masked kernel keeps to one panel of b at a time, so a small `a` is enough for it.
    cdef int64_t entries = <int64_t>(min(m, n) if KERNELS == 2 else n) * k * parts_of(one)
    if tb == PLAIN and KERNELS and entries <= SMALL_PRODUCT:
        if ta == PLAIN:
            down *= lda
        else:
            across *= lda
        if scalar is float or scalar is cython.floatcomplex:
            lanes_gemm_s(KERNELS, parts, m, n, k, <float*>a, down, across, sign, <float*>b, ldb * parts,
                         add, <float*>c, ldc * parts)
        else:
            lanes_gemm_d(KERNELS, parts, m, n, k, <double*>a, down, across, sign, <double*>b, ldb * parts,
                         add, <double*>c, ldc * parts)
    elif scalar is float:
        blas.sgemm(&tb, &ta, &n, &m, &k, &one, b, &ldb, a, &lda, &beta, c, &ldc)
    elif scalar is double:
        blas.dgemm(&tb, &ta, &n, &m, &k, &one, b, &ldb, a, &lda, &beta, c, &ldc)
    elif scalar is cython.floatcomplex:
        blas.cgemm(&tb, &ta, &n, &m, &k, &one, b, &ldb, a, &lda, &beta, c, &ldc)
    else:
        blas.zgemm(&tb, &ta, &n, &m, &k, &one, b, &ldb, a, &lda, &beta, c, &ldc)


cdef inline void axpy(int n, scalar alpha, scalar* x, scalar* y) noexcept nogil:
    cdef int step = 1
    if scalar is float:
        blas.saxpy(&n, &alpha, x, &step, y, &step)
    elif scalar is double:
        blas.daxpy(&n, &alpha, x, &step, y, &step)
    elif scalar is cython.floatcomplex:
        blas.caxpy(&n, &alpha, x, &step, y, &step)
    else:
        blas.zaxpy(&n, &alpha, x, &step, y, &step)


cdef int small_qr(int m, int n, scalar* a, scalar* taus, bint basis, Workspace work) except -1 nogil:
    """Do the work of `householder` or `form_basis` and give 1, unless the matrix is too large."""
    if not KERNELS or <int64_t>m * n * parts_of(a[0]) > SMALL_QR:
        return 0
    cdef size_t room = <size_t>work.get(PANEL, m * (n + 16) * sizeof(scalar) + 64)
    cdef int level = KERNELS if n > 4 else 1  # so few columns would leave a wide vector half empty
    room += 64 - room % 64  # vectors that straddle cache lines are slow
    if scalar is float or scalar is cython.floatcomplex:
        lanes_qr_s(level, parts_of(a[0]), m, n, <float*>a, <float*>taus, <float*>room, basis)
    else:
        lanes_qr_d(level, parts_of(a[0]), m, n, <double*>a, <double*>taus, <double*>room, basis)
    return 1


cdef int householder(int m, int n, scalar* a, Workspace work) except -1 nogil:
    """QR of `n` columns of length `m`, each contiguous. It leaves R and the reflectors in `a`."""
    cdef int info = 0, size = product_of(n + LAPACK_BLOCK, LAPACK_BLOCK)
    cdef scalar* taus = <scalar*>work.get(TAUS, n * sizeof(scalar))
    work.tick(4.0 * m * n * n)
    if small_qr(m, n, a, taus, False, work):
        return 0
    cdef scalar* space = <scalar*>work.get(LAPACK, size * sizeof(scalar))
    if scalar is float:
        lapack.sgeqrf(&m, &n, a, &m, taus, space, &size, &info)
    elif scalar is double:
        lapack.dgeqrf(&m, &n, a, &m, taus, space, &size, &info)
    elif scalar is cython.floatcomplex:
        lapack.cgeqrf(&m, &n, a, &m, taus, space, &size, &info)
    else:
        lapack.zgeqrf(&m, &n, a, &m, taus, space, &size, &info)
    return 0


cdef int form_basis(int m, int n, scalar* a, Workspace work) except -1 nogil:
    """After `householder`, replace the first `n` columns by those of Q."""
    cdef int info = 0, size = product_of(n + LAPACK_BLOCK, LAPACK_BLOCK)
    cdef scalar* taus = <scalar*>work.buffers[<int>TAUS]
    if small_qr(m, n, a, taus, True, work):
        return 0
    cdef scalar* space = <scalar*>work.get(LAPACK, size * sizeof(scalar))
    if scalar is float:
        lapack.sorgqr(&m, &n, &n, a, &m, taus, space, &size, &info)
    elif scalar is double:
        lapack.dorgqr(&m, &n, &n, a, &m, taus, space, &size, &info)
    elif scalar is cython.floatcomplex:
        lapack.cungqr(&m, &n, &n, a, &m, taus, space, &size, &info)
    else:
        lapack.zungqr(&m, &n, &n, a, &m, taus, space, &size, &info)
    return 0


cdef int qr(int m, int n, scalar* a, scalar* factor, bint basis, Workspace work) except -1 nogil:
    """Columns `a` become Q if `basis` is wanted, and `factor (n, min(m, n))` the transpose of R."""
    cdef int j, full = min(m, n), top
    householder(m, n, a, work)
    for j in range(n):
        top = min(j + 1, full)
        memcpy(factor + <size_t>j * full, a + <size_t>j * m, top * sizeof(scalar))
        memset(factor + <size_t>j * full + top, 0, (full - top) * sizeof(scalar))
    return form_basis(m, full, a, work) if basis else 0


cdef int svd(int m, int n, scalar* a, scalar* factor, Workspace work) except -1 nogil:
    """As `qr`, with the left singular vectors for Q."""
    cdef int full = min(m, n), info = 0, j, k
    cdef int size = product_of(full + LAPACK_BLOCK, 8 * <int64_t>full + 2 * max(m, n))
    cdef scalar* u = <scalar*>work.get(THROUGH, product_of(m, full) * sizeof(scalar))
    cdef scalar* space = <scalar*>work.get(LAPACK, size * sizeof(scalar))
    cdef int* integers = <int*>work.get(INTEGERS, 8 * full * sizeof(int))
    cdef double* values = <double*>work.get(REALS, (<size_t>size + full) * sizeof(double))
    cdef float* singles = <float*>values
    cdef char job = b"S"
    if scalar is float:
        lapack.sgesdd(&job, &m, &n, a, &m, singles, u, &m, factor, &full, space, &size, integers, &info)
    elif scalar is double:
        lapack.dgesdd(&job, &m, &n, a, &m, values, u, &m, factor, &full, space, &size, integers, &info)
    elif scalar is cython.floatcomplex:
        lapack.cgesdd(&job, &m, &n, a, &m, singles, u, &m, factor, &full, space, &size, singles + full, integers, &info)
    else:
        lapack.zgesdd(&job, &m, &n, a, &m, values, u, &m, factor, &full, space, &size, values + full, integers, &info)
    if info or not isfinite(sum_of_squares(u, <size_t>m * full)):
        not_finite()
    for j in range(n):
        for k in range(full):
            if scalar is float or scalar is cython.floatcomplex:
                factor[j * full + k] = times(factor[j * full + k], singles[k])
            else:
                factor[j * full + k] = times(factor[j * full + k], values[k])
    memcpy(a, u, <size_t>m * full * sizeof(scalar))
    return work.tick(20.0 * m * n * full)


cdef int eigenvectors(int n, scalar* vectors, Workspace work) except -1 nogil:
    """Replace a column-major Hermitian matrix by its eigenvectors, the least first."""
    cdef int info = 0, count = 5 * n + 3, size = product_of(n + 1, 2 * <int64_t>n + LAPACK_BLOCK)
    cdef scalar* space = <scalar*>work.get(LAPACK, size * sizeof(scalar))
    cdef int* integers = <int*>work.get(INTEGERS, count * sizeof(int))
    cdef double* values = <double*>work.get(REALS, (<size_t>size + n) * sizeof(double))
    cdef float* singles = <float*>values
    cdef char job = b"V", half = b"L"
    if scalar is float:
        lapack.ssyevd(&job, &half, &n, vectors, &n, singles, space, &size, integers, &count, &info)
    elif scalar is double:
        lapack.dsyevd(&job, &half, &n, vectors, &n, values, space, &size, integers, &count, &info)
    elif scalar is cython.floatcomplex:
        lapack.cheevd(&job, &half, &n, vectors, &n, singles, space, &size, singles + n, &size, integers, &count, &info)
    else:
        lapack.zheevd(&job, &half, &n, vectors, &n, values, space, &size, values + n, &size, integers, &count, &info)
    if info or not isfinite(sum_of_squares(vectors, <size_t>n * n)):
        not_finite()
    return work.tick(10.0 * n * n * n)


cdef int sorted_qr(int m, int n, scalar* a, scalar* factor, Workspace work) except -1 nogil:
    """As `svd`, but through the Gram matrix: quicker, and sorted to only half the digits."""
    cdef int full = min(m, n), j
    cdef scalar* vectors = <scalar*>work.get(THROUGH, 2 * <size_t>product_of(n, n) * sizeof(scalar))
    cdef scalar* leading = vectors + n * n
    cdef scalar* turned = <scalar*>work.get(MIXED, <size_t>m * full * sizeof(scalar))
    gemm(PLAIN, ADJOINT, n, n, m, a, m, a, m, False, vectors, n)
    eigenvectors(n, vectors, work)
    for j in range(full):
        memcpy(leading + j * n, vectors + (n - 1 - j) * n, n * sizeof(scalar))
    gemm(PLAIN, PLAIN, full, m, n, leading, n, a, m, False, turned, m)
    householder(m, full, turned, work)
    form_basis(m, full, turned, work)
    gemm(PLAIN, ADJOINT, n, full, m, a, m, turned, m, False, factor, full)
    memcpy(a, turned, <size_t>m * full * sizeof(scalar))
    return 0


cdef void transpose(int m, int n, scalar* source, scalar* target, bint adjoint) noexcept nogil:
    cdef int j, k
    for j in range(m):
        for k in range(n):
            target[<size_t>k * m + j] = conjugate(source[<size_t>j * n + k]) if adjoint else source[<size_t>j * n + k]
