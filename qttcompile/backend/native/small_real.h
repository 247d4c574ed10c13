/* The kernels of small.h for one precision. With `parts` 2, numbers are pairs (real, imaginary). */

#define VECTOR(name, bytes) \
    typedef REAL NAME(name) __attribute__((vector_size(bytes), aligned(sizeof(REAL)), may_alias))
VECTOR(wide, 32);
VECTOR(half, 16);
VECTOR(pair, 2 * sizeof(REAL));
VECTOR(lone, sizeof(REAL));
#define WIDE NAME(wide)
#define LANES ((int)(32 / sizeof(REAL)))

/* `rows` rows of c, `count` vectors wide, held in registers over the whole sum. */
#define TILE(type) \
    INLINE void NAME(tile_##type)(const int parts, const int rows, const int count, int k, \
            const REAL *a, size_t down, size_t across, REAL sign, const REAL *b, size_t ldb, \
            int add, REAL *c, size_t ldc) { \
        const int lanes = sizeof(NAME(type)) / sizeof(REAL); \
        NAME(type) sums[4][2][2] = {{{{0}}}}; \
        for (int p = 0; p < k; p++, a += across, b += ldb) \
            for (int i = 0; i < rows; i++) \
                for (int z = 0; z < parts; z++) \
                    for (int j = 0; j < count; j++) \
                        sums[i][j][z] += a[i * down + z] * ((const NAME(type) *)b)[j]; \
        for (int i = 0; i < rows; i++) \
            for (int j = 0; j < count; j++) { \
                NAME(type) total = sums[i][j][0], turned = total, signs = total; \
                NAME(type) *target = (NAME(type) *)(c + i * ldc) + j; \
                if (parts == 2 && lanes > 1) { \
                    for (int q = 0; q < lanes; q++) { \
                        turned[q] = sums[i][j][1][(q ^ 1) % lanes]; \
                        signs[q] = q & 1 ? sign : -sign; \
                    } \
                    total += turned * signs; \
                } \
                if (add) total += *target; \
                *target = total; \
            } \
    }
TILE(wide)
TILE(half)
TILE(pair)
TILE(lone)

#define STRIP(type, count) \
    for (int step = count * sizeof(NAME(type)) / sizeof(REAL); j + step <= n; j += step) \
        NAME(tile_##type)(parts, rows, count, k, a, down, across, sign, b + j, ldb, add, c + j, ldc)

INLINE void NAME(strip)(const int parts, const int rows, int n, int k, const REAL *a, size_t down,
        size_t across, REAL sign, const REAL *b, size_t ldb, int add, REAL *c, size_t ldc) {
    int j = 0;
    STRIP(wide, 2);
    STRIP(wide, 1);
    STRIP(half, 1);
    if (LANES > 4) STRIP(pair, 1);
    if (parts == 1) STRIP(lone, 1);
}

#define STRIPS(parts, rows) \
    for (; i + rows <= m; i += rows) \
        NAME(strip)(parts, rows, n, k, a + i * down, down, across, sign, b, ldb, add, c + i * ldc, ldc)

/* c (m, n) becomes a @ b, or has it added. Steps count real numbers; `sign` -1 conjugates a. */
TARGET static void NAME(small_gemm)(int parts, int m, int n, int k, const REAL *a, size_t down,
        size_t across, REAL sign, const REAL *b, size_t ldb, int add, REAL *c, size_t ldc) {
    int i = 0;
    n *= parts;
    if (parts == 1) {
        STRIPS(1, 4);
        STRIPS(1, 2);
        STRIPS(1, 1);
    } else {
        STRIPS(2, 2);
        STRIPS(2, 1);
    }
}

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
    for (int i = parts; i < parts * m; i++) tail += (double)column[i] * column[i];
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

/* LAPACK's geqrf, or with `basis` its orgqr. `rows` has room for m rows of n + 8 numbers. */
TARGET static void NAME(small_qr)(int parts, int m, int n, REAL *a, REAL *taus, REAL *rows, int basis) {
    if (parts == 1)
        NAME(qr)(1, m, n, a, taus, rows, basis);
    else
        NAME(qr)(2, m, n, a, taus, rows, basis);
}

#undef STRIPS
#undef STRIP
#undef TILE
#undef LANES
#undef WIDE
#undef VECTOR
