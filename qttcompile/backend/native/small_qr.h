/* The QR of small.h for one precision, on vectors of BYTES bytes. */

typedef REAL NAME(lanes) __attribute__((vector_size(BYTES), aligned(sizeof(REAL)), may_alias));
#define WIDE NAME(lanes)
#define LANES ((int)(BYTES / sizeof(REAL)))

/* QR works on rows, with a row's imaginary parts `width` after its real ones, so that a reflection
   updates a vector of columns at a time. This applies 1 - tau v v^H to `count` vectors. */
INLINE void NAME(reflect_tile)(const int parts, const int count, int m, const REAL *v,
        const REAL *tau, REAL *rows, int width) {
    WIDE sums[2][4] = {{{0}}}, re[2], im[2];
    const size_t step = (size_t)parts * width;
    for (int i = 0; i < m; i += 3 - parts)
        for (int j = 0; j < count; j++) {
            /* The next row, or this row's imaginary parts: two sums halve the wait for additions. */
            const WIDE *x = (WIDE *)(rows + i * step) + j, *y = (WIDE *)(rows + i * step + width) + j;
            sums[j][0] += v[parts * i] * *x;
            if (parts == 2 || i + 1 < m) sums[j][1] += v[parts * i + 1] * *y;
            if (parts == 2) {
                sums[j][2] += v[2 * i] * *y;
                sums[j][3] += v[2 * i + 1] * *x;
            }
        }
    for (int j = 0; j < count; j++) {
        WIDE a = sums[j][0] + sums[j][1], b = sums[j][2] - sums[j][3];
        re[j] = parts == 2 ? tau[0] * a - tau[1] * b : tau[0] * a;
        im[j] = tau[0] * b + tau[1] * a;
    }
    for (int i = 0; i < m; i++) {
        const REAL p = v[parts * i], q = v[parts * i + parts - 1];
        for (int j = 0; j < count; j++) {
            WIDE *x = (WIDE *)(rows + i * step) + j, *y = (WIDE *)(rows + i * step + width) + j;
            if (parts == 2) {
                *x = *x - p * re[j] + q * im[j];
                *y = *y - p * im[j] - q * re[j];
            } else
                *x -= p * re[j];
        }
    }
}

/* The same, to the columns from `first` on, and to as few before it as whole vectors allow. */
INLINE void NAME(reflect)(const int parts, int m, const REAL *v, const REAL *tau, REAL *rows,
        int first, int width) {
    int j = first / LANES * LANES;
    for (; j + 2 * LANES <= width; j += 2 * LANES)
        NAME(reflect_tile)(parts, 2, m, v, tau, rows + j, width);
    if (j < width) NAME(reflect_tile)(parts, 1, m, v, tau, rows + j, width);
}

/* Turn `column` into its reflector, as LAPACK's larfg does: beta first, then the rest of v. */
INLINE void NAME(reflector)(const int parts, int m, REAL *column, REAL *tau) {
    double scale = 1, tail = 0, re = column[0], im = parts == 2 ? column[1] : 0;
    double sums[4] = {0};  /* four, since each waits for its last addition */
    int at = parts;
    for (; at + 4 <= parts * m; at += 4)
        for (int q = 0; q < 4; q++) sums[q] += (double)column[at + q] * column[at + q];
    for (; at < parts * m; at++) tail += (double)column[at] * column[at];
    tail += (sums[0] + sums[1]) + (sums[2] + sums[3]);
    if (tail + re * re + im * im < 1e-200) {  /* the squares may have underflowed */
        scale = 0x1p600, tail = 0, re *= scale, im *= scale;
        for (int i = parts; i < parts * m; i++) tail += (column[i] * scale) * (column[i] * scale);
    }
    tau[0] = tau[parts - 1] = 0;
    if (tail == 0 && im == 0) return;
    double beta = -copysign(sqrt(tail + re * re + im * im), re), inverse = 1 / beta;
    tau[parts - 1] = (REAL)(-im * inverse);
    tau[0] = (REAL)((beta - re) * inverse);
    double size = 1 / ((re - beta) * (re - beta) + im * im), p = (re - beta) * size, q = -im * size;
    for (int i = parts; i < parts * m; i += parts) {
        double x = column[i] * scale, y = parts == 2 ? column[i + 1] * scale : 0;
        column[i] = (REAL)(x * p - y * q);
        if (parts == 2) column[i + 1] = (REAL)(x * q + y * p);
    }
    column[parts - 1] = 0;
    column[0] = (REAL)(scale == 1 ? beta : beta / scale);
}

INLINE void NAME(qr)(const int parts, int m, int n, REAL *a, REAL *taus, REAL *rows, int basis) {
    const int width = (n + LANES - 1) / LANES * LANES, step = parts * width;
    memset(rows, 0, (size_t)m * step * sizeof(REAL));
    for (int j = 0; j < n && !basis; j++)
        for (int i = 0; i < m; i++)
            for (int z = 0; z < parts; z++) rows[i * step + z * width + j] = a[(j * m + i) * parts + z];
    for (int done = 0; done < n; done++) {
        const int j = basis ? n - 1 - done : done;
        REAL *column = a + j * m * parts, *v = column + j * parts, kept;
        if (basis)
            rows[j * step + j] = 1;
        else {
            for (int i = 0; i < m; i++)
                for (int z = 0; z < parts; z++) column[i * parts + z] = rows[i * step + z * width + j];
            if (j >= m) continue;
            NAME(reflector)(parts, m - j, v, taus + j * parts);
        }
        const REAL tau[2] = {taus[j * parts], (basis ? 1 : -1) * (parts - 1) * taus[j * parts + parts - 1]};
        kept = v[0], v[0] = 1;
        NAME(reflect)(parts, m - j, v, tau, rows + j * step, basis ? j : j + 1, width);
        v[0] = kept;
    }
    for (int j = 0; j < n && basis; j++)
        for (int i = 0; i < m; i++)
            for (int z = 0; z < parts; z++) a[(j * m + i) * parts + z] = rows[i * step + z * width + j];
}

/* LAPACK's geqrf, or with `basis` its orgqr. `rows` has room for m rows of n + 16 numbers. */
TARGET static void NAME(small_qr)(int parts, int m, int n, REAL *a, REAL *taus, REAL *rows, int basis) {
    if (parts == 1)
        NAME(qr)(1, m, n, a, taus, rows, basis);
    else
        NAME(qr)(2, m, n, a, taus, rows, basis);
}

#undef LANES
#undef WIDE
