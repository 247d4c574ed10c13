# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
# cython: freethreading_compatible=True
"""Whole sweeps over a train in one call, on SciPy's BLAS and LAPACK and without the GIL.

Matrices are row-major unless a comment says otherwise. All rescaling is by powers of two. Bad
shapes raise ValueError, and numbers that a sweep cannot handle raise ArithmeticError.
"""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, NAN, fabs, frexp, hypot, isfinite, ldexp, log, log2, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memmove, memset
cimport scipy.linalg.cython_blas as blas
cimport scipy.linalg.cython_lapack as lapack

import numpy as np

cdef extern from "Python.h" nogil:  # these need no GIL, and tracemalloc sees them
    void* PyMem_RawMalloc(size_t size)
    void* PyMem_RawCalloc(size_t count, size_t size)
    void PyMem_RawFree(void* memory)

cdef extern from "<fenv.h>" nogil:
    enum: FE_ALL_EXCEPT, FE_INVALID, FE_OVERFLOW, FE_UNDERFLOW
    int feclearexcept(int flags)
    int fetestexcept(int flags)

include "workspace.pxi"
include "matrices.pxi"
include "train.pxi"
include "gauge.pxi"
include "operator.pxi"
include "probes.pxi"
include "product.pxi"
include "truncate.pxi"
include "compress.pxi"


cdef class Sweep:
    """A working copy of a train, which is multiplied by an operator and then truncated."""

    cdef Train train
    cdef Workspace work
    cdef Outcome found
    cdef int stage  # 0 when new, 1 when it can be truncated, 2 when spent

    def __cinit__(self, Train train not None, double memory_limit):
        self.train, self.work = train.copy(True), Workspace(memory_limit)

    def multiply(self, Operator op not None, double allowed, int cap, int spare, int width,
                 double cancelled, bint local, int count=1):
        """Find bases for the product that each miss a squared share of at most `allowed`.

        A bond starts with `count` probes, in blocks of `width`. It gets at most `cap`, and `spare`
        more than its full rank. If nothing is allowed, it gets all of those.
        With `local`, sites outside the op's own are kept where the train's gauge allows.
        Returns the squared share missed, whether the cap bit, and two sums over the sites of the
        ratio of terms to result: in quadrature, and of the excess over `cancelled`.
        """
        cdef Train train = self.train
        cdef Request request = Request(allowed, cancelled, count, cap, spare, width, 0, train.sites - 1)
        if self.stage:
            raise ValueError("a sweep multiplies only once")
        if min(count, cap) < 1 or not 0 <= spare < 1000 or width % UNITS or not 0 < width <= WIDEST:
            raise ValueError("the cap, the spare probes or their width is out of range")
        op.check(train)
        self.stage = 2
        if local and op.first <= op.last:
            request.first, request.last = op.first, op.last
        # A whole sweep only replaces cores. To find a gauge, it would change them.
        if not train.gauged or request.last - request.first + 1 < train.sites:
            self.train = train = train.copy()
        cdef Probes probes = Probes(train.sites, width)
        with nogil:
            if train.kind == 0:
                sketch(FLOAT32, train, op, probes, request, self.work, &self.found)
            elif train.kind == 1:
                sketch(FLOAT64, train, op, probes, request, self.work, &self.found)
            elif train.kind == 2:
                sketch(COMPLEX64, train, op, probes, request, self.work, &self.found)
            else:
                sketch(COMPLEX128, train, op, probes, request, self.work, &self.found)
        self.stage, train.lender = 1, None
        return self.found.missed, self.found.capped, self.found.independent, self.found.coherent

    def truncate(self, double tol, int cap, double slow_decay, bint coarse):
        """The product within `tol`; the squared shares dropped by choice and by the rank `cap`.

        If twice the error would save more rank than the factor `slow_decay`, the directions are
        sorted by singular values, or if `coarse`, by the eigenvalues of a Gram matrix.
        """
        cdef Train train = self.train
        cdef Loss loss = Loss(0, 0)
        cdef int first = self.found.first, last = self.found.last
        if self.stage != 1 or cap < 1:
            raise ValueError("a sweep is truncated once, after it multiplies, to a positive rank")
        self.stage = 2
        cdef Train bases = Train.empty(train.kind, train.sites)
        with nogil:
            if train.kind == 0:
                truncate(FLOAT32, train, bases, first, last, tol, cap, slow_decay, coarse, self.work, &loss)
            elif train.kind == 1:
                truncate(FLOAT64, train, bases, first, last, tol, cap, slow_decay, coarse, self.work, &loss)
            elif train.kind == 2:
                truncate(COMPLEX64, train, bases, first, last, tol, cap, slow_decay, coarse, self.work, &loss)
            else:
                truncate(COMPLEX128, train, bases, first, last, tol, cap, slow_decay, coarse, self.work, &loss)
        return train, loss.dropped, loss.forced


def normalize(Train train not None):
    """The same train in a gauge where no scale hides in a bond index."""
    if train.gauged:
        return train
    cdef Train result = train.copy()
    cdef Workspace work = Workspace(INFINITY)
    with nogil:
        if result.kind == 0:
            gauge(FLOAT32, result, work)
        elif result.kind == 1:
            gauge(FLOAT64, result, work)
        elif result.kind == 2:
            gauge(COMPLEX64, result, work)
        else:
            gauge(COMPLEX128, result, work)
    return result


