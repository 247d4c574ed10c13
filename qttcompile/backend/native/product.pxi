# The forward sweep of the randomized product. tt/apply/__init__.py describes the method.

cdef struct Request:
    double allowed, cancelled
    int count, cap, spare, width, first, last


cdef struct Outcome:
    double missed, independent, coherent
    bint capped
    int first, last


cdef struct Choice:  # of a basis for one bond
    int rank
    double lost  # the test's squared share outside it
    double size  # the test's norm


cdef int choose_rank(scalar* packed, int rows, int count, int width, double allowed, Choice* choice,
                     Workspace work) except -1 nogil:
    """The least rank that the test and the unused probes accept, or `count + 1` if none is."""
    cdef int depth = min(rows, count + width), j, k
    cdef double* tested = <double*>work.get(WEIGHTS, 2 * (<size_t>depth + 1) * sizeof(double))
    cdef double* others = tested + depth + 1
    cdef double* sums
    memset(tested, 0, 2 * (<size_t>depth + 1) * sizeof(double))
    for j in range(count + width):
        sums = others if j < count else tested
        for k in range(min(j + 1, depth)):
            sums[k] += square(packed[<size_t>j * rows + k])
    for k in range(depth - 1, -1, -1):
        tested[k] += tested[k + 1]
        others[k] += others[k + 1]
    k = 1 if allowed else count
    while k < depth and k <= count and (tested[k] > allowed * tested[0] or others[k] > allowed * others[0]):
        k += 1
    choice.rank, choice.size = k, sqrt(tested[0])
    choice.lost = tested[min(k, count, depth)] / tested[0] if tested[0] else 0
    return 0


