// Z = (I + BBᵀ)^-½ and a least-squares solution, one problem at a time.
//
// These are the steps of jaxsrf/_linalg/newton_schulz.py and refinement.py, which explain
// them. Here each problem takes only the steps that it needs, a longer polynomial finishes
// the work, and products of polynomials in one matrix are computed as symmetric.

#pragma once

#include <array>
#include <limits>
#include <optional>

#include "matrix.h"

namespace jaxsrf {

// As jaxsrf/_linalg/inverse_root.py lays them out.
template <class T>
struct Limits {
  T near_identity;    // the bound on the eigenvalues below which the polynomial can finish
  T converged;        // the bound at which the polar steps end
  T ill_conditioned;  // past this bound, BBᵀ has lost too many digits of B
  T swamped;          // past this bound, the result is NaN
  T refinements, last_refinements;
};

// (I + G)^-½ to rounding, near the identity, from G and its square. The table has the four
// rows of jaxsrf/_linalg/polynomial.py, which end at G⁴, or at G² in float32.
template <class T>
Matrix<T> near_identity_root(const Matrix<T>& G, const Matrix<T>& G2, const T* table) {
  const auto evaluate = [&](const Matrix<T>& highest, const auto&... powers) {
    const auto combine = [&](Index row, const Matrix<T>& rest, T share) {
      std::array<T, 1 + sizeof...(powers)> c;
      std::copy_n(table + row * c.size(), c.size(), c.begin());
      const auto terms = [=](auto sum, auto... power) {
        Index k = 0;
        sum *= share;
        return ((sum += c[++k] * power), ...);
      };
      return plus_identity(entrywise(terms, rest, powers...), c[0]);
    };
    const Matrix<T> top = symmetric_product(combine(0, G, 0), highest);
    return combine(3, symmetric_product(combine(1, top, 1), combine(2, top, 1)), 1);
  };
  if constexpr (std::is_same_v<T, float>) {
    return evaluate(G2, G, G2);
  } else {
    const Matrix<T> G3 = symmetric_product(G2, G), G4 = symmetric_product(G2, G2);
    return evaluate(G4, G, G2, G3, G4);
  }
}

// A scaled Newton–Schulz step, W = I − γG, for eigenvalues of I + G in [1, bound].
template <class T>
struct Step {
  T gamma, next_bound;

  explicit Step(T bound) {
    const T lower = std::max<T>(1, bound / 100);
    const T beta = 1 / (lower + std::sqrt(lower * bound) + bound);
    gamma = beta / (1 - beta);
    next_bound = 4 / (27 * beta * (1 - beta) * (1 - beta));
  }

  Matrix<T> multiplier(const Matrix<T>& G) const {
    return plus_identity(scaled(G, -gamma));
  }

  // W(I + G)W − I, where G2 is the square of G.
  Matrix<T> next(const Matrix<T>& G, const Matrix<T>& G2, const Matrix<T>& W) const {
    const auto terms = [gamma = gamma](auto g, auto g2) { return (1 - gamma) * g - gamma * g2; };
    const Matrix<T> half = plus_identity(entrywise(terms, G, G2));
    return plus_identity(symmetric_product(half, W), T{-1});
  }
};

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
                            const T* polynomial) {
  // The tight bound overflows long before the trace does.
  T left = std::fmin(bound, 1 + sum_of_squares(B));
  if (left > limits.swamped) {
    left = std::numeric_limits<T>::quiet_NaN();
    G = scaled(G, left);
  }
  Matrix<T> Z = plus_identity(zeros_like(G)), ZB = scaled(B, T{1});
  while (left > limits.converged) {
    const Step<T> step(left);
    const Matrix<T> W = step.multiplier(G);
    Z = W * Z;
    ZB = W * ZB;
    G = plus_identity(gram(Z) + gram(ZB), T{-1});
    left = step.next_bound;
  }
  const Matrix<T> finish = near_identity_root(G, symmetric_product(G, G), polynomial);
  return {std::move(B), finish * Z, finish * ZB, bound};
}

template <class T>
Root<T> inverse_root(Matrix<T> B, const Limits<T>& limits, const T* polynomial) {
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
  Matrix<T> Z = near_identity_root(G, G2, polynomial);
  if (steps) Z = Z * *steps;
  Matrix<T> ZB = Z * B;
  return {std::move(B), std::move(Z), std::move(ZB), bound};
}

}  // namespace jaxsrf
