# Gauges that change no value: of scale, and of orthogonality. Inner products and norms need no more.

cdef int64_t UNREACHED = -(2**60)  # the exponent of a bond index with only zeros to its left


cdef int gauge(scalar one, Train train, Workspace work) except -1 nogil:
    """Give every bond index a size near 1, as if nothing to its left cancelled."""
    cdef int k, j, widest = largest(train.rank, train.sites)
    if train.gauged:
        return 0
    cdef int64_t* before = <int64_t*>work.get(PLACES, 2 * <size_t>widest * sizeof(int64_t))
    cdef int64_t* after = before + widest
    cdef double* left = <double*>work.get(SIZES, 3 * <size_t>widest * sizeof(double))
    cdef double* right = left + widest
    cdef double* factors = right + widest
    cdef int64_t* ends = <int64_t*>work.get(INTEGERS, 2 * <size_t>train.sites * sizeof(int64_t))
    before[0], left[0] = 0, 1
    for k in range(train.sites):
        if not rescale(one, train, k, before, after, left, right, factors, False):
            shift_entries(one, train, k, before, after)
            rescale(one, train, k, before, after, left, right, factors, True)
        before, after, left, right = after, before, right, left
        ends[2 * k], ends[2 * k + 1] = -UNREACHED, UNREACHED
        for j in range(train.rank[k + 1]):
            if before[j] != UNREACHED:
                ends[2 * k], ends[2 * k + 1] = min(ends[2 * k], before[j]), max(ends[2 * k + 1], before[j])
    for k in range(2 * train.sites):
        train.peak = max(train.peak, fabs(ends[k]))
        train.tilt = max(train.tilt, fabs(ends[k] - <double>before[0] * (k // 2 + 1) / train.sites))
    train.exponent = 0 if before[0] == UNREACHED else train.exponent + before[0]
    train.gauged = True
    return 0


cdef int rescale(scalar one, Train train, int k, int64_t* before, int64_t* after, double* left,
                 double* right, double* factors, bint level) except -1 nogil:
    """Move the rows' exponents through core `k` to its columns, or give 0 if squares cannot.

    An index has the size `2**exponent` times the root of its number in `left` or `right`. If the
    entries are `level` already, only the rest is moved.
    """
    cdef int d = train.dim[k], rows = train.rank[k], columns = train.rank[k + 1], a, i, j, shift
    cdef int64_t top = UNREACHED
    cdef double factor, weight, size
    cdef bint lossy = False
    cdef scalar* row
    for a in range(rows):
        top = max(top, before[a])
    memset(right, 0, columns * sizeof(double))
    for a in range(rows):
        if not level and (before[a] == UNREACHED or top - before[a] > 150):
            return 0
        weight = left[a] if level else left[a] * power_of_two(2 * (before[a] - top))
        for i in range(d):
            row = <scalar*>train.core[k] + (<size_t>a * d + i) * columns
            for j in range(columns):
                right[j] += weight * square(row[j])
    for j in range(columns):
        if not level and not 1e-150 < right[j] < 1e150:
            return 0
    for j in range(columns):
        shift = exponent_of(right[j]) // 2
        factors[j] = power_of_two(-shift)
        right[j] *= factors[j] * factors[j]
        after[j] = (after[j] if level else top) + shift
    for a in range(rows):
        factor = 1 if level else power_of_two(before[a] - top)
        for i in range(d):
            row = <scalar*>train.core[k] + (<size_t>a * d + i) * columns
            for j in range(columns):
                size = magnitude(row[j])
                lossy |= (size > 0) & (size * factor * factors[j] < tiny(one))
                row[j] = times(row[j], factor * factors[j])
    train.lossy |= lossy
    return 1


cdef int shift_entries(scalar one, Train train, int k, int64_t* before, int64_t* after) except -1 nogil:
    """Move the rows' exponents to the columns entry by entry, which is slow but has no limits."""
    cdef int d = train.dim[k], columns = train.rank[k + 1], row, j
    cdef scalar* core = <scalar*>train.core[k]
    cdef double size
    for j in range(columns):
        after[j] = UNREACHED
    for row in range(train.rank[k] * d):
        for j in range(columns):
            size = magnitude(core[row * columns + j])
            if not isfinite(size):
                not_finite()
            if size and before[row // d] != UNREACHED:
                after[j] = max(after[j], before[row // d] + exponent_of(size))
    for row in range(train.rank[k] * d):
        for j in range(columns):
            if before[row // d] == UNREACHED or after[j] == UNREACHED:
                train.tilt = max(train.tilt, fabs(exponent_of(magnitude(core[row * columns + j]))))
                core[row * columns + j] = 0
            elif core[row * columns + j] != 0:
                core[row * columns + j] = shifted(core[row * columns + j], before[row // d] - after[j])
                train.lossy |= magnitude(core[row * columns + j]) < tiny(one)
    return 0


cdef int move_right(scalar one, Train train, int k, bint basis, Workspace work) except -1 nogil:
    """Make core `k` left-orthonormal. Without `basis` it is spoilt, and only the norm is kept."""
    cdef int rows = train.rank[k] * train.dim[k], old = train.rank[k + 1], new = min(rows, old)
    cdef int width = train.dim[k + 1] * train.rank[k + 2]
    cdef scalar* columns = <scalar*>work.get(SKETCH, train.bytes(k))
    cdef scalar* factor = <scalar*>work.get(FACTOR, <size_t>old * new * sizeof(scalar))
    cdef scalar* after = <scalar*>work.get(HALF, train.bytes(k + 1))
    transpose(rows, old, <scalar*>train.core[k], columns, False)
    qr(rows, old, columns, factor, basis, work)
    train.exponent += extract_exponent(factor, <size_t>old * new)
    if basis:
        transpose(new, rows, columns, <scalar*>train.core[k], False)
    gemm(TRANSPOSE, PLAIN, new, width, old, factor, new, <scalar*>train.core[k + 1], width, False, after, width)
    train.rank[k + 1] = new
    memcpy(train.core[k + 1], after, train.bytes(k + 1))
    train.left_end, train.right_end = k + 1, max(train.right_end, k + 1)
    return 0


cdef int move_left(scalar one, Train train, int k, Workspace work) except -1 nogil:
    """Make core `k` right-orthonormal."""
    cdef int length = train.dim[k] * train.rank[k + 1], old = train.rank[k], new = min(length, old)
    cdef int rows = train.rank[k - 1] * train.dim[k - 1]
    cdef scalar* factor = <scalar*>work.get(FACTOR, <size_t>old * new * sizeof(scalar))
    cdef scalar* before = <scalar*>work.get(HALF, train.bytes(k - 1))
    qr(length, old, <scalar*>train.core[k], factor, True, work)
    train.exponent += extract_exponent(factor, <size_t>old * new)
    gemm(PLAIN, PLAIN, rows, new, old, <scalar*>train.core[k - 1], old, factor, new, False, before, new)
    train.rank[k] = new
    memcpy(train.core[k - 1], before, train.bytes(k - 1))
    train.left_end, train.right_end = min(train.left_end, k - 1), k - 1
    return 0


cdef int orthogonalize(scalar one, Train train, int first, int last, Workspace work) except -1 nogil:
    """Make the sites before `first` and after `last` orthonormal."""
    gauge(one, train, work)
    while train.left_end < first:
        move_right(one, train, train.left_end, True, work)
    while train.right_end > last:
        move_left(one, train, train.right_end, work)
    return 0


cdef double centre_norm(scalar one, Train train, Workspace work) except -1 nogil:
    """The norm without the exponent. It spoils the train. QR keeps digits that squares would lose."""
    gauge(one, train, work)
    while train.left_end < train.right_end:
        move_right(one, train, train.left_end, False, work)
    cdef scalar* centre = <scalar*>train.core[train.right_end]
    train.exponent += extract_exponent(centre, train.entries(train.right_end))
    return sqrt(sum_of_squares(centre, train.entries(train.right_end)))


cdef int heaviest(scalar* x, int count, int size, int step, int gap) noexcept nogil:
    """Which of `count` vectors is longest. They start `step` apart, and their entries are `gap` apart."""
    cdef int j, k, best = 0
    cdef double weight, most = -1
    for j in range(count):
        weight = 0
        for k in range(size):
            weight += square(x[<size_t>j * step + <size_t>k * gap])
        if weight > most:
            best, most = j, weight
    return best


cdef double peak_from_centre(scalar one, Train train, bint is_swept, Workspace work) except? -9999 nogil:
    """log2 of a large entry over the norm. The orthonormal sites let vectors alone find it."""
    if not is_swept:
        orthogonalize(one, train, 0, 0, work)
    cdef int centre = train.left_end, k, j, a, d, b, row
    cdef int* digits = <int*>work.get(ORDER, train.sites * sizeof(int))
    cdef int most = product_of(largest(train.rank, train.sites), largest(train.dim, train.sites))
    cdef scalar* vector = <scalar*>work.get(CARRIED, most * sizeof(scalar))
    cdef scalar* options = <scalar*>work.get(HALF, most * sizeof(scalar))
    cdef int64_t exponent = 0
    # From the centre's heaviest row, choose the digits on its right.
    a, d, b = train.rank[centre], train.dim[centre], train.rank[centre + 1]
    row = heaviest(<scalar*>train.core[centre], a * d, b, b, 1)
    digits[centre] = row % d
    memcpy(vector, <scalar*>train.core[centre] + <size_t>row * b, b * sizeof(scalar))
    for k in range(centre + 1, train.sites):
        a, d, b = train.rank[k], train.dim[k], train.rank[k + 1]
        gemm(PLAIN, PLAIN, 1, d * b, a, vector, a, <scalar*>train.core[k], d * b, False, options, d * b)
        digits[k] = heaviest(options, d, b, b, 1)
        memcpy(vector, options + digits[k] * b, b * sizeof(scalar))
        extract_exponent(vector, b)
    # Evaluate from the right end, and choose the digits on the left on the way.
    vector[0] = 1
    for k in range(train.sites - 1, -1, -1):
        a, d, b = train.rank[k], train.dim[k], train.rank[k + 1]
        gemm(PLAIN, ADJOINT, 1, a * d, b, vector, b, <scalar*>train.core[k], b, False, options, a * d)
        row = digits[k] if k >= centre else heaviest(options, d, a, 1, d)
        for j in range(a):
            vector[j] = options[j * d + row]
        exponent += extract_exponent(vector, a)
    cdef double squares = sum_of_squares(<scalar*>train.core[centre], train.entries(centre))
    return exponent + (log2(square(vector[0])) - log2(squares)) / 2


cdef int overlap(scalar one, Train bra, Train ket, int stop, Workspace work, double complex* value,
                 int64_t* exponent) except -1 nogil:
    """Of the sites before `stop`, conjugating `bra`. `value` is (bra's bond, ket's bond)."""
    cdef scalar* both = &one
    cdef scalar* half
    cdef int k, d, a, b, p, q
    for k in range(stop):
        d, a, b, p, q = bra.dim[k], bra.rank[k], bra.rank[k + 1], ket.rank[k], ket.rank[k + 1]
        half = <scalar*>work.get(HALF, product_of(a * d, q) * sizeof(scalar))
        gemm(PLAIN, PLAIN, a, d * q, p, both, p, <scalar*>ket.core[k], d * q, False, half, d * q)
        both = <scalar*>work.get(CARRIED, product_of(b, q) * sizeof(scalar))
        gemm(ADJOINT, PLAIN, b, q, a * d, <scalar*>bra.core[k], b, half, q, False, both, q)
        exponent[0] += extract_exponent(both, b * q)
        work.tick(2.0 * a * d * q * (p + b))
    for k in range(product_of(bra.rank[stop], ket.rank[stop])):
        value[k] = both[k]
    return 0


cdef int overlap_from(scalar one, Train bra, Train ket, int start, Workspace work,
                      double complex* value, int64_t* exponent) except -1 nogil:
    """Of the sites from `start` on, conjugating `bra`. `value` is (ket's bond, bra's bond)."""
    cdef scalar* both = &one
    cdef scalar* half
    cdef int k, d, a, b, p, q
    for k in range(bra.sites - 1, start - 1, -1):
        d, a, b, p, q = bra.dim[k], bra.rank[k], bra.rank[k + 1], ket.rank[k], ket.rank[k + 1]
        half = <scalar*>work.get(HALF, product_of(p * d, b) * sizeof(scalar))
        gemm(PLAIN, PLAIN, p * d, b, q, <scalar*>ket.core[k], q, both, b, False, half, b)
        both = <scalar*>work.get(CARRIED, product_of(p, a) * sizeof(scalar))
        gemm(PLAIN, ADJOINT, p, a, d * b, half, d * b, <scalar*>bra.core[k], d * b, False, both, a)
        exponent[0] += extract_exponent(both, p * a)
        work.tick(2.0 * p * d * b * (q + a))
    for k in range(product_of(bra.rank[start], ket.rank[start])):
        value[k] = both[k]
    return 0


cdef int overlap_around(scalar one, Train bra, Train ket, int start, int stop, Workspace work,
                        double complex* left, double complex* right, int64_t* exponent) except -1 nogil:
    overlap(one, bra, ket, start, work, left, exponent)
    return overlap_from(one, bra, ket, stop, work, right, exponent)