cdef int find_basis(scalar* block, int site, int out, int rank, int after, int most, Probes probes,
                    Train train, Operator op, Request request, Choice* choice,
                    Workspace work) except -1 nogil:
    """Leave in SKETCH a basis `(new rank, out, rank)` for `block (out, after, rank)`."""
    cdef int rows = out * rank, width = probes.width, r, o, low, high, place, shift
    cdef int count = min(most, probes.count(), rank + rank // 8 + width // 2)
    cdef scalar* seen
    cdef scalar* source
    cdef scalar one = 1
    cdef double factor
    count = count if request.allowed else most
    while True:
        seen = <scalar*>work.get(SKETCH, product_of(rows, count + width) * sizeof(scalar))
        for r in range(-1, probes.rounds):  # the test comes first in store, and last here
            source = <scalar*>probes.rows[max(r, 0) * probes.sites + site]
            low = 0 if r < 0 else max(probes.start[r], width)
            high = width if r < 0 else min(probes.start[r + 1], count + width)
            place = count if r < 0 else low - width
            r = max(r, 0)
            for o in range(out if high > low else 0):
                gemm(TRANSPOSE, PLAIN, high - low, rank, after, source + low - probes.start[r],
                     probes.start[r + 1] - probes.start[r], block + o * after * rank, rank, False,
                     seen + place * rows + o * rank, rows)
        extract_exponent(seen, rows * count)
        shift = extract_exponent(seen + rows * count, rows * width)
        householder(rows, count + width, seen, work)
        choose_rank(seen, rows, count, width, request.allowed, choice, work)
        if choice.rank <= count or count == most:
            break
        # Singular values mostly fall geometrically, which tells how many more are needed.
        factor = log(request.allowed) / log(max(min(choice.lost, 0.5), 1e-300))
        count = <int>min(count * min(max(factor + 0.1, 1.25), 2) + 1, most)
        if count > probes.count():
            grow(one, probes, max(count, probes.count() * 5 // 4), train, op, site,
                 request.last, work)
        count = min(max(count, min(probes.count(), count + width)), most)
    choice.size = ldexp(choice.size, shift)
    form_basis(rows, min(choice.rank, count), seen, work)
    work.tick(4.0 * rows * after * count)
    return count


cdef double term_ratio(Site* site, scalar* half, int d, int right, int rank, scalar* test, int stride,
                       int width, double size, Workspace work) except -1 nogil:
    """How many times larger than `size` the site's terms are, were none of them to cancel."""
    cdef int inputs = site.a * d, j, b, r
    cdef double* halves = <double*>work.get(SIZES, <size_t>inputs * right * sizeof(double))
    cdef double* beyond = <double*>work.get(OTHER_SIZES, right * sizeof(double))
    cdef double total = 0, weight, dot, scale = 1 / max(size, 1e-300)
    for j in range(inputs * right):
        halves[j] = sum_of_squares(half + <size_t>j * rank, rank) * scale
    for b in range(site.b):
        for r in range(right):
            beyond[r] = scale if test == NULL else scale * sum_of_squares(test + (b * right + r) * stride, width)
        for j in range(inputs):
            weight, dot = 1 if site.form == IDLE else site.squares[b * inputs + j], 0
            if weight:
                for r in range(right):
                    dot += halves[j * right + r] * beyond[r]
                total += weight * dot
    return sqrt(total) if total < 1e60 else 1e30


cdef int sketch(scalar one, Train train, Operator op, Probes probes, Request request,
                Workspace work, Outcome* found) except -1 nogil:
    """Replace the cores in the request's window by the product's, each as `(right, out, left)`."""
    cdef int first = request.first, last = request.last, k, j, d, out, left, right, rank, after, count
    cdef int* most = <int*>work.get(ORDER, (<size_t>train.sites + 1) * sizeof(int))
    cdef Site* site
    cdef Choice choice
    cdef double ratio, bound, squares = 0
    cdef scalar* half
    cdef scalar* block
    cdef scalar* basis
    orthogonalize(one, train, first, last, work)
    found[0] = Outcome(0, 0, 0, False, first, last)
    bound, count = train.rank[last + 1], 1
    for k in range(last, first, -1):
        site = op.site + k
        bound = min(bound * (train.dim[k] if site.form == IDLE else site.out), <double>site.a * train.rank[k])
        most[k - 1] = <int>min(bound + request.spare, request.cap)
        count = max(count, most[k - 1])
    if first < last:
        count = min(request.count, count) if request.allowed else count
        grow(one, probes, count, train, op, first, last, work)
    rank = left = train.rank[first]
    cdef scalar* carried = <scalar*>work.get(CARRIED, product_of(rank, rank) * sizeof(scalar))
    for j in range(rank * rank):  # (a, left, rank)
        carried[j] = j % (rank + 1) == 0
    for k in range(first, last + 1):
        site, d, right = op.site + k, train.dim[k], train.rank[k + 1]
        out, after = d if site.form == IDLE else site.out, product_of(site.b, right)
        half = <scalar*>work.get(HALF, product_of(product_of(site.a * d, right), rank) * sizeof(scalar))
        for j in range(site.a):
            gemm(TRANSPOSE, PLAIN, d * right, rank, left, <scalar*>train.core[k], d * right,
                 carried + j * left * rank, rank, False, half + j * d * right * rank, rank)
        block = through_operator(site, False, half, right * rank, BLOCK, work)  # (out, after, rank)
        train.dim[k], left = out, right
        if k < last:
            count = find_basis(block, k, out, rank, after, min(most[k], out * rank), probes, train,
                               op, request, &choice, work)
            ratio = term_ratio(site, half, d, right, rank, <scalar*>probes.rows[k], probes.start[1],
                               probes.width, choice.size, work)
            probes.release(k)
            found.missed += choice.lost
            found.capped |= choice.rank > count == request.cap
            train.rank[k + 1] = count = min(choice.rank, count)
            work.charge(train.bytes(k))
            basis = <scalar*>memcpy(train.renew(k), work.buffers[<int>SKETCH], train.bytes(k))
            carried = <scalar*>work.get(CARRIED, product_of(after, count) * sizeof(scalar))
            transpose(count, out * rank, basis, <scalar*>work.buffers[<int>SKETCH], True)
            basis = <scalar*>work.buffers[<int>SKETCH]
            for j in range(out):
                gemm(PLAIN, PLAIN, after, count, rank, block + j * after * rank, rank,
                     basis + j * rank * count, count, j > 0, carried, count)
            train.exponent += extract_exponent(carried, after * count)
            rank = count
        else:
            basis = <scalar*>train.renew(k)
            for j in range(out * right):
                memcpy(basis + (j % right * out + j // right) * rank, block + j * rank, rank * sizeof(scalar))
            j = extract_exponent(basis, train.entries(k))
            bound = sqrt(sum_of_squares(basis, train.entries(k)))
            ratio = term_ratio(site, half, d, right, rank, <scalar*>NULL, 0, 0, ldexp(bound, j), work)
            train.exponent = train.exponent + op.exponent + j if bound else 0
            train.log_norm = log2(bound) + train.exponent
        squares += max(ratio, 1) ** 2
        found.coherent += max(ratio - request.cancelled, 0)
    # A result that is exactly zero has no error.
    found.independent, found.coherent = sqrt(squares) if bound else 0, found.coherent if bound else 0
    return 0
