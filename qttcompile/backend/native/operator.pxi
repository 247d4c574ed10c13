# An operator's cores, each stored in the form that multiplies fastest.

cdef enum:
    IDLE, DENSE, DIAGONAL, SPARSE

cdef double SPARSE_SHARE = 0.12  # one axpy for each entry runs at about this share of gemm's speed


cdef struct Site:  # a core (a, out, into, b)
    int form, a, out, into, b, count
    void* values  # DENSE: (out * b, a * into). DIAGONAL: (a, into, b). SPARSE: `count` entries,
    int* places  # with a row and a column of the dense form for each.
    double* squares  # (b, a * into): the entries' squared sizes, summed over `out`


cdef int store(Site* site, scalar* core, bint diagonal, double blur) except -1 nogil:
    """Fill `site` from a core, which may be given as just its `diagonal`."""
    cdef int a, o, i, b, count = 0, off = 0, at, legs = 1 if diagonal else site.out
    cdef int columns = product_of(site.a, site.into), rows = product_of(site.out, site.b)
    cdef int size = product_of(columns, legs * site.b)
    cdef scalar value
    site.squares = <double*>allocate(<size_t>columns * site.b * sizeof(double))
    memset(site.squares, 0, <size_t>columns * site.b * sizeof(double))
    for a in range(site.a):
        for o in range(legs):
            for i in range(site.into):
                for b in range(site.b):
                    value = core[((a * legs + o) * site.into + i) * site.b + b]
                    if value != 0:
                        count, off = count + 1, off + (o != i and not diagonal)
                        site.squares[b * columns + a * site.into + i] += (
                            (sqrt(square(value)) + blur) ** 2 if blur else square(value))
    site.form = DIAGONAL if not off and site.out == site.into else DENSE
    size = columns * site.b if site.form == DIAGONAL else size
    if count < SPARSE_SHARE * size:
        site.form, size = SPARSE, count
        site.places = <int*>allocate(2 * <size_t>count * sizeof(int))
    site.values = allocate(size * sizeof(scalar))
    memset(site.values, 0, size * sizeof(scalar))
    for a in range(site.a):
        for o in range(legs):
            for i in range(site.into):
                for b in range(site.b):
                    value = core[((a * legs + o) * site.into + i) * site.b + b]
                    if value == 0:
                        continue
                    if site.form == SPARSE:
                        at, site.count = site.count, site.count + 1
                        site.places[2 * at] = (i if diagonal else o) * site.b + b
                        site.places[2 * at + 1] = a * site.into + i
                    elif site.form == DIAGONAL:
                        at = (a * site.into + i) * site.b + b
                    else:
                        at = (o * site.b + b) * columns + a * site.into + i
                    (<scalar*>site.values)[at] = value
    return 0


