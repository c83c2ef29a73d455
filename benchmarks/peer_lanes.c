/* Classical Runge-Kutta steps along the ABC flow, in single precision, for a compiler to vectorise. */
enum { BATCH = 64 };

static inline float sine_of_turns(float x) { /* A least-squares fit, good to 1e-6. */
  x -= __builtin_rintf(x);
  float s = x * x;
  return x * (0.25f - s) * (25.13273f + s * (-64.834686f + s * (67.044012f + s * (-38.12418f + s * 12.23593f))));
}

/* The velocity at y + h k, and its divergence. */
static inline void slope(float out[4][BATCH], float y[4][BATCH], float h, float k[4][BATCH]) {
#pragma omp simd
  for (int i = 0; i < BATCH; i++) {
    float s[3], c[3];
#pragma GCC unroll 3
    for (int j = 0; j < 3; j++) {
      float place = y[j][i] + h * k[j][i];
      s[j] = sine_of_turns(place), c[j] = sine_of_turns(place + 0.25f);
    }
    out[0][i] = s[2] + 0.2f * c[1] + 0.5f * c[0];
    out[1][i] = 0.5f * (s[0] + c[1]) + c[2];
    out[2][i] = 0.2f * s[1] + 0.5f * (c[0] + c[2]);
    out[3][i] = -3.14159265f * (s[0] + s[1] + s[2]);
  }
}

/* `state` has four rows of `count`, a multiple of BATCH: the place, and the volume's logarithm. */
void carry(float *state, long count, int steps, float h) {
  for (long first = 0; first < count; first += BATCH) {
    float y[4][BATCH], k[4][4][BATCH];
    for (int j = 0; j < 4; j++)
      for (int i = 0; i < BATCH; i++) y[j][i] = state[j * count + first + i];
    for (int step = 0; step < steps; step++) {
      slope(k[0], y, 0, y);
      slope(k[1], y, h / 2, k[0]);
      slope(k[2], y, h / 2, k[1]);
      slope(k[3], y, h, k[2]);
      for (int j = 0; j < 4; j++)
        for (int i = 0; i < BATCH; i++)
          y[j][i] += h / 6 * (k[0][j][i] + 2 * (k[1][j][i] + k[2][j][i]) + k[3][j][i]);
    }
    for (int j = 0; j < 4; j++)
      for (int i = 0; i < BATCH; i++) state[j * count + first + i] = y[j][i];
  }
}
