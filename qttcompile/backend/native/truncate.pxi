# The sweep back, which finds the final ranks. tt/apply/__init__.py describes the method.

cdef struct Loss:  # squared shares of the norm
    double dropped, forced


cdef enum:
    BISECTIONS = 14  # they find the level below which directions are dropped to about 0.1%


cdef double sweep_back(scalar one, Train bases, Train train, int first, int last, bint sort, bint coarse,
                       int cap, double* weights, Workspace work) except -1 nogil:
    """Write right-orthonormal cores into `train`, and each bond's weights, from the right.

    Gives the weight that `cap` cut.
    """
    cdef int k, o, j, p, d, left, old, new = train.rank[last + 1], full = new
    cdef double forced = 0
    cdef scalar* factor = <scalar*>work.get(FACTOR, product_of(new, new) * sizeof(scalar))
    cdef scalar* core
    for j in range(new * new):
        factor[j] = j % (new + 1) == 0
    for k in range(last, first - 1, -1):
        d, left, old = bases.dim[k], bases.rank[k], bases.rank[k + 1]
        train.rank[k], train.rank[k + 1] = left, new
        core = <scalar*>train.renew(k)
        for o in range(d):
            gemm(TRANSPOSE, PLAIN, left, new, old, <scalar*>bases.core[k] + o * left, d * left, factor,
                 full, False, core + o * new, d * new)
        if k == first:
            break
        full = min(left, d * new)
        factor = <scalar*>work.get(FACTOR, <size_t>left * full * sizeof(scalar))
        if sort and full > 1 and coarse:
            sorted_qr(d * new, left, core, factor, work)
        elif sort and full > 1:
            svd(d * new, left, core, factor, work)
        else:
            qr(d * new, left, core, factor, True, work)
        memset(weights, 0, full * sizeof(double))
        for j in range(left):
            for p in range(full):
                weights[p] += square(factor[j * full + p])
        new = min(full, cap)
        for p in range(new, full):
            forced += weights[p]
        weights += new
    return forced


cdef double drop_below(double level, double* weights, int* ranks, int first, int last, int* kept) noexcept nogil:
    """The weight of the last directions of each bond that are under `level`; the rest are `kept`."""
    cdef double dropped = 0
    cdef int k, rank
    for k in range(last, first, -1):
        rank = ranks[k]
        while rank > 1 and weights[rank - 1] <= level:
            rank -= 1
            dropped += weights[rank]
        kept[k], weights = rank, weights + ranks[k]
    return dropped


cdef int choose_ranks(double allowance, double* weights, int* ranks, int first, int last, int* kept,
                      double* dropped) noexcept nogil:
    """Drop the lightest directions of all bonds together. Gives the sum of the ranks that are kept."""
    cdef int k, total = 0
    cdef double low, high = allowance, middle
    for k in range(first + 1, last + 1):
        total += ranks[k]
    low = allowance / (total + 1)
    dropped[0] = drop_below(high, weights, ranks, first, last, kept)
    if dropped[0] > allowance:
        for k in range(BISECTIONS):
            middle = sqrt(low) * sqrt(high)
            if drop_below(middle, weights, ranks, first, last, kept) > allowance:
                high = middle
            else:
                low = middle
        dropped[0] = drop_below(low, weights, ranks, first, last, kept)
    total = 0
    for k in range(first + 1, last + 1):
        total += kept[k]
    return total


cdef int truncate(scalar one, Train train, Train bases, int first, int last, double tol, int cap,
                  double slow_decay, bint coarse, Workspace work, Loss* loss) except -1 nogil:
    """Truncate what `sketch` left in `train`. `bases` is empty, and takes over those cores."""
    cdef int k, j, total = 0, looser
    cdef bint sort = False
    memcpy(bases.rank, train.rank, (2 * <size_t>train.sites + 1) * sizeof(int))
    for k in range(first, last + 1):
        bases.core[k], train.core[k] = train.core[k], NULL
        total, sort = product_of(1, <int64_t>total + train.rank[k]), sort or (k > first and train.rank[k] > cap)
    cdef double* weights = <double*>work.get(WEIGHTS, total * sizeof(double))
    cdef int* kept = <int*>work.get(ORDER, (<size_t>train.sites + 1) * sizeof(int))
    cdef double whole = sum_of_squares(<scalar*>bases.core[last], bases.entries(last))
    cdef double allowance = tol * tol * whole, spare
    while True:
        loss.forced = sweep_back(one, bases, train, first, last, sort, coarse, cap, weights, work)
        if not tol:  # the ranks are to follow from the shapes alone
            memcpy(kept, train.rank, train.sites * sizeof(int))
            break
        looser = choose_ranks(4 * allowance, weights, train.rank, first, last, kept, &spare)
        spare = max(allowance - loss.forced, allowance / 100)
        total = choose_ranks(spare, weights, train.rank, first, last, kept, &loss.dropped)
        if sort or total <= slow_decay * looser:
            break
        sort = True
    kept[first], kept[last + 1] = train.rank[first], train.rank[last + 1]
    train.left_end = train.right_end = first
    for k in range(first, last + 1):
        if kept[k + 1] < train.rank[k + 1]:
            train.right_end = k  # without those columns its rows are no longer orthonormal
            for j in range(kept[k] * train.dim[k]):
                memmove(<scalar*>train.core[k] + j * kept[k + 1], <scalar*>train.core[k] + j * train.rank[k + 1],
                        kept[k + 1] * sizeof(scalar))
        train.rank[k] = kept[k]
    if whole:
        loss.dropped, loss.forced = loss.dropped / whole, loss.forced / whole
    return 0
