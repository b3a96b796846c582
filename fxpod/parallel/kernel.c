/* Sparse sweeps and vector updates on WIDTH interleaved vectors, stored as [row][WIDTH].
   A matrix entry is read once for all of them, and the compiler vectorises the loops over k. */

#include <stdint.h>

#define LANES for (int k = 0; k < WIDTH; k++)

/* y_i = scale_i (b_i + sum of values_e x_columns_e, for first_i <= e < last_i), row after row.
   If y is x, this is a sweep of Gauss-Seidel or a triangular solve. scale and b may be null. */
#define SWEEP(name, real, input)                                                                 \
    void name(int64_t rows, int64_t backward, const int64_t *first, const int64_t *last,         \
              const int32_t *columns, const real *values, const real *scale, const real *b,      \
              const input *x, real *y) {                                                         \
        for (int64_t count = 0; count < rows; count++) {                                         \
            int64_t i = backward ? rows - 1 - count : count;                                     \
            real sum[WIDTH] = {0}, factor = scale ? scale[i] : 1;                                \
            if (b)                                                                               \
                LANES sum[k] = b[i * WIDTH + k];                                                 \
            for (int64_t e = first[i]; e < last[i]; e++) {                                       \
                const input *row = x + (int64_t)columns[e] * WIDTH;                              \
                const real value = values[e];                                                    \
                _Pragma("omp simd") LANES sum[k] += value * row[k];                              \
            }                                                                                    \
            LANES y[i * WIDTH + k] = factor * sum[k];                                            \
        }                                                                                        \
    }

SWEEP(sweep_single, float, float)
SWEEP(sweep_mixed, double, float)
SWEEP(sweep_double, double, double)

/* The steps of conjugate gradients, in the usual letters; q = A p.
   Any direction p will do if q is exact for it, so p too has single precision. */

void dot(int64_t rows, const float *p, const double *q, double *restrict sums) {
    for (int64_t i = 0; i < rows * WIDTH; i += WIDTH)
        LANES sums[k] += p[i + k] * q[i + k];
}

void advance(int64_t rows, const double *restrict alpha, const float *p, const double *q,
             double *restrict x, double *restrict r, float *restrict rounded) {
    for (int64_t i = 0; i < rows * WIDTH; i += WIDTH)
        LANES {
            x[i + k] += alpha[k] * p[i + k];
            r[i + k] -= alpha[k] * q[i + k];
            /* The offset keeps decaying tails from becoming subnormal numbers, which are slow. */
            rounded[i + k] = r[i + k] + 1e-28;
        }
}

void project(int64_t rows, const float *z, const double *r, const double *q,
             double *restrict sums) {
    for (int64_t i = 0; i < rows * WIDTH; i += WIDTH)
        LANES {
            double entry = z[i + k];
            sums[k] += entry * entry;
            sums[WIDTH + k] += entry * r[i + k];
            sums[2 * WIDTH + k] += entry * q[i + k];
        }
}

void turn(int64_t rows, const double *restrict beta, const float *z, float *restrict p) {
    for (int64_t i = 0; i < rows * WIDTH; i += WIDTH)
        LANES p[i + k] = z[i + k] + beta[k] * p[i + k];
}

/* Between a block of `count` vectors, one after another, and the interleaved layout, in which
   entry i goes to the row places_i. `places` may be null. */

void interleave(int64_t rows, int64_t count, const int32_t *places, const double *scale,
                const double *block, double *restrict x) {
    for (int64_t i = 0; i < rows; i++)
        for (int k = 0; k < count; k++)
            x[(places ? places[i] : i) * WIDTH + k] = scale[k] * block[k * rows + i];
}

void separate(int64_t rows, int64_t count, const int32_t *places, const double *scale,
              const double *x, double *restrict block) {
    for (int64_t i = 0; i < rows; i++)
        for (int k = 0; k < count; k++)
            block[k * rows + i] = scale[k] * x[(places ? places[i] : i) * WIDTH + k];
}
