/* The product of small.h for one precision. */

#define VECTOR(name, bytes) \
    typedef REAL NAME(name) __attribute__((vector_size(bytes), aligned(sizeof(REAL)), may_alias))
VECTOR(wide, 32);
VECTOR(half, 16);
VECTOR(pair, 2 * sizeof(REAL));
VECTOR(lone, sizeof(REAL));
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

#undef STRIPS
#undef STRIP
#undef TILE
#undef LANES
#undef VECTOR
