// One training layer: batch norm's affine map, shortcut and ReLU, then a 3x3 convolution by Winograd's F(4x4, 3x3)
// (Lavin and Gray, 2016), then pooling. Tensors are float32 and channels-last.
//
// The compiler is given the shape: SIDE of the input (a multiple of 4), its CHANNELS (of 16 for an input gradient;
// else the input is padded to that), the output channels K (of 16) and POOL. A batch is a sequence of strips, each
// four pixels high, and STRIPS of them pass through the cache together. One thread may call at a time.
#include <immintrin.h>
#include <math.h>
#include <string.h>

#ifdef __AVX512F__
#define LANES 16
#define maximum _mm512_max_ps
#else
#define LANES 8
#define maximum _mm256_max_ps
#endif

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int mask __attribute__((vector_size(4 * LANES), aligned(4)));
#define INLINE static inline __attribute__((always_inline))
#define SCRATCH static __attribute__((aligned(64)))
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") FOR(i, n)

enum { NO_POOL, STRIDE_2, MAX_POOL };
enum {
    C = (CHANNELS + 15) / 16 * 16,
    CV = C / LANES, KV = K / LANES,  // channels, in vectors
    LINE = 16 / LANES,               // vectors in a cache line
    ACROSS = SIDE / 4,       // tiles in a strip, and strips in an image
    TILE = POOL ? 2 : 4,     // side of a tile's output
    IN_LINE = SIDE * CV, OUT_LINE = ACROSS * TILE * KV,
    IN_STRIP = 4 * IN_LINE, OUT_STRIP = TILE * OUT_LINE,
    // Spare rows take the last block of a product. An odd number of cache lines spreads the planes over the cache.
    ROWS = STRIPS * ACROSS + 3,
    V_PLANE = (ROWS * C / 16 | 1) * LINE, M_PLANE = (ROWS * K / 16 | 1) * LINE,
};

// Tiles before and after the weights: for each of their 36 points, a plane of tiles x channels.
SCRATCH vec V[36 * V_PLANE + 4 * CV], M[36 * M_PLANE + 4 * KV];
// The weights at these points (C x K, or K x C going backward), and their gradient.
SCRATCH vec U[36][C * KV + LINE], U_grad[36][C * KV + LINE];

// The one-dimensional transforms of the weights, the input and the output, and the transpose of each.
INLINE void spread_taps(const vec *g, int from, vec *u, int to) {
    vec a = (g[0] + g[2 * from]) * (-1.f / 6), b = g[from] * (1.f / 6);
    vec c = g[0] * (1.f / 24) + g[2 * from] * (1.f / 6);
    u[0] = g[0] / 4, u[5 * to] = g[2 * from];
    u[to] = a - b, u[2 * to] = a + b, u[3 * to] = c + b / 2, u[4 * to] = c - b / 2;
}

INLINE void gather_taps(const vec *u, int from, vec *g, int to) {
    vec a = u[from] + u[2 * from], b = u[from] - u[2 * from], c = u[3 * from] + u[4 * from];
    g[0] = u[0] / 4 + (c / 4 - a) * (1.f / 6), g[to] = ((u[3 * from] - u[4 * from]) / 2 - b) * (1.f / 6);
    g[2 * to] = (c - a) * (1.f / 6) + u[5 * from];
}

INLINE void spread_input(const vec *d, int from, vec *t, int to) {
    vec d1 = d[from], d2 = d[2 * from], d3 = d[3 * from], d4 = d[4 * from];
    vec a = d4 - 4 * d2, b = d3 - 4 * d1, c = d4 - d2, e = d3 - d1;
    t[0] = 4 * d[0] + (a - d2), t[5 * to] = d[5 * from] - 4 * e - d3;
    t[to] = a + b, t[2 * to] = a - b, t[3 * to] = c + 2 * e, t[4 * to] = c - 2 * e;
}

INLINE void gather_output(const vec *m, int from, vec *y, int to) {
    vec a = m[from] + m[2 * from], b = m[from] - m[2 * from];
    vec c = m[3 * from] + m[4 * from], e = m[3 * from] - m[4 * from];
    y[0] = m[0] + a + c, y[to] = b + 2 * e, y[2 * to] = a + 4 * c, y[3 * to] = b + 8 * e + m[5 * from];
}

