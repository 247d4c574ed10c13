# Random probes of what lies to the right of each bond, made as in tt/apply/probes.py: blocks of
# random trains, whose matrices are a rotation followed by anticommuting signed permutations.

cdef enum:
    UNITS = 8
    WIDTHS = 8  # the multiples of UNITS that a block may have
    WIDEST = UNITS * WIDTHS
    ROUNDS = 96  # of drawing more probes; each round adds at least a quarter
    KEPT_SITES = 64
    KEPT_BLOCKS = 8

# Unit u sends index p to p ^ FLIPS[u], with a minus sign if p & SIGNS[u] has an odd number of bits.
cdef int[8] FLIPS = [0, 5, 4, 3, 1, 6, 2, 7]
cdef int[8] SIGNS = [0, 4, 5, 1, 3, 2, 6, 7]
cdef int[8] PARITY = [1, -1, -1, 1, -1, 1, 1, -1]
cdef double[KEPT_SITES * KEPT_BLOCKS * UNITS * UNITS] kept_rotations
cdef double[WIDTHS][WIDEST * WIDEST] wide_rotations  # one for each width


cdef inline uint64_t split_mix(uint64_t* seed) noexcept nogil:
    """The next number of the SplitMix64 generator."""
    seed[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = (seed[0] ^ (seed[0] >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef inline double draw(uint64_t* seed) noexcept nogil:
    """A nearly normal number: the sum of the four quarters of a draw."""
    cdef uint64_t z = split_mix(seed)
    return ((z & 65535) + (z >> 16 & 65535) + (z >> 32 & 65535) + (z >> 48)) / 65535.0 - 2


cdef void make_rotation(uint64_t site, uint64_t block, uint64_t group, int width, double* rows) noexcept nogil:
    cdef uint64_t seed = (site << 44) ^ (block << 22) ^ group
    cdef int j, k, p
    cdef double dot
    for j in range(width):
        for p in range(width):
            rows[j * width + p] = draw(&seed)
        for k in range(j):
            dot = 0
            for p in range(width):
                dot += rows[j * width + p] * rows[k * width + p]
            for p in range(width):
                rows[j * width + p] -= dot * rows[k * width + p]
        dot = 1 / sqrt(sum_of_squares(rows + j * width, width))
        for p in range(width):
            rows[j * width + p] *= dot


cdef void keep_rotations() noexcept:
    cdef int k
    for k in range(KEPT_SITES * KEPT_BLOCKS):
        make_rotation(k // KEPT_BLOCKS, k % KEPT_BLOCKS, 0, UNITS, kept_rotations + k * UNITS * UNITS)
    for k in range(WIDTHS):
        make_rotation(0, 0, 1, (k + 1) * UNITS, wide_rotations[k])


cdef void shuffle_rotation(uint64_t site, uint64_t block, uint64_t group, int width, double* rows) noexcept nogil:
    """A kept rotation between two random signed permutations, which is far quicker than a new one."""
    cdef uint64_t seed = (site << 44) ^ (block << 22) ^ group, bits
    cdef int[2][WIDEST] order
    cdef double[2][WIDEST] signs
    cdef double* kept = wide_rotations[width // UNITS - 1]
    cdef int side, j, k
    for side in range(2):
        for j in range(width):
            bits = split_mix(&seed)
            k, signs[side][j], order[side][j] = (bits >> 1) % (j + 1), 1 - 2.0 * (bits & 1), j
            order[side][j], order[side][k] = order[side][k], j
    for j in range(width):
        for k in range(width):
            rows[j * width + k] = signs[0][j] * signs[1][k] * kept[order[0][j] * width + order[1][k]]


keep_rotations()


@cython.final
cdef class Probes:
    """Round r holds columns `start[r]` on, as `(b, right, columns)` for the bond after each site.

    The first block of the first round is held out, to test the others.
    """

    cdef int sites, width, rounds
    cdef int start[ROUNDS + 1]
    cdef void** rows  # (round, site)

    def __cinit__(self, int sites, int width):
        self.sites, self.width = sites, width
        self.rows = <void**>PyMem_RawCalloc(<size_t>sites * ROUNDS, sizeof(void*))
        if self.rows == NULL:
            raise MemoryError()

    def __dealloc__(self):
        cdef int k
        for k in range(self.sites * self.rounds):
            PyMem_RawFree(self.rows[k])
        PyMem_RawFree(self.rows)

    cdef inline int count(self) noexcept nogil:
        return self.start[self.rounds] - self.width

    cdef void release(self, int site) noexcept nogil:
        cdef int k
        for k in range(self.rounds):
            PyMem_RawFree(self.rows[k * self.sites + site])
            self.rows[k * self.sites + site] = NULL


cdef int mix(scalar* source, int rows, int columns, int width, int site, int block, int d,
             scalar* target, Workspace work) except -1 nogil:
    """From `(rows, columns)` to `(d, rows, columns)`, by the random matrices of one site."""
    cdef double* fresh = <double*>work.get(ROTATION, width * width * (sizeof(double) + sizeof(scalar)))
    cdef scalar* matrix = <scalar*>(fresh + width * width)
    cdef double* rotation
    cdef size_t size = <size_t>rows * columns, at
    cdef scalar* plain
    cdef scalar* turned
    cdef int o, j, p, flip
    cdef scalar[8] signs
    for o in range(d):
        turned = target + o * size
        if o % UNITS:
            plain, flip = target + (o - o % UNITS) * size, FLIPS[o % UNITS]
            for p in range(UNITS):
                signs[p] = PARITY[p & SIGNS[o % UNITS]]
            for at in range(size // UNITS):
                for p in range(UNITS):
                    turned[at * UNITS + p] = signs[p] * plain[at * UNITS + (p ^ flip)]
            continue
        for j in range(columns // width):
            rotation = fresh
            if width == UNITS and not o and site < KEPT_SITES and block + j < KEPT_BLOCKS:
                rotation = kept_rotations + (site * KEPT_BLOCKS + block + j) * UNITS * UNITS
            elif width == UNITS:
                make_rotation(site, block + j, o, width, fresh)
            else:
                shuffle_rotation(site, block + j, o, width, fresh)
            for p in range(width * width):
                matrix[p] = <scalar>rotation[p]
            gemm(PLAIN, PLAIN, rows, width, width, source + j * width, columns, matrix, width, False,
                 turned + j * width, columns)
    return 0


cdef int grow(scalar one, Probes probes, int count, Train train, Operator op, int first,
              int last, Workspace work) except -1 nogil:
    """Have at least `count` probes at the bonds after the sites from `first` to `last - 1`."""
    cdef int width = probes.width, had = probes.start[probes.rounds], k, a, d, out, left, right
    cdef int columns = product_of(count // width + (count % width > 0) + 1, width) - had
    cdef void** kept = probes.rows + probes.rounds * probes.sites
    cdef uint64_t seed = ~(<uint64_t>had)
    # The first round comes before the sweep, so it can use the sweep's buffers.
    cdef int mixing = MIXED if probes.rounds else HALF, through = THROUGH if probes.rounds else BLOCK
    cdef double total = 0
    cdef Site* site
    cdef scalar* rows
    cdef scalar* mixed
    for k in range(first + 1, last + 1):
        total += <double>op.site[k].a * train.rank[k] * columns * sizeof(scalar)
    work.charge(total)
    probes.rounds += 1
    probes.start[probes.rounds] = had + columns
    right = train.rank[last + 1]
    rows = <scalar*>work.get(FACTOR, product_of(right, columns) * sizeof(scalar))
    for k in range(right * columns):
        rows[k] = <scalar>draw(&seed)
    for k in range(last, first, -1):
        site, d, left, right = op.site + k, train.dim[k], train.rank[k], train.rank[k + 1]
        out = d if site.form == IDLE else site.out
        mixed = <scalar*>work.get(
            mixing, product_of(product_of(out * site.b, right), columns) * sizeof(scalar))
        mix(rows, site.b * right, columns, width, k, had // width, out, mixed, work)
        mixed = through_operator(site, True, mixed, right * columns, through, work)
        kept[k - 1] = allocate(product_of(product_of(site.a, left), columns) * sizeof(scalar))
        rows = <scalar*>kept[k - 1]
        for a in range(site.a):
            gemm(PLAIN, PLAIN, left, columns, d * right, <scalar*>train.core[k], d * right,
                 mixed + a * d * right * columns, columns, False, rows + a * left * columns, columns)
        extract_exponent(rows, site.a * left * columns)
        work.tick(2.0 * site.a * left * d * right * columns)
    return 0
