// Z = (I + BBᵀ)^-½ and a least-squares solution, one problem at a time.
//
// These are the steps of jaxsrf/_linalg/newton_schulz.py and refinement.py, which explain
// them and supply their constants. Here each problem takes only the steps that it needs,
// and products of polynomials in one matrix are computed as symmetric.

#pragma once

#include <limits>
#include <optional>

#include "matrix.h"

namespace jaxsrf {

// As jaxsrf/_linalg/root.py lays them out.
template <class T>
struct Limits {
  T near_identity;    // the bound on the eigenvalues below which the polynomial can finish
  T converged;        // the bound at which the polar steps end
  T ill_conditioned;  // past this bound, BBᵀ has lost too many digits of B
  T swamped;          // past this bound, the result is NaN
  T refinements, last_refinements;
};

// The four rows of coefficients of jaxsrf/_linalg/polynomial.py, each from x⁰ to x^degree.
template <class T>
struct Polynomial {
  const T* coefficients;
  Index degree;  // 2 or 3

  Matrix<T> operator()(const Matrix<T>& x) const {
    const Matrix<T> square = symmetric_product(x, x);
    std::optional<Matrix<T>> cube;
    if (degree == 3) cube = symmetric_product(square, x);
    const Matrix<T>& highest = cube ? *cube : square;
    const auto combine = [&](Index row, const Matrix<T>& rest, T share = 1) {
      const T* c = coefficients + row * (degree + 1);
      const T c1 = c[1], c2 = c[2], c3 = cube ? c[3] : 0;
      const auto sum = [=](auto x1, auto x2, auto x3, auto other) {
        return c1 * x1 + c2 * x2 + c3 * x3 + share * other;
      };
      return plus_identity(entrywise(sum, x, square, highest, rest), c[0]);
    };
    const Matrix<T> top = symmetric_product(combine(0, x, 0), highest);
    return combine(3, symmetric_product(combine(1, top), combine(2, top)));
  }
};

// A scaled Newton–Schulz step, W = scale (I − γG), for eigenvalues of I + G in [1, bound].
template <class T>
struct Step {
  T gamma, next_bound, scale = 1;

  explicit Step(T bound) {
    const T lower = std::max<T>(1, bound / 100);
    const T beta = 1 / (lower + std::sqrt(lower * bound) + bound);
    gamma = beta / (1 - beta);
    next_bound = 4 / (27 * beta * (1 - beta) * (1 - beta));
  }

  Matrix<T> multiplier(const Matrix<T>& G) const {
    return plus_identity(scaled(G, -gamma * scale), scale);
  }

  // W(I + G)W − I, where G2 is the square of G.
  Matrix<T> next(const Matrix<T>& G, const Matrix<T>& G2, const Matrix<T>& W) const {
    const T linear = scale * (1 - gamma), quadratic = scale * gamma;
    const auto terms = [=](auto g, auto g2) { return linear * g - quadratic * g2; };
    const Matrix<T> half = plus_identity(entrywise(terms, G, G2), scale);
    return plus_identity(symmetric_product(half, W), T{-1});
  }
};

// (I + G)^-½, for eigenvalues of I + G in [1, bound] and a bound near the identity.
template <class T>
Matrix<T> near_identity_root(const Matrix<T>& G, const Matrix<T>& G2, T bound,
                             const Polynomial<T>& polynomial) {
  Step<T> step(bound);
  step.scale = std::sqrt(2 / (1 + step.next_bound));  // centres the spectrum on 1
  const Matrix<T> W = step.multiplier(G);
  return symmetric_product(polynomial(step.next(G, G2, W)), W);
}

// Two vectors, with an entry for each row of B and for each column.
template <class T>
struct Pair {
  Matrix<T> x, y;
};

template <class T>
struct Root {
  Matrix<T> B, Z, ZB;
  T bound;  // on the eigenvalues of I + BBᵀ

  // The x and y with (By − x, Bᵀx + y) = target.
  Pair<T> solve(const Pair<T>& target, const Limits<T>& limits) const {
    Pair<T> found = solve_roughly(target);
    if (!(bound > limits.ill_conditioned)) return found;
    const auto both = static_cast<int>(limits.refinements);
    for (int step = 1; step < both + static_cast<int>(limits.last_refinements); ++step) {
      const Pair<T> change = solve_roughly(
          {target.x - (times(B, found.y) - found.x),
           step < both ? target.y - (found.x * B + found.y) : zeros_like(target.y)});
      found = {found.x + change.x, found.y + change.y};
    }
    return found;
  }

  Pair<T> solve_roughly(const Pair<T>& target) const {
    const Matrix<T> half = times(Z, times(B, target.y) - target.x);
    return {half * Z, target.y - half * ZB};
  }
};

// Steps the factor [I, B] itself, which avoids squaring its condition number.
template <class T>
Root<T> root_by_polar_steps(Matrix<T> B, Matrix<T> G, T bound, const Limits<T>& limits,
                            const Polynomial<T>& polynomial) {
  // The tight bound overflows long before the trace does.
  T left = std::fmin(bound, 1 + sum_of_squares(B));
  if (left > limits.swamped) left = std::numeric_limits<T>::quiet_NaN();
  Matrix<T> Z = plus_identity(zeros_like(G)), ZB = scaled(B, T{1});
  while (left > limits.converged) {
    const Step<T> step(left);
    const Matrix<T> W = step.multiplier(G);
    Z = W * Z;
    ZB = W * ZB;
    G = plus_identity(gram(Z) + gram(ZB), T{-1});
    left = step.next_bound;
  }
  const Matrix<T> finish = near_identity_root(G, symmetric_product(G, G), left, polynomial);
  return {std::move(B), finish * Z, finish * ZB, bound};
}

template <class T>
Root<T> inverse_root(Matrix<T> B, const Limits<T>& limits, const Polynomial<T>& polynomial) {
  Matrix<T> G = gram(B), G2 = symmetric_product(G, G);
  const T bound = 1 + std::sqrt(std::sqrt(sum_of_squares(G2)));
  if (bound > limits.ill_conditioned)
    return root_by_polar_steps(std::move(B), std::move(G), bound, limits, polynomial);

  std::optional<Matrix<T>> steps;
  T left = bound;
  while (left > limits.near_identity) {
    const Step<T> step(left);
    Matrix<T> W = step.multiplier(G);
    G = step.next(G, G2, W);
    G2 = symmetric_product(G, G);
    steps = steps ? W * *steps : std::move(W);
    left = step.next_bound;
  }
  Matrix<T> Z = near_identity_root(G, G2, left, polynomial);
  if (steps) Z = Z * *steps;
  Matrix<T> ZB = Z * B;
  return {std::move(B), std::move(Z), std::move(ZB), bound};
}

}  // namespace jaxsrf
