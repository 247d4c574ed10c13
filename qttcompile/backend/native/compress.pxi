# What compiling spends most of its time on. tt/compress/exact.py and tt/operator_norm.py describe
# the methods.


cdef inline double absolute(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return fabs(x)
    else:
        return hypot(x.real, x.imag)


cdef inline double real_part(scalar x) noexcept nogil:
    if scalar is float or scalar is double:
        return x
    else:
        return x.real


cdef inline scalar quotient(scalar x, scalar y) noexcept nogil:
    """`x / y`, with no square to overflow."""
    if scalar is float or scalar is double:
        return x / y
    else:
        x, y = shifted(x, -exponent_of(magnitude(y))), shifted(y, -exponent_of(magnitude(y)))
        return x / y


cdef inline double power_below(double size) noexcept nogil:
    return ldexp(1.0, exponent_of(size) - 1)


cdef int pivoted_qr(int m, int n, scalar* a, int* order, Workspace work) except -1 nogil:
    cdef int info = 0, size = product_of(n + 1, LAPACK_BLOCK)
    cdef scalar* taus = <scalar*>work.get(TAUS, n * sizeof(scalar))
    cdef scalar* space = <scalar*>work.get(LAPACK, size * sizeof(scalar))
    cdef void* reals = work.get(REALS, 2 * <size_t>n * sizeof(double))
    memset(order, 0, n * sizeof(int))
    if scalar is float:
        lapack.sgeqp3(&m, &n, a, &m, order, taus, space, &size, &info)
    elif scalar is double:
        lapack.dgeqp3(&m, &n, a, &m, order, taus, space, &size, &info)
    elif scalar is cython.floatcomplex:
        lapack.cgeqp3(&m, &n, a, &m, order, taus, space, &size, <float*>reals, &info)
    else:
        lapack.zgeqp3(&m, &n, a, &m, order, taus, space, &size, <double*>reals, &info)
    return 0


cdef int eliminate(int m, int n, int count, scalar* a, scalar* b, Workspace work) except -1 nogil:
    """Express `count` columns `b` by `n` columns `a`, by LU. Their first `n` entries say how."""
    cdef int info = 0, j, k
    cdef int* swaps = <int*>work.get(INTEGERS, n * sizeof(int))
    cdef char plain = PLAIN
    if scalar is float:
        lapack.sgetrf(&m, &n, a, &m, swaps, &info)
    elif scalar is double:
        lapack.dgetrf(&m, &n, a, &m, swaps, &info)
    elif scalar is cython.floatcomplex:
        lapack.cgetrf(&m, &n, a, &m, swaps, &info)
    else:
        lapack.zgetrf(&m, &n, a, &m, swaps, &info)
    if info:
        not_finite()
    for k in range(n):
        for j in range(count):
            b[j * m + k], b[j * m + swaps[k] - 1] = b[j * m + swaps[k] - 1], b[j * m + k]
        swaps[k] = k + 1
    if scalar is float:
        lapack.sgetrs(&plain, &n, &count, a, &m, swaps, b, &m, &info)
    elif scalar is double:
        lapack.dgetrs(&plain, &n, &count, a, &m, swaps, b, &m, &info)
    elif scalar is cython.floatcomplex:
        lapack.cgetrs(&plain, &n, &count, a, &m, swaps, b, &m, &info)
    else:
        lapack.zgetrs(&plain, &n, &count, a, &m, swaps, b, &m, &info)
    return 0


def deparallelise(const scalar[:, ::1] matrix not None, double tol):
    """The columns that are neither zero nor multiples of others, and the factors that give all."""
    cdef int size = product_of(matrix.shape[0], matrix.shape[1]), m = matrix.shape[0], n = matrix.shape[1]
    if not size:
        raise ValueError("the matrix is empty")
    cdef Workspace work = Workspace(INFINITY)
    cdef scalar* shapes = <scalar*>work.get(BLOCK, (<size_t>size + n) * sizeof(scalar))  # by columns
    cdef scalar* heads = shapes + size
    cdef int* group = <int*>work.get(ORDER, 3 * <size_t>n * sizeof(int))  # of each column, or -1
    cdef int* first = group + n  # of each group
    cdef int* largest = first + n  # it stands for its group, so that no factor overflows
    cdef int i, j, k = 0, count = 0, head = 0
    cdef double top, value
    for j in range(n):
        top, group[j] = 0, -1
        for i in range(m):
            value = absolute(<scalar>matrix[i, j])
            if not isfinite(value):
                not_finite()
            if value > top:
                top, heads[j], head = value, matrix[i, j], i
        if not top:
            continue
        for i in range(m):
            shapes[j * m + i] = quotient(<scalar>matrix[i, j], heads[j])
        for k in range(count + 1):
            i = 0
            if k < count and shapes[first[k] * m + head] == 0:  # spares sparse columns a long scan
                continue
            while k < count and i < m and (
                    absolute(shapes[j * m + i] - shapes[first[k] * m + i]) <= tol * absolute(shapes[j * m + i])):
                i += 1
            if i == m:
                break
        group[j] = k
        if k == count:
            first[k], largest[k], count = j, j, count + 1
        elif top > absolute(heads[largest[k]]):
            largest[k] = j
    dtype = matrix.base.dtype
    basis, factors = np.zeros((m, max(count, 1)), dtype), np.zeros((max(count, 1), n), dtype)
    cdef scalar[:, ::1] left = basis, right = factors
    for j in range(n):
        if group[j] >= 0:
            k = largest[group[j]]
            right[group[j], j] = 1 if k == j else quotient(heads[j], heads[k])
            for i in range(m if k == j else 0):
                left[i, group[j]] = matrix[i, j]
    return basis, factors


def independent(const scalar[:, ::1] matrix not None, double tol):
    """Independent columns of `matrix`, and the coefficients that give all of them."""
    cdef int size = product_of(matrix.shape[0], matrix.shape[1]), m = matrix.shape[0], n = matrix.shape[1]
    if not size:
        raise ValueError("the matrix is empty")
    cdef Workspace work = Workspace(INFINITY)
    cdef scalar* scaled = <scalar*>work.get(BLOCK, 3 * <size_t>size * sizeof(scalar))  # by columns
    cdef scalar* solved = scaled + size
    cdef scalar* chosen = solved + size
    cdef double* columns = <double*>work.get(SIZES, (<size_t>m + n) * sizeof(double))
    cdef double* rows = columns + n
    cdef int* order = <int*>work.get(ORDER, 2 * <size_t>n * sizeof(int))
    cdef int* place = order + n  # of each column among those kept, or -1
    cdef int i, j, rank = 0, kept = 0
    cdef double top = 0, value
    memset(columns, 0, (<size_t>m + n) * sizeof(double))
    for i in range(m):
        for j in range(n):
            value = absolute(<scalar>matrix[i, j])
            if not isfinite(value):
                not_finite()
            columns[j] = max(columns[j], value)
    for j in range(n):
        columns[j] = power_below(columns[j]) if columns[j] else 0
        top, place[j] = max(top, columns[j]), -1
    for i in range(m):
        for j in range(n):
            scaled[j * m + i] = shifted(<scalar>matrix[i, j], 1 - exponent_of(columns[j]))
            rows[i] = max(rows[i], absolute(scaled[j * m + i]))
        rows[i] = power_below(rows[i])
        for j in range(n):
            scaled[j * m + i] = shifted(scaled[j * m + i], 1 - exponent_of(rows[i]))
    memcpy(solved, scaled, size * sizeof(scalar))
    pivoted_qr(m, n, solved, order, work)
    for j in range(min(m, n)):
        rank += absolute(solved[j * m + j]) > tol * absolute(solved[0])
    rank, top = max(rank, 1), top or 1
    for j in range(rank):
        place[order[j] - 1] = 0
    dtype = matrix.base.dtype
    basis, coefficients = np.empty((m, rank), dtype), np.zeros((rank, n), dtype)
    cdef scalar[:, ::1] left = basis, right = coefficients
    for j in range(n):
        if place[j] == 0:
            place[j], kept = kept, kept + 1
            memcpy(chosen + place[j] * m, scaled + j * m, m * sizeof(scalar))
            for i in range(m):
                left[i, place[j]] = times(scaled[j * m + i], rows[i] * top)
    if rank < n and solved[0] != 0:
        eliminate(m, rank, n, chosen, scaled, work)
    for j in range(n):
        for i in range(rank):
            if place[j] >= 0:
                right[i, j] = columns[j] / top if i == place[j] else 0
            elif absolute(scaled[j * m + i]) >= 2.0**-51:
                right[i, j] = times(scaled[j * m + i], columns[j] / top)
    return basis, coefficients


cdef int strongest(scalar* block, scalar* weighted, int count, int d, int right, scalar* best,
                   Workspace work) except -1 nogil:
    """The unit input with the largest mean square response, for `block (count, d, right)`."""
    cdef scalar* both = <scalar*>work.get(SKETCH, (<size_t>d * d + <size_t>d * right) * sizeof(scalar))
    cdef scalar* turned = both + d * d
    cdef int k
    for k in range(count):
        transpose(d, right, block + k * d * right, turned, True)
        gemm(PLAIN, PLAIN, d, d, right, weighted + k * d * right, right, turned, d, k > 0, both, d)
    eigenvectors(d, both, work)
    memcpy(best, both + (d - 1) * d, d * sizeof(scalar))
    return 0


cdef int response(scalar one, Train cores, Train grams, int* inputs, Workspace work, double* found) except -1 nogil:
    cdef int k, j, best, left, right, legs, d, count = 1
    cdef double most
    cdef scalar* block
    cdef scalar* weighted
    cdef scalar* core
    cdef scalar* gram = &one
    for k in range(cores.sites - 1, -1, -1):  # `grams` has the one for the bond after each site
        left, legs, right, core = cores.rank[k], cores.dim[k], cores.rank[k + 1], <scalar*>cores.core[k]
        grams.core[k] = memcpy(allocate(<size_t>right * right * sizeof(scalar)), gram, <size_t>right * right * sizeof(scalar))
        block = <scalar*>work.get(HALF, cores.bytes(k))
        gemm(PLAIN, PLAIN, left * legs, right, right, core, right, gram, right, False, block, right)
        gram = <scalar*>work.get(FACTOR, product_of(left, left) * sizeof(scalar))
        gemm(PLAIN, ADJOINT, left, left, legs * right, block, legs * right, core, legs * right, False, gram, left)
        extract_exponent(gram, left * left)
    cdef scalar* factor = &one  # (count, left)
    cdef scalar* row = &one  # of one large entry
    cdef scalar weight
    cdef scalar* vector
    for k in range(cores.sites):
        left, legs, right, core = cores.rank[k], cores.dim[k], cores.rank[k + 1], <scalar*>cores.core[k]
        d, gram = inputs[k], <scalar*>grams.core[k]
        block = <scalar*>work.get(HALF, 2 * <size_t>product_of(count + 1, legs * right) * sizeof(scalar))
        weighted = block + (count + 1) * legs * right
        gemm(PLAIN, PLAIN, 1, legs * right, left, row, left, core, legs * right, False, block, legs * right)
        gemm(PLAIN, PLAIN, count, legs * right, left, factor, left, core, legs * right, False, block + legs * right, legs * right)
        gemm(PLAIN, PLAIN, (count + 1) * legs, right, right, block, right, gram, right, False, weighted, right)
        best, most = 0, -INFINITY
        for j in range(legs):
            gemm(ADJOINT, PLAIN, 1, 1, right, block + j * right, 1, weighted + j * right, 1, False, &weight, 1)
            if real_part(weight) > most:
                best, most = j, real_part(weight)
        row = <scalar*>memcpy(work.get(CARRIED, right * sizeof(scalar)), block + best * right, right * sizeof(scalar))
        count, block, weighted = count * (legs // d), block + legs * right, weighted + legs * right
        vector = <scalar*>work.get(ROTATION, d * sizeof(scalar))
        strongest(block, weighted, count, d, right, vector, work)
        for j in range(count):
            gemm(PLAIN, PLAIN, 1, right, d, vector, d, block + j * d * right, right, False, weighted + j * right, right)
        factor = <scalar*>work.get(FACTOR, <size_t>count * right * sizeof(scalar))
        transpose(count, right, weighted, block, False)
        qr(count, right, block, weighted, False, work)
        count = min(count, right)
        transpose(right, count, weighted, factor, False)
        found[0] += extract_exponent(factor, count * right)
        found[1] += extract_exponent(row, right)
    found[0] += log2(absolute(factor[0]))
    found[1] += log2(absolute(row[0]))
    return 0


def operator_norm(Train cores not None, list inputs not None):
    """log2 of the largest response and the largest entry found. Sites are pairs (out, input)."""
    cdef Workspace work = Workspace(INFINITY)
    cdef Train grams = Train.empty(cores.kind, cores.sites)
    cdef int* sizes = <int*>work.get(ORDER, cores.sites * sizeof(int))
    cdef double[2] found = [0, 0]
    cdef int k
    if len(inputs) != cores.sites or cores.kind % 2 == 0:
        raise ValueError("expected double precision, and an input's size for each site")
    for k in range(cores.sites):
        sizes[k] = inputs[k]
        if sizes[k] < 1 or cores.dim[k] % product_of(sizes[k], 1) or sizes[k] > WIDEST:
            raise ValueError(f"site {k} has no input of that size, or too large a one")
    with nogil:
        if cores.kind == 1:
            response(FLOAT64, cores, grams, sizes, work, found)
        else:
            response(COMPLEX128, cores, grams, sizes, work, found)
    return found[0], found[1]
