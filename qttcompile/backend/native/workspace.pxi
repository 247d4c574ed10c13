# Scratch memory that is freed however a sweep ends, and the checks that long sweeps make.

cdef enum:  # the scratch buffers, by what they usually hold
    CARRIED, HALF, BLOCK, SKETCH, MIXED, THROUGH, ROTATION, FACTOR, TAUS, LAPACK, REALS, SIZES
    OTHER_SIZES, WEIGHTS, ORDER, PLACES, INTEGERS, PANEL, SLOTS

cdef double PATIENCE = 2e8  # flops between looks for Ctrl-C: some hundredths of a second


class OverLimit(Exception):
    """A sweep needs as many bytes as its argument says, which is more than it may use."""


cdef inline int product_of(int64_t first, int64_t second) except -1 nogil:
    """A size that BLAS can index."""
    if first > INT_MAX or second > INT_MAX or first * second > INT_MAX:
        with gil:
            raise OverflowError("a matrix has too many entries for BLAS")
    return <int>(first * second)


cdef void* allocate(size_t size) except NULL nogil:
    cdef void* memory = PyMem_RawMalloc(size + 1)
    if memory == NULL:
        with gil:
            raise MemoryError()
    return memory


cdef int not_finite() except -1 nogil:
    with gil:
        raise FloatingPointError("a sweep met NaN or inf, or a decomposition failed")


cdef class Workspace:
    cdef void* buffers[<int>SLOTS]
    cdef size_t sizes[<int>SLOTS]
    cdef double used, limit, flops

    def __cinit__(self, double limit):
        self.limit = limit

    def __dealloc__(self):
        cdef int slot
        for slot in range(<int>SLOTS):
            PyMem_RawFree(self.buffers[slot])

    cdef int charge(self, double size) except -1 nogil:
        """Count bytes against the limit, before they are allocated."""
        self.used += size
        if self.used > self.limit:
            with gil:
                raise OverLimit(int(self.used))
        return 0

    cdef void* get(self, int slot, size_t size) except NULL nogil:
        """A buffer of at least `size` bytes. Its contents last until it has to grow."""
        if size > self.sizes[slot] or self.buffers[slot] == NULL:
            self.charge(<double>size - self.sizes[slot])
            PyMem_RawFree(self.buffers[slot])
            self.buffers[slot], self.sizes[slot] = NULL, 0
            self.buffers[slot] = allocate(size)
            self.sizes[slot] = size
        return self.buffers[slot]

    cdef int tick(self, double flops) except -1 nogil:
        """Count work done, and let Python handle its signals now and then."""
        self.flops += flops
        if self.flops > PATIENCE:
            self.flops = 0
            with gil:
                PyErr_CheckSignals()
        return 0