@cython.final
cdef class Operator:
    """`2**exponent` times cores whose entries are of order 1."""

    cdef readonly int kind, sites
    cdef readonly int widest  # the largest output of a site that is not idle
    cdef int first, last  # the sites that are not idle
    cdef int64_t exponent
    cdef Site* site

    def __init__(self):
        raise TypeError("make an Operator with Operator.from_arrays or Operator.diagonal")

    def __dealloc__(self):
        cdef int k
        for k in range(self.sites if self.site != NULL else 0):
            PyMem_RawFree(self.site[k].values)
            PyMem_RawFree(self.site[k].places)
            PyMem_RawFree(self.site[k].squares)
        PyMem_RawFree(self.site)

    @staticmethod
    cdef Operator empty(int kind, int sites, int64_t exponent):
        cdef Operator op = Operator.__new__(Operator)
        cdef int k
        op.kind, op.sites, op.exponent = kind, sites, exponent
        op.first, op.last = sites, -1
        op.site = <Site*>PyMem_RawCalloc(sites + 1, sizeof(Site))
        if op.site == NULL:
            raise MemoryError()
        for k in range(sites):
            op.site[k].a = op.site[k].b = 1
        return op

    @staticmethod
    def from_arrays(list arrays not None, dtype, int64_t exponent=0, double blur=0):
        """From arrays `(left, out, in, right)`, with None for an identity of rank 1.

        Entries that are not zero may be off by `blur` times the dtype's epsilon.
        """
        cdef Operator op = Operator.empty(DTYPES.index(dtype), len(arrays), exponent)
        cdef Py_buffer view
        cdef Site* site
        cdef int k
        for k in range(op.sites):
            if arrays[k] is None:
                continue
            PyObject_GetBuffer(as_contiguous(arrays[k], DTYPES[op.kind]), &view, PyBUF_C_CONTIGUOUS)
            try:
                if view.ndim != 4 or not product_of(1, view.len // view.itemsize):
                    raise ValueError(f"operator core {k} is empty or has not four dimensions")
                site = op.site + k
                site.a, site.out, site.into, site.b = view.shape[0], view.shape[1], view.shape[2], view.shape[3]
                op.fill(k, view.buf, False, blur)
            finally:
                PyBuffer_Release(&view)
        return op

    @staticmethod
    def diagonal(Train train not None):
        """The operator that multiplies by `train` entry by entry."""
        cdef Train unit = normalize(train)
        cdef Operator op = Operator.empty(unit.kind, unit.sites, unit.exponent)
        cdef Site* site
        cdef int k
        for k in range(unit.sites):
            site = op.site + k
            site.a, site.out, site.into, site.b = unit.rank[k], unit.dim[k], unit.dim[k], unit.rank[k + 1]
            op.fill(k, unit.core[k], True, 0)
        return op

    cdef int fill(self, int k, void* core, bint diagonal, double blur) except -1 nogil:
        self.first, self.last, self.widest = min(self.first, k), k, max(self.widest, self.site[k].out)
        if self.kind == 0:
            return store(self.site + k, <float*>core, diagonal, blur)
        if self.kind == 1:
            return store(self.site + k, <double*>core, diagonal, blur)
        if self.kind == 2:
            return store(self.site + k, <float complex*>core, diagonal, blur)
        return store(self.site + k, <double complex*>core, diagonal, blur)

    cdef int check(self, Train train) except -1:
        cdef int k, bond = 1
        if train.kind != self.kind or train.sites != self.sites:
            raise ValueError("the operator and the train differ in their dtypes or lengths")
        for k in range(self.sites):
            if self.site[k].a != bond or (self.site[k].form != IDLE and self.site[k].into != train.dim[k]):
                raise ValueError(f"operator core {k} does not fit its neighbour or the train")
            bond = self.site[k].b
        if bond != 1:
            raise ValueError("the last operator core's right bond must have size 1")
        return 0


cdef scalar* through_operator(Site* site, bint back, scalar* source, int length, int slot,
                              Workspace work) except NULL nogil:
    """Rows of `length` entries, from `(a, into)` to `(out, b)`, or `back` the other way."""
    if site.form == IDLE:
        return source
    cdef int rows = site.out * site.b, columns = site.a * site.into, d = site.into, k
    cdef size_t size = product_of(columns if back else rows, length) * sizeof(scalar)
    cdef scalar* target = <scalar*>work.get(slot, size)
    cdef scalar* values = <scalar*>site.values
    if site.form == SPARSE:
        memset(target, 0, size)
        for k in range(site.count):
            axpy(length, values[k], source + site.places[2 * k + 1 - back] * length,
                 target + site.places[2 * k + back] * length)
    elif site.form == DENSE and back:
        gemm(TRANSPOSE, PLAIN, columns, length, rows, values, columns, source, length, False, target, length)
    elif site.form == DENSE:
        gemm(PLAIN, PLAIN, rows, length, columns, values, columns, source, length, False, target, length)
    elif back:
        for k in range(d):
            gemm(PLAIN, PLAIN, site.a, length, site.b, values + k * site.b, rows,
                 source + k * site.b * length, length, False, target + k * length, d * length)
    else:
        for k in range(d):
            gemm(TRANSPOSE, PLAIN, site.b, length, site.a, values + k * site.b, rows,
                 source + k * length, d * length, False, target + k * site.b * length, length)
    work.tick(2.0 * rows * columns * length)
    return target
