// The processor's vectors, through the extension that GCC and Clang share.

#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstring>
#include <type_traits>
#include <utility>

namespace jaxsrf {

using Index = std::ptrdiff_t;

#ifdef __AVX512F__
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

template <class T>
struct VectorOf {
  using Type [[gnu::vector_size(kVectorBytes)]] = T;
};

template <class T>
using Vector = typename VectorOf<T>::Type;

template <class T>
constexpr Index kLanes = kVectorBytes / sizeof(T);

// All bits set in the lanes where a comparison holds.
template <class T>
using Mask = decltype(Vector<T>{} < Vector<T>{});

constexpr Index ceil_div(Index count, Index size) { return (count + size - 1) / size; }

// The first `count` lanes from memory, and zeros in the rest.
template <class T>
[[gnu::always_inline]] inline Vector<T> load(const T* from, Index count = kLanes<T>,
                                             Index step = 1) {
  Vector<T> vector{};
  if (count >= kLanes<T> && step == 1) {
    std::memcpy(&vector, from, sizeof vector);
  } else {
    for (Index lane = 0; lane < kLanes<T>; ++lane)
      vector[lane] = lane < count ? from[lane * step] : 0;
  }
  return vector;
}

template <class T>
[[gnu::always_inline]] inline void store(Vector<T> vector, T* to, Index count = kLanes<T>,
                                         Index step = 1) {
  if (count >= kLanes<T> && step == 1) {
    std::memcpy(to, &vector, sizeof vector);
  } else {
    for (Index lane = 0; lane < kLanes<T>; ++lane)
      if (lane < count) to[lane * step] = vector[lane];
  }
}

template <class V>
V magnitudes(V vector) {
  return vector < 0 ? -vector : vector;
}

template <class T>
Vector<T> square_roots(Vector<T> vector) {
  for (Index lane = 0; lane < kLanes<T>; ++lane) vector[lane] = std::sqrt(vector[lane]);
  return vector;
}

// Of the lanes of a and b end to end, the even ones, or with `Odd` the odd ones.
template <int Odd, class V, std::size_t... Lane>
V every_other(V a, V b, std::index_sequence<Lane...> /*lanes*/) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (2 * Lane + Odd)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){(2 * Lane + Odd)...});
#endif
}

// Transposes a square of numbers, which has a row in each vector.
template <class T>
[[gnu::always_inline]] inline void transpose(Vector<T>* square) {
  constexpr auto lanes = std::make_index_sequence<kLanes<T>>();
#pragma GCC unroll 4
  for (Index width = 1; width < kLanes<T>; width *= 2) {
    Vector<T> dealt[kLanes<T>];
#pragma GCC unroll 8
    for (Index i = 0; i < kLanes<T> / 2; ++i) {
      dealt[i] = every_other<0>(square[2 * i], square[2 * i + 1], lanes);
      dealt[i + kLanes<T> / 2] = every_other<1>(square[2 * i], square[2 * i + 1], lanes);
    }
#pragma GCC unroll 16
    for (Index i = 0; i < kLanes<T>; ++i) square[i] = dealt[i];
  }
}

// The vector whose lane i is the sum of all lanes of vector_at(i).
template <class T, Index Count = kLanes<T>, class VectorAt>
[[gnu::always_inline]] inline Vector<T> lane_sums(VectorAt vector_at, Index first = 0) {
  if constexpr (Count == 1) {
    return vector_at(first);
  } else {
    constexpr auto lanes = std::make_index_sequence<kLanes<T>>();
    const auto a = lane_sums<T, Count / 2>(vector_at, first);
    const auto b = lane_sums<T, Count / 2>(vector_at, first + Count / 2);
    return every_other<0>(a, b, lanes) + every_other<1>(a, b, lanes);
  }
}

// Σ a[i] b[i] in each lane. Two sums hide the latency of each other's additions.
template <class V>
[[gnu::always_inline]] inline V inner(const V* a, const V* b, Index count) {
  V even{}, odd{};
  for (Index i = 0; i + 1 < count; i += 2) {
    even += a[i] * b[i];
    odd += a[i + 1] * b[i + 1];
  }
  return count % 2 ? even + a[count - 1] * b[count - 1] + odd : even + odd;
}

// The heart of every matrix product: a tile of sums that stays in the registers. It calls
// keep(i, j, Σₖ vector_at(k, i) scalar_at(k, j)) for each i < Vectors and j < Scalars.
template <int Vectors, int Scalars, class VectorAt, class ScalarAt, class Keep>
[[gnu::always_inline]] inline void tile(Index terms, VectorAt vector_at, ScalarAt scalar_at,
                                        Keep keep) {
  std::decay_t<decltype(vector_at(0, 0))> sums[Vectors][Scalars] = {};
  for (Index k = 0; k < terms; ++k) {
#pragma GCC unroll 8
    for (int j = 0; j < Scalars; ++j) {
#pragma GCC unroll 8
      for (int i = 0; i < Vectors; ++i) sums[i][j] += vector_at(k, i) * scalar_at(k, j);
    }
  }
#pragma GCC unroll 8
  for (int j = 0; j < Scalars; ++j) {
#pragma GCC unroll 8
    for (int i = 0; i < Vectors; ++i) keep(i, j, sums[i][j]);
  }
}

// Calls work(size) with min(count, Most) as a compile-time constant, such as a tile needs.
template <int Most, class Work>
[[gnu::always_inline]] inline void with_size(Index count, Work work) {
  if constexpr (Most > 1) {
    if (count < Most) return with_size<Most - 1>(count, work);
  }
  work(std::integral_constant<int, Most>());
}

}  // namespace jaxsrf
