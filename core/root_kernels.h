// The kernels of jaxsrf/_base/linalg/inverse_root.py.

#pragma once

#include "call.h"
#include "root_derivative.h"

namespace jaxsrf {

template <class T>
Limits<T> take_limits(Call& call) {
  const T* given = call.input<T>()[0];
  return {given[0], given[1], given[2], given[3], given[4]};
}

// The multiplications in so many products of B's shape, and so many square ones.
template <class T>
Index cost_of(const Batched<T>& B, Index wide, Index square) {
  return B.size(0) * B.size(0) * (wide * B.size(1) + square * B.size(0));
}

template <class T>
void root(Call& call) {
  const Limits<T> limits = take_limits<T>(call);
  const Polynomials<T> polynomials{call.approximations<T>()};
  const auto B = call.input<T>(), f = call.input<T>(), g = call.input<T>();
  const auto Z = call.output<T>(), ZB = call.output<T>();
  const auto x = call.output<T>(), y = call.output<T>(), bound = call.output<T>();
  call.for_each_problem(cost_of(B, 1, 4), [&](Index i) {
    Root<T> found = inverse_root(B.matrix(i), limits, polynomials);
    const Pair<T> solution = found.solve({f.matrix(i), g.matrix(i)}, limits);
    found.Z.write(Z[i]);
    if (ZB.size(1) > 0) {
      if (found.ZB.empty()) found.ZB = found.Z * found.B;
      found.ZB.write(ZB[i]);
    }
    solution.x.write(x[i]);
    solution.y.write(y[i]);
    *bound[i] = found.bound;
  });
}

// What both derivatives of `root` start from: its matrix and its results.
template <class T>
struct Solved {
  explicit Solved(Call& call)
      : limits(take_limits<T>(call)),
        B(call.input<T>()),
        Z(call.input<T>()),
        ZB(call.input<T>()),
        x(call.input<T>()),
        y(call.input<T>()),
        bound(call.input<T>()) {}

  Root<T> root(Index i) const {
    return {B.matrix(i), Z.matrix(i), ZB.matrix(i), *bound[i]};
  }
  Pair<T> solution(Index i) const { return {x.matrix(i), y.matrix(i)}; }

  Limits<T> limits;
  Batched<const T> B, Z, ZB, x, y, bound;
};

template <class T>
void root_tangent(Call& call) {
  const Solved<T> at(call);
  const auto dB = call.input<T>(), df = call.input<T>(), dg = call.input<T>();
  const auto dZ = call.output<T>(), dZB = call.output<T>();
  const auto dx = call.output<T>(), dy = call.output<T>();
  call.for_each_problem(cost_of(dB, 3, 20), [&](Index i) {
    const OfResults<T> found =
        tangent<T>(at.root(i), at.solution(i), {dB.matrix(i), {df.matrix(i), dg.matrix(i)}},
                   at.limits);
    found.Z.write(dZ[i]);
    found.ZB.write(dZB[i]);
    found.solution.x.write(dx[i]);
    found.solution.y.write(dy[i]);
  });
}

template <class T>
void root_cotangent(Call& call) {
  const Solved<T> at(call);
  const auto Z = call.input<T>(), ZB = call.input<T>();
  const auto x = call.input<T>(), y = call.input<T>();
  const auto B = call.output<T>(), f = call.output<T>(), g = call.output<T>();
  call.for_each_problem(cost_of(B, 3, 20), [&](Index i) {
    const OfInputs<T> found =
        cotangent<T>(at.root(i), at.solution(i),
                     {Z.matrix(i), ZB.matrix(i), {x.matrix(i), y.matrix(i)}}, at.limits);
    found.B.write(B[i]);
    found.target.x.write(f[i]);
    found.target.y.write(g[i]);
  });
}

template <class T>
void inverse_near_identity(Call& call) {
  const auto G = call.input<T>();
  const auto inverse = call.output<T>();
  call.for_each_problem(cost_of(G, 0, 1), [&](Index i) {
    inverse_without_pivots(plus_identity(G.matrix(i))).write(inverse[i]);
  });
}

template <class T>
void log_det(Call& call) {
  const auto A = call.input<T>();
  const auto result = call.output<T>();
  call.for_each_problem(cost_of(A, 0, 1),
                        [&](Index i) { *result[i] = log_determinant(A.matrix(i)); });
}

}  // namespace jaxsrf
