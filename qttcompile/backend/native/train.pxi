# A train in memory of its own. Python sees no way to change one.

DTYPES = tuple(np.dtype(name) for name in ("float32", "float64", "complex64", "complex128"))
cdef size_t[4] ITEM_SIZES = [4, 8, 8, 16]
cdef object as_contiguous = np.ascontiguousarray


cdef void add_block(scalar* source, int rows, int columns, int64_t exponent, scalar* target,
                    int stride) noexcept nogil:
    cdef double first = power_of_two(exponent // 2), second = power_of_two(exponent - exponent // 2)
    cdef size_t j, k
    for j in range(<size_t>rows):
        for k in range(<size_t>columns):
            target[j * stride + k] += times(times(source[j * columns + k], first), second)


cdef int multiply_by(scalar factor, scalar* x, size_t count) except? -9999 nogil:
    cdef size_t k
    for k in range(count):
        x[k] *= factor
    return extract_exponent(x, count)


cdef int largest(int* sizes, int count) noexcept nogil:
    cdef int k, found = 1
    for k in range(count):
        found = max(found, sizes[k])
    return found


cdef void* data_of(object array) except NULL:
    """The memory of a new, contiguous array, which lasts as long as the array does."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE)
    cdef void* memory = view.buf
    PyBuffer_Release(&view)
    return memory


@cython.final
@cython.no_gc  # so that a lender outlives the train that borrows from it
cdef class Train:
    """`2**exponent` times cores `(rank[k], dim[k], rank[k + 1])`."""

    cdef readonly int kind, sites
    cdef readonly int64_t exponent
    cdef readonly double log_norm  # log2 of the norm before the last truncation, or NaN
    # What finding the gauge saw: how far the exponents of the bond indices were from an even share
    # and from zero, and whether an entry became too small for the dtype.
    cdef readonly double tilt, peak
    cdef readonly bint lossy
    cdef bint gauged  # no scale hides in a bond index
    cdef int left_end, right_end  # sites before the one and after the other are orthonormal
    cdef int* rank
    cdef int* dim
    cdef void** core
    cdef Train lender  # whose cores it may still share, and must not change or free

    def __init__(self):
        raise TypeError("make a Train with Train.from_arrays")

    def __dealloc__(self):
        cdef int k
        for k in range(self.sites if self.core != NULL else 0):
            self.release(k)
        PyMem_RawFree(self.core)
        PyMem_RawFree(self.rank)

    @staticmethod
    cdef Train empty(int kind, int sites):
        cdef Train train = Train.__new__(Train)
        train.kind, train.sites, train.log_norm, train.right_end = kind, sites, NAN, sites - 1
        train.rank = <int*>PyMem_RawCalloc(2 * <size_t>sites + 1, sizeof(int))
        train.core = <void**>PyMem_RawCalloc(sites + 1, sizeof(void*))
        if train.rank == NULL or train.core == NULL:
            raise MemoryError()
        train.dim = train.rank + sites + 1
        train.rank[0] = train.rank[sites] = 1
        return train

    @staticmethod
    def from_arrays(list arrays not None, dtype):
        """A copy in `dtype` of arrays `(left, d, right)`."""
        return Train.read(arrays, DTYPES.index(dtype), 0, 1)[0]

    @staticmethod
    def from_batch(list arrays not None, dtype):
        """A train for each member of arrays `(members, left, d, right)`."""
        return Train.read(arrays, DTYPES.index(dtype), 1, len(arrays[0]) if arrays else 1)

    @staticmethod
    cdef list read(list arrays, int kind, int batched, Py_ssize_t count):
        if not arrays:
            raise ValueError("a train needs one or more cores")
        cdef int k, sites = len(arrays)
        cdef list trains = [Train.empty(kind, sites) for _ in range(count)]
        cdef Train train
        cdef Py_buffer view
        cdef Py_ssize_t member, bond = 1
        cdef Py_ssize_t* shape
        for k, array in zip(range(sites), tuple(arrays)):
            PyObject_GetBuffer(as_contiguous(array, DTYPES[kind]), &view, PyBUF_C_CONTIGUOUS)
            try:
                shape = view.shape + batched
                if view.ndim != 3 + batched or not view.len or shape[0] != bond or (batched and view.shape[0] != count):
                    raise ValueError(f"core {k} is empty or does not fit the one before it")
                bond = shape[2]
                if k == sites - 1 and bond != 1:
                    raise ValueError("the last core's right bond must have size 1")
                for member in range(count):
                    train = trains[member]
                    train.dim[k], train.rank[k + 1] = product_of(1, shape[1]), product_of(1, bond)
                    memcpy(train.renew(k), <char*>view.buf + member * train.bytes(k), train.bytes(k))
            finally:
                PyBuffer_Release(&view)
        return trains

    @property
    def ranks(self):
        """The sizes of the inner bonds."""
        return [self.rank[k] for k in range(1, self.sites)]

    @property
    def dims(self):
        """The sizes of the sites."""
        return [self.dim[k] for k in range(self.sites)]

    @property
    def widest(self):
        """The size of the largest site."""
        return largest(self.dim, self.sites)

    @property
    def largest_rank(self):
        """The size of the largest bond."""
        return largest(self.rank, self.sites)

    def scaled(self, int64_t exponent):
        """The train times `2**exponent`."""
        cdef Train result = self.copy()
        result.exponent += exponent
        result.log_norm += exponent
        return result

    def times(self, double complex factor):
        """The train times a number that is finite and not zero. A real train takes its real part."""
        cdef Train result = self.copy()
        cdef double size = hypot(factor.real, factor.imag)
        cdef int k = self.left_end, shift = exponent_of(size)  # orthonormal sites stay so
        cdef size_t count = self.entries(k)
        if not 0 < size < INFINITY:
            raise FloatingPointError("the factor is zero or not finite")
        factor = shifted(factor, -shift)
        if self.kind == 0:
            result.exponent += multiply_by(<float>factor.real, <float*>result.core[k], count)
        elif self.kind == 1:
            result.exponent += multiply_by(factor.real, <double*>result.core[k], count)
        elif self.kind == 2:
            result.exponent += multiply_by(<float complex>factor, <float complex*>result.core[k], count)
        else:
            result.exponent += multiply_by(factor, <double complex*>result.core[k], count)
        result.exponent += shift
        result.log_norm += log2(size)
        return result

    def add_to(self, list arrays not None, Py_ssize_t member):
        """Add the cores, which share the exponent, to the corners of `arrays[k][member]`."""
        cdef Py_buffer view
        cdef int k
        if len(arrays) != self.sites:
            raise ValueError("expected an array for each site")
        for k in range(self.sites):
            if not isinstance(arrays[k], np.ndarray) or arrays[k].dtype != DTYPES[self.kind]:
                raise ValueError("the arrays must have the train's dtype")
            PyObject_GetBuffer(arrays[k], &view, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE)
            try:
                if (view.ndim != 4 or not 0 <= member < view.shape[0] or view.shape[2] != self.dim[k]
                        or view.shape[1] < self.rank[k] or view.shape[3] < self.rank[k + 1]):
                    raise ValueError(f"array {k} has no room for its core")
                self.add_core(k, <char*>view.buf + member * (view.len // view.shape[0]), 0, 0,
                              product_of(1, view.shape[3]))
            finally:
                PyBuffer_Release(&view)

    cdef list copies(self, int start, int stop):
        """Some of the cores as arrays, without the exponent."""
        cdef int k
        cdef list found = []
        for k in range(start, stop):
            found.append(np.empty((self.rank[k], self.dim[k], self.rank[k + 1]), DTYPES[self.kind]))
            memcpy(data_of(found[k - start]), self.core[k], self.bytes(k))
        return found

    cdef void add_core(self, int k, void* target, int row, int column, int stride) noexcept nogil:
        """Add core `k`, with its share of the exponent, at a corner within a larger core."""
        cdef int64_t share = self.exponent * (k + 1) // self.sites - self.exponent * k // self.sites
        cdef int rows = self.rank[k] * self.dim[k], columns = self.rank[k + 1]
        cdef size_t at = <size_t>row * self.dim[k] * stride + column
        cdef void* core = self.core[k]
        if self.kind == 0:
            add_block(<float*>core, rows, columns, share, <float*>target + at, stride)
        elif self.kind == 1:
            add_block(<double*>core, rows, columns, share, <double*>target + at, stride)
        elif self.kind == 2:
            add_block(<float complex*>core, rows, columns, share, <float complex*>target + at, stride)
        else:
            add_block(<double complex*>core, rows, columns, share, <double complex*>target + at, stride)

    cdef int check(self, Train other) except -1:
        if other.kind != self.kind or other.dims != self.dims or not self.sites:
            raise ValueError("the trains differ in their dtypes or sites")
        return 0

    cdef int entries(self, int k) except -1 nogil:
        return product_of(product_of(self.rank[k], self.dim[k]), self.rank[k + 1])

    cdef size_t bytes(self, int k) except? 0 nogil:
        return self.entries(k) * ITEM_SIZES[self.kind]

    cdef void release(self, int k) noexcept nogil:
        if self.lender is None or self.core[k] != self.lender.core[k]:
            PyMem_RawFree(self.core[k])
        self.core[k] = NULL

    cdef void* renew(self, int k) except NULL nogil:
        """Fresh memory for core `k`, of the size that its ranks now have."""
        self.release(k)
        self.core[k] = allocate(self.bytes(k))
        return self.core[k]

    cdef Train copy(self, bint borrow=False):
        cdef int k
        if not self.sites:
            raise ValueError("the train has no cores")
        cdef Train other = Train.empty(self.kind, self.sites)
        other.exponent, other.log_norm, other.gauged = self.exponent, self.log_norm, self.gauged
        other.left_end, other.right_end = self.left_end, self.right_end
        memcpy(other.rank, self.rank, (2 * <size_t>self.sites + 1) * sizeof(int))
        if borrow:
            other.lender = self
            memcpy(other.core, self.core, self.sites * sizeof(void*))
            return other
        for k in range(self.sites):  # with the GIL, since getting it back would take longer
            memcpy(other.renew(k), self.core[k], self.bytes(k))
        return other
