/* The product of small_gemm.h with AVX-512, whose masks let one pass take a ragged last vector. */

#define LANES ((int)(64 / sizeof(REAL)))
#define ALL ((1u << LANES) - 1)

/* `rows` rows of c, `count` vectors wide, held in registers over the whole sum. */
INLINE void NAME(masked_tile)(const int parts, const int rows, const int count, unsigned mask,
        int k, const REAL *a, size_t down, size_t across, REAL sign, const REAL *b, size_t ldb,
        int add, REAL *c, size_t ldc) {
    FULL sums[8][4][2] = {{{{0}}}}, row[4], signs;
    for (int p = 0; p < k; p++, a += across, b += ldb) {
        UNROLL for (int j = 0; j < count; j++)
            row[j] = OP(maskz_loadu)(j + 1 < count ? ALL : mask, b + j * LANES);
        UNROLL for (int i = 0; i < rows; i++)
            UNROLL for (int z = 0; z < parts; z++)
                UNROLL for (int j = 0; j < count; j++) sums[i][j][z] += a[i * down + z] * row[j];
    }
    signs = OP(mask_blend)(0xAAAA & ALL, OP(set1)(-sign), OP(set1)(sign));
    UNROLL for (int i = 0; i < rows; i++)
        UNROLL for (int j = 0; j < count; j++) {
            const unsigned own = j + 1 < count ? ALL : mask;
            REAL *target = c + i * ldc + j * LANES;
            FULL total = sums[i][j][0];
            if (parts == 2) total += OP(permute)(sums[i][j][1], SWAP_PAIRS) * signs;
            if (add) total += OP(maskz_loadu)(own, target);
            OP(mask_storeu)(target, own, total);
        }
}

#define TILES(rows) \
    for (; i + (rows) <= m; i += (rows)) \
        NAME(masked_tile)(parts, rows, count, mask, k, a + i * down, down, across, sign, b, ldb, add, \
                          c + i * ldc, ldc)

INLINE void NAME(masked_panel)(const int parts, const int count, unsigned mask, int m, int k,
        const REAL *a, size_t down, size_t across, REAL sign, const REAL *b, size_t ldb, int add,
        REAL *c, size_t ldc) {
    int i = 0;
    if (count <= 2) TILES(8 / parts);  /* 16 sums, which leaves registers for the rest */
    TILES(4 / parts);
    if (parts == 1) TILES(2);
    TILES(1);
}

#define PANEL(parts, count) \
    case 4 * (parts - 1) + count: \
        NAME(masked_panel)(parts, count, mask, m, k, a, down, across, sign, b + j, ldb, add, c + j, ldc); \
        break

TARGET static void NAME(small_gemm)(int parts, int m, int n, int k, const REAL *a, size_t down,
        size_t across, REAL sign, const REAL *b, size_t ldb, int add, REAL *c, size_t ldc) {
    n *= parts;
    for (int j = 0, count; j < n; j += count * LANES) {
        const int left = (n - j + LANES - 1) / LANES;
        count = left == 5 ? 3 : left < 4 ? left : 4;  /* a panel of one vector is the slowest */
        const unsigned mask = count < left ? ALL : ALL >> (j + count * LANES - n);
        switch (4 * (parts - 1) + count) {
            PANEL(1, 1); PANEL(1, 2); PANEL(1, 3); PANEL(1, 4);
            PANEL(2, 1); PANEL(2, 2); PANEL(2, 3); PANEL(2, 4);
        }
    }
}

#undef PANEL
#undef TILES
#undef ALL
#undef LANES