INLINE void spread_output(const vec *y, int from, vec *m, int to) {
    vec y0 = y[0], y1 = y[from], y2 = y[2 * from], y3 = y[3 * from];
    vec a = y0 + y2, b = y1 + y3, c = y0 + 4 * y2, e = y1 + 4 * y3;
    m[0] = y0, m[to] = a + b, m[2 * to] = a - b, m[3 * to] = c + 2 * e, m[4 * to] = c - 2 * e, m[5 * to] = y3;
}

INLINE void gather_input(const vec *t, int from, vec *d, int to) {
    vec t0 = t[0], t5 = t[5 * from], a = t[from] + t[2 * from], b = t[from] - t[2 * from];
    vec c = t[3 * from] + t[4 * from], e = t[3 * from] - t[4 * from];
    d[0] = 4 * t0, d[to] = 4 * (t5 - b) - 2 * e, d[2 * to] = -5 * t0 - (4 * a + c);
    d[3 * to] = b + 2 * e - 5 * t5, d[4 * to] = t0 + a + c, d[5 * to] = t5;
}

// What the next strips need is fetched from memory while the current ones are multiplied.
static struct { const char *next, *end; } streams[6];
static int stream_count;

static void expect(const vec *tensor, long start, int size) {
    if (!tensor) return;
    streams[stream_count].next = (const char *)(tensor + start);
    streams[stream_count++].end = (const char *)(tensor + start + STRIPS * size);
}

INLINE void fetch(int lines) {
    if (!stream_count) return;
    const char *next = streams[stream_count - 1].next;
    UNROLLED(i, lines) __builtin_prefetch(next + 64 * i, 0, 2);
    if ((streams[stream_count - 1].next = next + 64 * lines) >= streams[stream_count - 1].end) stream_count--;
}

INLINE void multiply_rows(int rows, int depth, int width, const float *a, int a_row, int a_step, const vec *b,
                          int b_row, vec *out, int out_row, int add) {
    const int span = LANES == 8 ? 2 : width % 4 == 0 ? 4 : width % 2 == 0 ? 2 : 1;
    _Pragma("GCC unroll 1") for (int j = 0; j < width; j += span) {
        vec sum[12][4];
        fetch(LANES == 8 ? 8 : 24);
        UNROLLED(r, rows) UNROLLED(s, span) sum[r][s] = add ? out[r * out_row + j + s] : (vec){0};
        _Pragma("GCC unroll 4") FOR(k, depth) UNROLLED(r, rows) UNROLLED(s, span)
            sum[r][s] += a[r * a_row + k * a_step] * b[k * b_row + j + s];
        UNROLLED(r, rows) UNROLLED(s, span) out[r * out_row + j + s] = sum[r][s];
    }
}

// out (rows x width) = or += a (rows x depth) b (depth x width), in blocks that fill the registers.
INLINE void multiply(int rows, int depth, int width, const float *a, int a_row, int a_step, const vec *b, int b_row,
                     vec *out, int out_row, int add) {
    if (LANES == 16 && width % 4) {
        for (; rows == 12 || rows >= 20; rows -= 12, a += 12 * a_row, out += 12 * out_row)
            multiply_rows(12, depth, width, a, a_row, a_step, b, b_row, out, out_row, add);
        for (; rows >= 8; rows -= 8, a += 8 * a_row, out += 8 * out_row)
            multiply_rows(8, depth, width, a, a_row, a_step, b, b_row, out, out_row, add);
    }
    for (; rows > 8 || rows == 6; rows -= 6, a += 6 * a_row, out += 6 * out_row)
        multiply_rows(6, depth, width, a, a_row, a_step, b, b_row, out, out_row, add);
    for (; rows > 0; rows -= 4, a += 4 * a_row, out += 4 * out_row)
        multiply_rows(4, depth, width, a, a_row, a_step, b, b_row, out, out_row, add);
}

INLINE vec where(mask keep, vec x) { return (vec)(keep & (mask)x); }

INLINE void add_lanes(double *sums, const vec *parts, int count) {
    FOR(c, count) FOR(i, LANES) sums[LANES * c + i] += parts[c][i];
}

