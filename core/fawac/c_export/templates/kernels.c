/* The graph's arithmetic. With gcc or clang it uses the widest vectors that the build allows. */

#if defined(__GNUC__) && defined(__AVX__)
#define LANES 8
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__ARM_NEON))
#define LANES 4
#else
#define LANES 1
#endif

#if LANES > 1
typedef float vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#else
typedef float vector;
#endif

#if defined(__GNUC__)
#define ALIGNED __attribute__((aligned(64)))
#define MAYBE_UNUSED __attribute__((unused))
#else
#define ALIGNED
#define MAYBE_UNUSED
#endif

#if LANES > 1 && (defined(__clang__) || __GNUC__ >= 8)
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define UNROLLED
#endif

enum { BLOCK = 32, WIDEST_INPUT = {{ graph.widest_input }} };

/* In these two, a NaN in x comes through. */
MAYBE_UNUSED static inline float at_least(float x, float bound) { return x < bound ? bound : x; }
MAYBE_UNUSED static inline float at_most(float x, float bound) { return x > bound ? bound : x; }

static inline void copy(float *restrict to, const float *restrict from, int count) {
    for (int i = 0; i < count; i++) to[i] = from[i];
}

MAYBE_UNUSED static inline float largest(const float *x, int count) {
    float found = x[0];
    for (int i = 1; i < count; i++) found = x[i] > found || isnan(x[i]) ? x[i] : found;
    return found;
}

MAYBE_UNUSED static inline float smallest(const float *x, int count) {
    float found = x[0];
    for (int i = 1; i < count; i++) found = x[i] < found || isnan(x[i]) ? x[i] : found;
    return found;
}

/* Writes 1 at the first of the largest values, and 0 elsewhere. */
MAYBE_UNUSED static inline void mark_largest(float *marks, const float *x, int count) {
    int first = 0;
    for (int i = 1; i < count; i++) first = x[i] > x[first] ? i : first;
    for (int i = 0; i < count; i++) marks[i] = i == first ? 1.0f : 0.0f;
}

MAYBE_UNUSED static inline float dot(const float *a, const float *b, int count) {
    /* Two sums, so that each addition need not wait for the one before. */
    vector sums[2] = {0};
    const int whole = count - count % (2 * LANES);
    for (int i = 0; i < whole; i += 2 * LANES) {
        sums[0] += *(const vector *)(a + i) * *(const vector *)(b + i);
        sums[1] += *(const vector *)(a + i + LANES) * *(const vector *)(b + i + LANES);
    }
    float lanes[LANES];
    *(vector *)lanes = sums[0] + sums[1];

    float total = 0.0f;
    for (int i = 0; i < LANES; i++) total += lanes[i];
    for (int i = whole; i < count; i++) total += a[i] * b[i];
    return total;
}

/* Multiplies a row by a matrix that is stored in blocks of columns, whose sums stay in registers.
   After a ReLU, half or more of the row is 0, and the weights for those are never read. */
MAYBE_UNUSED static void multiply(float *restrict out, const float *restrict x, int count,
                                  const float *restrict matrix, int blocks) {
    int used[WIDEST_INPUT];
    int used_count = 0;
    for (int i = 0; i < count; i++) {
        used[used_count] = i;
        used_count += x[i] != 0.0f;
    }

    for (int block = 0; block < blocks; block++) {
        vector sums[BLOCK / LANES] = {0};
        for (int k = 0; k < used_count; k++) {
            const vector *row = (const vector *)(matrix + (block * count + used[k]) * BLOCK);
            const float factor = x[used[k]];
            UNROLLED
            for (int j = 0; j < BLOCK / LANES; j++) sums[j] += row[j] * factor;
        }
        UNROLLED
        for (int j = 0; j < BLOCK / LANES; j++) ((vector *)(out + block * BLOCK))[j] = sums[j];
    }
}
