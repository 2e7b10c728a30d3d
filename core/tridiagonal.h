// Functions of I + G, with another symmetric G in each lane of a vector.
//
// Householder steps make G tridiagonal, and there (I + G)^-½ is a short sum of shifted
// inverses (Hale, Higham and Trefethen 2008). Neither branches on the data, so the lanes
// never part, and no eigenvalue is computed.

#pragma once

#include <limits>
#include <vector>

#include "vectors.h"

namespace jaxsrf {

// The lower triangle of a symmetric matrix G, and below it one more row, b.
template <class T>
class Moments {
 public:
  using V = Vector<T>;

  explicit Moments(Index size) : size_(size), entries_((size + 1) * (size + 2) / 2) {}

  Index size() const { return size_; }
  V* row(Index i) { return entries_.data() + i * (i + 1) / 2; }
  const V* row(Index i) const { return entries_.data() + i * (i + 1) / 2; }
  V* b() { return row(size_); }
  void clear() { std::fill(entries_.begin(), entries_.end(), V{}); }

  Mask<T> is_finite() const {
    const V squares = inner(row(0), row(0), static_cast<Index>(entries_.size()));
    return squares <= std::numeric_limits<T>::max();
  }

 private:
  Index size_;
  std::vector<V> entries_;
};

// I − vvᵀ, which acts on the first `size` coordinates.
template <class T>
struct Reflection {
  using V = Vector<T>;
  const V* v;
  Index size;

  void apply(V* __restrict x) const {
    const V along = inner(v, x, size);
    for (Index j = 0; j < size; ++j) x[j] -= along * v[j];
  }

  // From both sides, to the leading block of G. It overwrites `size` vectors at p.
  void apply_to_block(Moments<T>& G, V* __restrict p) const {
    multiply(G, p);
    const V along = inner(p, v, size) / 2;
    for (Index j = 0; j < size; ++j) p[j] -= along * v[j];
    subtract_outer(G, p);
  }

 private:
  // p = Gv. Both of these take two rows at a time, which halves the loads of p and v.
  void multiply(Moments<T>& G, V* __restrict p) const {
    if (size % 2 == 1) p[0] = G.row(0)[0] * v[0];
    for (Index i = size % 2; i < size; i += 2) {
      const V *a = G.row(i), *b = G.row(i + 1), va = v[i], vb = v[i + 1];
      V pa = a[i] * va + b[i] * vb, pb = b[i] * va + b[i + 1] * vb;
      for (Index j = 0; j < i; ++j) {
        pa += a[j] * v[j];
        pb += b[j] * v[j];
        p[j] = p[j] + a[j] * va + b[j] * vb;
      }
      p[i] = pa;
      p[i + 1] = pb;
    }
  }

  // G loses vpᵀ + pvᵀ.
  void subtract_outer(Moments<T>& G, const V* __restrict p) const {
    if (size % 2 == 1) G.row(0)[0] -= 2 * v[0] * p[0];
    for (Index i = size % 2; i < size; i += 2) {
      V *a = G.row(i), *b = G.row(i + 1);
      const V va = v[i], vb = v[i + 1], pa = p[i], pb = p[i + 1];
      for (Index j = 0; j <= i; ++j) {
        const V vj = v[j], pj = p[j];
        a[j] = a[j] - va * pj - pa * vj;
        b[j] = b[j] - vb * pj - pb * vj;
      }
      b[i + 1] -= 2 * vb * pb;
    }
  }
};

// The orthogonal basis in which G is tridiagonal.
template <class T>
class Basis {
 public:
  using V = Vector<T>;

  explicit Basis(Index size)
      : moments(size), diagonal(size), beside(size + 1), spare_(size) {}

  // From the last row up. Each row is left holding its reflection, and b is in the basis.
  void reduce() {
    // A smaller row is lost beside the identity, and its squares could underflow.
    constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
    constexpr T kNegligible = std::numeric_limits<T>::min() / (kEpsilon * kEpsilon);
    for (Index i = moments.size() - 1; i > 1; --i) {
      V* v = moments.row(i);
      const V squares = inner(v, v, i), norm = square_roots<T>(squares);
      diagonal[i] = v[i];
      beside[i] = v[i - 1] > 0 ? -norm : norm;
      const V half = squares - beside[i] * v[i - 1];
      const V scale = squares > kNegligible ? 1 / square_roots<T>(half) : V{};
      v[i - 1] -= beside[i];
      for (Index j = 0; j < i; ++j) v[j] *= scale;
      reflection(i).apply_to_block(moments, spare_.data());
      reflection(i).apply(moments.b());
    }
    diagonal[0] = moments.row(0)[0];
    beside[1] = moments.row(1)[0];
    diagonal[1] = moments.row(1)[1];
  }