def norm(Train train not None):
    """The 2-norm, as a number and an exponent of two."""
    cdef Train copy = train.copy()
    cdef Workspace work = Workspace(INFINITY)
    cdef double value
    with nogil:
        if copy.kind == 0:
            value = centre_norm(FLOAT32, copy, work)
        elif copy.kind == 1:
            value = centre_norm(FLOAT64, copy, work)
        elif copy.kind == 2:
            value = centre_norm(COMPLEX64, copy, work)
        else:
            value = centre_norm(COMPLEX128, copy, work)
    return value, copy.exponent


def peak(Train train not None):
    """log2 of the largest entry found, over the norm; NaN or -inf if either is zero."""
    cdef Workspace work = Workspace(INFINITY)
    cdef bint is_swept = isfinite(train.log_norm)  # it is orthonormal but for what was dropped
    cdef Train copy = train if is_swept else train.copy()
    cdef double found
    with nogil:
        if copy.kind == 0:
            found = peak_from_centre(FLOAT32, copy, is_swept, work)
        elif copy.kind == 1:
            found = peak_from_centre(FLOAT64, copy, is_swept, work)
        elif copy.kind == 2:
            found = peak_from_centre(COMPLEX64, copy, is_swept, work)
        else:
            found = peak_from_centre(COMPLEX128, copy, is_swept, work)
    return found


def inner(Train first not None, Train second not None):
    """The inner product, conjugating `first`, as a complex number and an exponent of two."""
    first.check(second)
    cdef int rank = max(largest(first.rank, first.sites), largest(second.rank, first.sites))
    cdef int d = largest(first.dim, first.sites)
    # A gauge changes no rounding, so it is needed only if some number leaves the range. That shows
    # in this thread's flags as long as BLAS, which may have threads of its own, has no part.
    if KERNELS and <double>rank * rank * d * (1 + first.kind // 2) <= SMALL_PRODUCT:
        feclearexcept(FE_ALL_EXCEPT)
        try:
            found = contract(first, second)
            if not fetestexcept(FE_UNDERFLOW | FE_OVERFLOW | FE_INVALID):
                return found
        except FloatingPointError:
            pass
    cdef Train bra = normalize(first)
    return contract(bra, bra if second is first else normalize(second))


cdef tuple contract(Train bra, Train ket):
    cdef Workspace work = Workspace(INFINITY)
    cdef int64_t exponent = bra.exponent + ket.exponent
    cdef double complex value = 0
    with nogil:
        if bra.kind == 0:
            overlap(FLOAT32, bra, ket, bra.sites, work, &value, &exponent)
        elif bra.kind == 1:
            overlap(FLOAT64, bra, ket, bra.sites, work, &value, &exponent)
        elif bra.kind == 2:
            overlap(COMPLEX64, bra, ket, bra.sites, work, &value, &exponent)
        else:
            overlap(COMPLEX128, bra, ket, bra.sites, work, &value, &exponent)
    return value, exponent


def environments(Train first not None, Train second not None, int start, int stop):
    """An inner product, conjugating `first`, with the sites from `start` up to `stop` left open.

    Returns the matrices (first's bond, second's bond) before and after them, the cores of both
    trains on them, and an exponent of two.
    """
    first.check(second)
    if not 0 <= start < stop <= first.sites:
        raise ValueError("the open sites are out of range")
    cdef Train bra = normalize(first), ket = normalize(second)
    cdef Workspace work = Workspace(INFINITY)
    cdef int64_t exponent = bra.exponent + ket.exponent
    before = np.empty((bra.rank[start], ket.rank[start]), complex)
    after = np.empty((ket.rank[stop], bra.rank[stop]), complex)
    cdef double complex* left = <double complex*>data_of(before)
    cdef double complex* right = <double complex*>data_of(after)
    with nogil:
        if bra.kind == 0:
            overlap_around(FLOAT32, bra, ket, start, stop, work, left, right, &exponent)
        elif bra.kind == 1:
            overlap_around(FLOAT64, bra, ket, start, stop, work, left, right, &exponent)
        elif bra.kind == 2:
            overlap_around(COMPLEX64, bra, ket, start, stop, work, left, right, &exponent)
        else:
            overlap_around(COMPLEX128, bra, ket, start, stop, work, left, right, &exponent)
    ends = [(end if bra.kind > 1 else end.real).astype(DTYPES[bra.kind]) for end in (before, after.T)]
    return *ends, bra.copies(start, stop), ket.copies(start, stop), exponent


def direct_sum(list trains not None, double memory_limit):
    """The exact sum of trains with equal sites."""
    cdef Train part, first = trains[0] if trains else None
    if first is None or None in trains:
        raise ValueError("a sum needs one or more trains")
    cdef Train result = Train.empty(first.kind, first.sites)
    cdef Workspace work = Workspace(memory_limit)
    cdef int k, sites = first.sites
    cdef size_t size
    for part in trains:
        first.check(part)
        for k in range(1, sites):
            result.rank[k] = product_of(1, <int64_t>result.rank[k] + part.rank[k])
    for k in range(sites):
        result.dim[k] = first.dim[k]
        size = result.bytes(k)
        work.charge(size)
        memset(result.renew(k), 0, size)
    cdef int* corner = <int*>work.get(ORDER, (sites + 1) * sizeof(int))
    memset(corner, 0, (sites + 1) * sizeof(int))
    for part in trains:
        for k in range(sites):
            part.add_core(k, result.core[k], corner[k], corner[k + 1], result.rank[k + 1])
        for k in range(1, sites):
            corner[k] += part.rank[k]
    return result