// The layer's input: relu(affine[0] * x + affine[1] + shortcut), or x itself if there is no affine map.
INLINE vec input_at(long at, int c, const vec *x, const vec *affine, const vec *shortcut, vec *activation) {
    if (!affine) return x[at];
    vec value = x[at] * affine[c] + affine[CV + c];
    value = maximum((vec){0}, shortcut ? value + shortcut[at] : value);  // this order keeps NaN
    if (activation) activation[at] = value;
    return value;
}

// Fill a strip's part of V. Tiles overlap by two pixels, which the strip above has carried over.
INLINE void load_tiles(long strip, vec *tiles, const vec *x, const vec *affine, const vec *shortcut,
                       vec *activation) {
    SCRATCH vec half[6][IN_LINE + 2 * CV], carry[2][IN_LINE];  // half keeps a border of zeros
    int top = strip % ACROSS == 0, bottom = strip % ACROSS == ACROSS - 1;
    FOR(c, CV) for (int z = c; z < IN_LINE; z += CV) {
#define INPUT(y) input_at(strip * IN_STRIP + y * IN_LINE + z, c, x, affine, shortcut, activation)
        vec d[6] = {top ? (vec){0} : carry[0][z], top ? INPUT(0) : carry[1][z], INPUT(1), INPUT(2), INPUT(3),
                    bottom ? (vec){0} : INPUT(4)};
        carry[0][z] = d[4], carry[1][z] = d[5];
        spread_input(d, 1, &half[0][CV + z], IN_LINE + 2 * CV);
    }
    FOR(tile, ACROSS) FOR(i, 6) FOR(c, CV)
        spread_input(&half[i][4 * tile * CV + c], CV, tiles + 6 * i * V_PLANE + tile * CV + c, V_PLANE);
}

static void store_output(long strip, vec *tiles, vec *out, mask *winner, vec *sums) {
    FOR(tile, ACROSS) FOR(k, KV) {
        vec half[4][6], full[4], lower[4], sum = {0}, squares = {0};
        long corner = strip * OUT_STRIP + tile * TILE * KV + k;
        UNROLLED(j, 6) gather_output(tiles + j * M_PLANE + tile * KV + k, 6 * M_PLANE, &half[0][j], 6);
        UNROLLED(y, TILE) {
            gather_output(half[POOL ? 2 * y : y], 1, full, 1);
            if (POOL == MAX_POOL) gather_output(half[2 * y + 1], 1, lower, 1);
            UNROLLED(z, TILE) {
                vec value = full[POOL ? 2 * z : z];
                if (POOL == MAX_POOL) {
                    mask best = {0};
                    UNROLLED(i, 4) {
                        vec other = (i / 2 ? lower : full)[2 * z + i % 2];
                        mask wins = other > value;
                        value = maximum(other, value), best = (wins & i) | (~wins & best);
                    }
                    winner[corner + y * OUT_LINE + z * KV] = best;
                }
                out[corner + y * OUT_LINE + z * KV] = value, sum += value, squares += value * value;
            }
        }
        sums[k] += sum, sums[KV + k] += squares;
    }
}

// Fill a strip's part of M from the convolution's output gradient, which is mix[0] * grad + mix[1] * out + mix[2].
static void load_gradient(long strip, vec *tiles, const vec *grad, const vec *out, const mask *winner,
                          const vec *mix) {
    FOR(tile, ACROSS) FOR(k, KV) {
        vec line[4], half[4][6];
        long corner = strip * OUT_STRIP + tile * TILE * KV + k;
        UNROLLED(y, 4) {
            UNROLLED(z, 4) {
                long at = corner + y * TILE / 4 * OUT_LINE + z * TILE / 4 * KV;
                int place = y % 2 * 2 + z % 2;
                vec value = mix[k] * grad[at] + (mix[KV + k] * out[at] + mix[2 * KV + k]);
                line[z] = POOL == MAX_POOL ? where(winner[at] == place, value) : POOL && place ? (vec){0} : value;
            }
            spread_output(line, 1, half[y], 1);
        }
        UNROLLED(j, 6) spread_output(&half[0][j], 6, tiles + j * M_PLANE + tile * KV + k, 6 * M_PLANE);
    }
}