  // Gershgorin's bound on the eigenvalues of I + G.
  V bound() const {
    V most{};
    for (Index i = 0; i < moments.size(); ++i) {
      const V reach = diagonal[i] + magnitudes(beside[i]) + magnitudes(beside[i + 1]);
      most = reach > most ? reach : most;
    }
    return 1 + most;
  }

  template <class Operand>
  void enter(Operand&& operand) {
    for (Index i = moments.size() - 1; i > 1; --i) reflect(i, operand);
  }

  template <class Operand>
  void leave(Operand&& operand) {
    for (Index i = 2; i < moments.size(); ++i) reflect(i, operand);
  }

  Moments<T> moments;
  std::vector<V> diagonal, beside;  // beside[i] joins coordinates i − 1 and i

 private:
  Reflection<T> reflection(Index i) const { return {moments.row(i), i}; }

  void reflect(Index i, V* x) const { reflection(i).apply(x); }

  void reflect(Index i, Moments<T>& other) {
    reflection(i).apply_to_block(other, spare_.data());
    for (Index j = i; j <= other.size(); ++j) reflection(i).apply(other.row(j));
  }

  std::vector<V> spare_;
};

// A rule x^-½ ≈ Σ wₖ / (x + tₖ), as jaxsrf/_base/linalg/inverse_root.py lays it out.
template <class T>
struct Rule {
  const T* row;

  Index terms() const { return static_cast<Index>(row[1]); }
  T shift(Index k) const { return row[2 + 2 * k]; }
  T weight(Index k) const { return row[3 + 2 * k]; }
};

// (I + G + tₖ)⁻¹ for each shift of a rule, where G is tridiagonal, by its factors LDLᵀ.
// A rule's first term has no shift and no weight: it serves for (I + G)⁻¹.
template <class T>
class Resolvents {
 public:
  using V = Vector<T>;

  Resolvents(Index size, Rule<T> longest)
      : size_(size),
        rule_(longest),
        lower_(size * rule_.terms()),
        inverse_pivot_(size * rule_.terms()) {}

  Index terms() const { return rule_.terms(); }
  T weight(Index k) const { return rule_.weight(k); }

  void factorize(const Basis<T>& basis, Rule<T> rule) {
    rule_ = rule;
    const Index count = terms();
    V *lower = lower_.data(), *inverse = inverse_pivot_.data();
    for (Index k = 0; k < count; ++k)
      inverse[k] = 1 / (basis.diagonal[0] + (1 + rule.shift(k)));
    for (Index i = 1; i < size_; ++i) {
      const V diagonal = basis.diagonal[i], beside = basis.beside[i];
      for (Index k = 0, at = i * count; k < count; ++k, ++at) {
        lower[at] = beside * inverse[at - count];
        inverse[at] = 1 / (diagonal + (1 + rule.shift(k)) - lower[at] * beside);
      }
    }
  }

  // Solves for the first `count` shifts. Entry i of right-hand side k is given(i, k), and
  // that of its solution is left at z[i * count + k].
  template <class Given>
  void solve(Given given, V* __restrict z, Index count) const {
    const Index step = terms(), last = size_ - 1;
    const V *lower = lower_.data(), *inverse = inverse_pivot_.data();
    for (Index k = 0; k < count; ++k) z[k] = given(0, k);
    for (Index i = 1; i <= last; ++i)
      for (Index k = 0; k < count; ++k)
        z[i * count + k] = given(i, k) - lower[i * step + k] * z[(i - 1) * count + k];
    for (Index k = 0; k < count; ++k) z[last * count + k] *= inverse[last * step + k];
    for (Index i = last - 1; i >= 0; --i)
      for (Index k = 0; k < count; ++k)
        z[i * count + k] = inverse[i * step + k] * z[i * count + k] -
                           lower[(i + 1) * step + k] * z[(i + 1) * count + k];
  }

  // The solution for every shift, from one right-hand side.
  void solve_all(const V* x, V* z) const {
    solve([=](Index i, Index /*k*/) { return x[i]; }, z, terms());
  }

  // y = (I + G)⁻¹x.
  void invert(const V* x, V* y) const {
    solve([=](Index i, Index /*k*/) { return x[i]; }, y, 1);
  }

  // Entry i of Σ wₖzₖ, which for the solutions of x is that of (I + G)^-½x.
  V weighted(const V* z, Index i) const {
    V sum{};
    for (Index k = 1, count = terms(); k < count; ++k) sum += weight(k) * z[i * count + k];
    return sum;
  }

 private:
  Index size_;
  Rule<T> rule_;
  std::vector<V> lower_, inverse_pivot_;
};

}  // namespace jaxsrf
