// The derivative of root.h in both modes. jaxsrf/_base/linalg/inverse_root.py derives it.

#pragma once

#include "root.h"

namespace jaxsrf {

// The matrix of function(entry of A, entry of Aᵀ, entries of the others…).
template <class Function, class T, class... Others>
Matrix<T> with_transpose(Function function, const Matrix<T>& A, const Others&... others) {
  return entrywise(function, A, transposed(A), others...);
}

// (A + sign Aᵀ) / 2.
template <class T>
Matrix<T> part_of(const Matrix<T>& A, int sign) {
  const T mirrored = static_cast<T>(sign) / 2;
  return with_transpose([=](auto a, auto b) { return a / 2 + mirrored * b; }, A);
}

// The Ω with FΩ + ΩFᵀ = 2C, for an antisymmetric C and eigenvalues of F in [bound^-½, 1].
template <class T>
Matrix<T> solve_lyapunov(Matrix<T> F, Matrix<T> C, T bound, const Limits<T>& limits) {
  // Rounding turns a root from symmetry by about ε√bound.
  const Form form = bound > 4 ? Form::kAny : Form::kSymmetric;
  constexpr T kConverged = 1 - 4 * std::numeric_limits<T>::epsilon();
  T least = 1 / std::sqrt(std::min(bound, limits.swamped));
  while (least < kConverged) {
    const T aim = std::max<T>(least, T{1} / 10);
    const T alpha = std::sqrt(3 / (1 + aim + aim * aim));
    const T linear = 3 * alpha / 2, cubic = alpha * alpha * alpha / 2;
    // F²C − FCFᵀ + C(Fᵀ)² is the antisymmetric part of F(2FC + (FC)ᵀ).
    const Matrix<T> FC = F * C;
    const Matrix<T> cube = F * with_transpose([](auto a, auto b) { return 2 * a + b; }, FC);
    const auto step = [=](auto a, auto b, auto c) {
      return linear * c - cubic / 2 * (a - b);
    };
    C = with_transpose(step, cube, C);
    least *= linear - cubic * least * least;
    if (least < kConverged)
      F = product(F.view(),
                  plus_identity(scaled(product(F.view(), F, form), -cubic), linear), form);
  }
  return C;
}

// A change in the results of root.h, or the gradient in them.
template <class T>
struct OfResults {
  Matrix<T> Z, ZB;
  Pair<T> solution;
};

// A change in its inputs, or the gradient in them.
template <class T>
struct OfInputs {
  Matrix<T> B;
  Pair<T> target;
};

template <class T>
OfResults<T> tangent(const Root<T>& root, const Pair<T>& solution,
                     const OfInputs<T>& change, const Limits<T>& limits) {
  const Matrix<T>&Z = root.Z, &ZB = root.ZB;
  const Matrix<T> ZdB = Z * change.B, half_K = part_of(ZdB * transposed(ZB), 1);
  const Matrix<T> M =
      solve_lyapunov(transposed(Z), part_of(half_K * Z, -1), root.bound, limits) - half_K;
  const Pair<T> target{change.target.x - times(change.B, solution.y),
                       change.target.y - solution.x * change.B};
  return {M * Z, M * ZB + ZdB, root.solve(target, limits)};
}

template <class T>
OfInputs<T> cotangent(const Root<T>& root, const Pair<T>& solution,
                      const OfResults<T>& gradient, const Limits<T>& limits) {
  const Matrix<T>&Z = root.Z, &ZB = root.ZB;
  const Matrix<T> Zt = transposed(Z), in_M = gradient.Z * Zt + gradient.ZB * transposed(ZB);
  const Matrix<T> in_C =
      solve_lyapunov(scaled(Z, T{1}), part_of(in_M, -1), root.bound, limits);
  const Matrix<T> in_half_K = part_of(in_C * Zt - in_M, 1);
  Pair<T> in_target = root.solve(gradient.solution, limits);
  const Matrix<T> through_solution = in_target.x.view().transposed() * solution.y +
                                     solution.x.view().transposed() * in_target.y;
  return {Zt * (gradient.ZB + in_half_K * ZB) - through_solution, std::move(in_target)};
}

}  // namespace jaxsrf