// The transpose of load_tiles. A strip's last line is complete only with the strip below.
INLINE void store_gradient(long strip, vec *tiles, const vec *x, const vec *affine, const vec *activation,
                           const vec *shortcut_grad, vec *x_grad, vec *sums) {
    SCRATCH vec half[6][IN_LINE + 2 * CV], carry[2][IN_LINE];
    int top = strip % ACROSS == 0, bottom = strip % ACROSS == ACROSS - 1;
    FOR(i, 6) FOR(c, CV) {
        vec line[6], left[2] = {0};
        FOR(tile, ACROSS) {
            gather_input(tiles + 6 * i * V_PLANE + tile * CV + c, V_PLANE, line, 1);
            UNROLLED(j, 2) line[j] += left[j], left[j] = line[4 + j];
            UNROLLED(j, 4) half[i][(4 * tile + j) * CV + c] = line[j];
        }
        half[i][IN_LINE + c] = left[0];
    }
    FOR(c, CV) {
        vec line[6], sum = {0}, products = {0};
        for (int z = c; z < IN_LINE; z += CV) {
            gather_input(&half[0][CV + z], IN_LINE + 2 * CV, line, 1);
            if (!top) line[0] += carry[0][z], line[1] += carry[1][z];
            carry[0][z] = line[4], carry[1][z] = line[5];
            UNROLLED(i, 5) {
                if ((i == 0 && top) || (i == 4 && !bottom)) continue;
                long at = strip * IN_STRIP + (i - 1) * IN_LINE + z;
                vec before = x[at], value = shortcut_grad ? line[i] + shortcut_grad[at] : line[i];
                value = where((activation ? activation[at] : before * affine[c] + affine[CV + c]) > 0, value);
                x_grad[at] = value, sum += value, products += value * before;
            }
        }
        sums[c] += sum, sums[CV + c] += products;
    }
}

// Fill U from taps (K, CHANNELS, 3, 3).
INLINE void load_weights(const float *taps, int transposed) {
    int width = transposed ? CV : KV;
    FOR(row, transposed ? K : CHANNELS) FOR(j, width) {
        vec g[9], half[3][6];
        FOR(i, LANES) FOR(t, 9)
            g[t][i] = taps[9 * (transposed ? row * CHANNELS + LANES * j + i : (LANES * j + i) * CHANNELS + row) + t];
        FOR(y, 3) spread_taps(g + 3 * y, 1, half[y], 1);
        FOR(z, 6) spread_taps(&half[0][z], 6, &U[z][row * width + j], 6 * (C * KV + LINE));
    }
}

static void store_weights_gradient(float *taps_grad) {
    FOR(c, CHANNELS) FOR(k, KV) {
        vec g[9], half[3][6];
        FOR(z, 6) gather_taps(&U_grad[z][c * KV + k], 6 * (C * KV + LINE), &half[0][z], 6);
        FOR(y, 3) gather_taps(half[y], 1, g + 3 * y, 1);
        FOR(i, LANES) FOR(t, 9) taps_grad[9 * ((LANES * k + i) * CHANNELS + c) + t] = g[t][i];
    }
}

// What the output's batch norm works out. Its first two members are the next layer's affine map.
typedef struct { float scale[K], shift[K], mean[K], inverse_std[K]; } Norm;

// With stride 2, the outputs that are kept do not depend on a tile's last row and column.
INLINE int needed(int plane) { return POOL != STRIDE_2 || (plane / 6 < 5 && plane % 6 < 5); }

