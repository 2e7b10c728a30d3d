// The kernels of jaxsrf/_base/core/small.py.

#pragma once

#include "call.h"

namespace jaxsrf {

template <class T>
void small_product(Call& call) {
  const auto A = call.input<T>(), B = call.input<T>();
  const auto AB = call.output<T>();
  call.for_each_problem(A.size(0) * A.size(1) * B.size(1), [&](Index i) {
    (View<T>{A[i], A.size(0), A.size(1), A.size(1), 1} * B.matrix(i)).write(AB[i]);
  });
}

template <class T>
void sum_rows(Call& call) {
  const auto A = call.input<T>();
  const auto sums = call.output<T>();
  const Index rows = A.size(0), columns = A.size(1);
  call.for_each_problem(rows * columns, [&](Index i) {
    const T* from = A[i];
    T* to = sums[i];
    for (Index j = 0; j < columns; j += kLanes<T>) {
      Vector<T> sum{};
      for (Index k = 0; k < rows; ++k) sum += load(from + k * columns + j, columns - j);
      store(sum, to + j, columns - j);
    }
  });
}

template <class T>
void rank_one_steps(Call& call) {
  const auto left = call.input<T>(), right = call.input<T>();
  const auto offsets = call.input<T>(), rows = call.input<T>();
  const auto stepped = call.output<T>();
  const Index steps = left.size(0), m = left.size(1);
  const Index problems = call.problems();
  const Index threads = call.threads_for(8 * problems * steps * m * rows.size(0));
  call.share(ceil_div(problems, kLanes<T>), threads, [&](Index group, Index end) {
    std::vector<Vector<T>> lefts, rights, offset, all;
    for (; group < end; ++group) {
      const Index first = group * kLanes<T>, lanes = std::min(kLanes<T>, problems - first);
      left.read_lanes(first, lanes, lefts);
      right.read_lanes(first, lanes, rights);
      offsets.read_lanes(first, lanes, offset);
      rows.read_lanes(first, lanes, all);
      for (Index row = 0; row < rows.size(0); ++row) {
        Vector<T>* x = &all[row * m];
        for (Index j = 0; j < steps; ++j) {
          const Vector<T> along = inner(&rights[j * m], x, m) + offset[j];
          for (Index i = 0; i < m; ++i) x[i] += along * lefts[j * m + i];
        }
      }
      stepped.write_lanes(first, lanes, all);
    }
  });
}

}  // namespace jaxsrf
