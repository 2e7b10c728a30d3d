// Z = (I + BBᵀ)^-½ and a least-squares solution, one problem at a time.
//
// These are the steps of jaxsrf/_base/linalg/newton_schulz.py and refinement.py, which
// explain them. Here each problem takes only the steps that it needs, the shortest
// polynomial that will do finishes the work, and products of polynomials in one matrix are
// computed as symmetric.

#pragma once

#include <limits>

#include "approximations.h"
#include "matrix.h"

namespace jaxsrf {

// As jaxsrf/_base/linalg/inverse_root.py lays them out.
template <class T>
struct Limits {
  T converged;        // the bound at which the polar steps end
  T ill_conditioned;  // past this bound, BBᵀ has lost too many digits of B
  T swamped;          // past this bound, the result is NaN
  T refinements, last_refinements;
};

// Polynomials for (I + G)^-½ near the identity, as jaxsrf/_base/linalg/inverse_root.py lays
// them out: a bound, a number of powers, and the four rows of polynomial.py.
template <class T>
struct Polynomials : Approximations<T> {
  static constexpr int kMostPowers = 5;

  Matrix<T> operator()(Matrix<T> G, Matrix<T> G2, T bound) const {
    const T* row = this->up_to(bound);
    const auto count = static_cast<Index>(row[1]);
    Matrix<T> powers[kMostPowers] = {std::move(G), std::move(G2)};
    for (Index k = 2; k < count; ++k)
      powers[k] = symmetric_product(powers[k - 1], powers[0]);

    // The sum of powers in one of the four rows, plus a share of another matrix.
    const auto combine = [&](Index number, const Matrix<T>& other, T share) {
      const T* c = row + 2 + number * (count + 1);
      Matrix<T> sum(other.rows(), other.columns());
      with_size<kMostPowers>(count, [&](auto terms) {
        constexpr int kTerms = terms;
        const Vector<T>*from[kTerms], *rest = other.row(0);
        T weight[kTerms];
        for (int k = 0; k < kTerms; ++k) from[k] = powers[k].row(0), weight[k] = c[k + 1];
        Vector<T>* to = sum.row(0);
        for (Index i = 0, end = sum.vectors(); i < end; ++i) {
          Vector<T> entries = share * rest[i];
#pragma GCC unroll 8
          for (int k = 0; k < kTerms; ++k) entries += weight[k] * from[k][i];
          to[i] = entries;
        }
      });
      return plus_identity(std::move(sum), c[0]);
    };
    const Matrix<T> top = symmetric_product(combine(0, powers[0], 0), powers[count - 1]);
    return combine(3, symmetric_product(combine(1, top, 1), combine(2, top, 1)), 1);
  }
};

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
    const auto terms = [gamma = gamma](auto g, auto g2) {
      return (1 - gamma) * g - gamma * g2;
    };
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
  Matrix<T> B, Z;
  Matrix<T> ZB;  // may be empty, unless forming it from Z would lose digits
  T bound;       // on the eigenvalues of I + BBᵀ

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
    Matrix<T> x = half * Z;
    Matrix<T> y = target.y - (ZB.empty() ? x * B : half * ZB);
    return {std::move(x), std::move(y)};
  }
};

// Steps the factor [I, B] itself, which avoids squaring its condition number.
template <class T>
Root<T> root_by_polar_steps(Matrix<T> B, Matrix<T> G, T bound, const Limits<T>& limits,
                            const Polynomials<T>& polynomials) {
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
  Matrix<T> G2 = symmetric_product(G, G);
  const Matrix<T> finish = polynomials(std::move(G), std::move(G2), left);
  return {std::move(B), finish * Z, finish * ZB, bound};
}

template <class T>
Root<T> inverse_root(Matrix<T> B, const Limits<T>& limits,
                     const Polynomials<T>& polynomials) {
  Matrix<T> G = gram(B), G2 = symmetric_product(G, G);
  const T bound = 1 + std::sqrt(std::sqrt(sum_of_squares(G2)));
  if (bound > limits.ill_conditioned)
    return root_by_polar_steps(std::move(B), std::move(G), bound, limits, polynomials);

  Matrix<T> steps;
  T left = bound;
  while (left > polynomials.most()) {
    const Step<T> step(left);
    Matrix<T> W = step.multiplier(G);
    G = step.next(G, G2, W);
    G2 = symmetric_product(G, G);
    steps = steps.empty() ? std::move(W) : W * steps;
    left = step.next_bound;
  }
  Matrix<T> Z = polynomials(std::move(G), std::move(G2), left);
  if (!steps.empty()) Z = Z * steps;
  return {std::move(B), std::move(Z), {}, bound};
}

}  // namespace jaxsrf