// Writes out and norm, and activation and winner if they are given. Updates the running statistics.
void forward(int batch, const vec *x, const vec *affine, const vec *shortcut, const float *taps, vec *activation,
             vec *out, mask *winner, Norm *norm, const float *gain, const float *bias, float *running_mean,
             float *running_var, double momentum, double eps) {
    double sums[2 * K] = {0}, pixels = (double)batch * ACROSS * OUT_STRIP / KV;
    load_weights(taps, 0);
    for (long first = 0, next = STRIPS; first < batch * ACROSS; first = next, next += STRIPS) {
        int count = next < batch * ACROSS ? STRIPS : batch * ACROSS - first;
        long ahead = next * IN_STRIP + (ACROSS > 1) * IN_LINE;
        vec parts[2 * KV] = {0};
        FOR(i, count) load_tiles(first + i, V + i * ACROSS * CV, x, affine, shortcut, activation);
        stream_count = 0;
        expect(activation, ahead, IN_STRIP), expect(shortcut, ahead, IN_STRIP), expect(x, ahead, IN_STRIP);
        expect(out, first * OUT_STRIP, OUT_STRIP);
        FOR(p, 36) if (needed(p))
            multiply(count * ACROSS, CHANNELS, KV, (float *)&V[p * V_PLANE], C, 1, U[p], KV,
                     &M[p * M_PLANE], KV, 0);
        FOR(i, count) store_output(first + i, M + i * ACROSS * KV, out, winner, parts);
        add_lanes(sums, parts, 2 * KV);
    }
    FOR(k, K) {
        double mean = sums[k] / pixels, variance = fabs(sums[K + k] / pixels - mean * mean);
        norm->mean[k] = mean, norm->inverse_std[k] = 1 / sqrt(variance + eps);
        norm->scale[k] = gain[k] * norm->inverse_std[k], norm->shift[k] = bias[k] - mean * norm->scale[k];
        running_mean[k] += momentum * (mean - running_mean[k]);
        running_var[k] += momentum * (variance * pixels / (pixels - 1) - running_var[k]);
    }
}

// grad is the gradient after the batch norm, and grad_sums has the sums of grad and grad * out. Writes the parameters'
// gradients. If x_grad is given, writes it and adds to x_sums, which are grad and grad_sums for the previous layer.
void backward(int batch, const vec *x, const vec *affine, const vec *activation, const float *taps, const vec *out,
              const mask *winner, const Norm *norm, const vec *grad, const double *grad_sums, const vec *shortcut_grad,
              vec *x_grad, double *x_sums, float *taps_grad, float *gain_grad, float *bias_grad) {
    double pixels = (double)batch * ACROSS * OUT_STRIP / KV;
    SCRATCH float mix[3 * K];
    FOR(k, K) {
        bias_grad[k] = grad_sums[k];
        gain_grad[k] = (grad_sums[K + k] - norm->mean[k] * grad_sums[k]) * norm->inverse_std[k];
        mix[k] = norm->scale[k], mix[K + k] = mix[k] * norm->inverse_std[k] * gain_grad[k] / -pixels;
        mix[2 * K + k] = mix[k] * bias_grad[k] / -pixels - mix[K + k] * norm->mean[k];
    }
    if (x_grad) load_weights(taps, 1);
    memset(U_grad, 0, sizeof U_grad);
    for (long first = 0, next = STRIPS; first < batch * ACROSS; first = next, next += STRIPS) {
        int count = next < batch * ACROSS ? STRIPS : batch * ACROSS - first;
        long here = first * IN_STRIP;
        vec parts[2 * CV] = {0};
        FOR(i, count) {
            if (activation) load_tiles(first + i, V + i * ACROSS * CV, activation, NULL, NULL, NULL);
            else load_tiles(first + i, V + i * ACROSS * CV, x, affine, NULL, NULL);
            load_gradient(first + i, M + i * ACROSS * KV, grad, out, winner, (vec *)mix);
        }
        stream_count = 0;
        expect(out, next * OUT_STRIP, OUT_STRIP), expect(grad, next * OUT_STRIP, OUT_STRIP);
        expect(activation ? activation : x, next * IN_STRIP + (ACROSS > 1) * IN_LINE, IN_STRIP);
        expect(x_grad, here, IN_STRIP), expect(shortcut_grad, here, IN_STRIP);
        expect(activation ? x : NULL, here, IN_STRIP);
        FOR(p, 36) {
            if (!needed(p)) {
                memset(&V[p * V_PLANE], 0, sizeof(vec) * V_PLANE);
                continue;
            }
            multiply(CHANNELS, count * ACROSS, KV, (float *)&V[p * V_PLANE], 1, C, &M[p * M_PLANE], KV,
                     U_grad[p], KV, 1);
            if (x_grad)
                multiply(count * ACROSS, K, CV, (float *)&M[p * M_PLANE], K, 1, U[p], CV,
                         &V[p * V_PLANE], CV, 0);
        }
        if (!x_grad) continue;
        FOR(i, count)
            store_gradient(first + i, V + i * ACROSS * CV, x, affine, activation, shortcut_grad, x_grad, parts);
        add_lanes(x_sums, parts, 2 * CV);
    }
    store_weights_gradient(taps_grad);
}
