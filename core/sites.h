// The local ETKF and its derivative in both modes, with a site in each lane.
//
// With the moments G and b of a site, R(t) = (I + G + t)⁻¹ and u = R(0)b, each row x of the
// site's anomalies gains
//
//     Σ wₖR(tₖ)x − x + (x·u) / √(m − 1)
//
// and since dR = −R dG R, the derivative needs only the factors that the value needs.
// A site whose G is too large for its digits, or not finite, is declined: all of its
// results are zero, and the caller solves it another way.

#pragma once

#include "approximations.h"
#include "neighbours.h"

namespace jaxsrf {

// The lanes' part of an array of shape (members, sites, rows).
template <class T>
struct Field {
  T* data;
  Index sites, rows, lanes;

  void read(Index row, std::vector<Vector<std::remove_const_t<T>>>& x) const {
    const T* from = data + row;
    for (auto& member : x) {
      member = load(from, lanes, rows);
      from += sites * rows;
    }
  }

  // Writes x + shift, or zero in the lanes that are not kept.
  template <class V, class Kept>
  void write(Index row, const std::vector<V>& x, V shift, Kept kept) const {
    T* to = data + row;
    for (const V& member : x) {
      store(kept ? member + shift : V{}, to, lanes, rows);
      to += sites * rows;
    }
  }
};

template <class T>
class Sites {
 public:
  using V = Vector<T>;
  using Rows = std::vector<V>;

  Sites(Index observations, Index members, const Approximations<T>& quadrature)
      : m_(members),
        to_mean_(1 / std::sqrt(static_cast<T>(members - 1))),
        quadrature_(quadrature),
        neighbours_(observations, members),
        basis_(members),
        resolvents_(members, {quadrature.last()}),
        other_(members),
        u_(members),
        x_(members),
        y_(members),
        v_(members),
        of_x_(members * resolvents_.terms()),
        of_y_(of_x_.size()),
        moved_(of_x_.size()) {}

  // Poses the problems of the next group of sites.
  void pose(const T* observed, const Lists<T>& lists) {
    neighbours_.gather(lists);
    taken_ = neighbours_.in_range();
    active_ = Mask<T>{};
    if (neighbours_.empty()) return;
    neighbours_.sum(observed, basis_.moments);
    taken_ &= basis_.moments.is_finite();
    V trace{};
    for (Index i = 0; i < m_; ++i) trace += basis_.moments.row(i)[i];
    active_ = trace > 0;
    basis_.reduce();
    const V bounds = basis_.bound();
    taken_ &= bounds <= quadrature_.most();
    T bound = 1;
    for (Index lane = 0; lane < kLanes<T>; ++lane)
      if (taken_[lane]) bound = std::max(bound, bounds[lane]);
    resolvents_.factorize(basis_, {quadrature_.up_to(bound)});
    resolvents_.invert(basis_.moments.b(), u_.data());
  }

  bool is_declined(Index lane) const { return !taken_[lane]; }

  void increments(Field<const T> anomalies, Field<T> result) {
    if (neighbours_.empty()) return clear(result);
    for (Index row = 0; row < anomalies.rows; ++row) {
      enter(anomalies, row, x_, of_x_);
      for (Index i = 0; i < m_; ++i) y_[i] = root_less_identity(x_, of_x_, i);
      basis_.leave(y_.data());
      result.write(row, y_, to_mean_ * dot(x_, u_), taken_);
    }
  }

  void tangent(const T* observed, Field<const T> anomalies, const T* d_observed,
               const T* d_weight, Field<const T> d_anomalies, Field<T> result) {
    if (neighbours_.empty()) return clear(result);
    Moments<T>& change = other_;
    neighbours_.sum_change(observed, d_observed, d_weight, change);
    taken_ &= change.is_finite();
    basis_.enter(change);
    multiply(change, u_.data(), 1, y_.data());
    for (Index i = 0; i < m_; ++i) y_[i] = change.b()[i] - y_[i];
    Rows& du = v_;
    resolvents_.invert(y_.data(), du.data());

    const Index terms = resolvents_.terms();
    for (Index row = 0; row < anomalies.rows; ++row) {
      enter(anomalies, row, x_, of_x_);
      multiply(change, of_x_.data(), terms, moved_.data());
      Rows& dx = y_;
      d_anomalies.read(row, dx);
      basis_.enter(dx.data());
      const V shift = to_mean_ * (dot(dx, u_) + dot(x_, du));
      resolvents_.solve([&](Index i, Index k) { return dx[i] - moved_[i * terms + k]; },
                        of_y_.data(), terms);
      for (Index i = 0; i < m_; ++i) y_[i] = root_less_identity(dx, of_y_, i);
      basis_.leave(y_.data());
      result.write(row, y_, shift, taken_);
    }
  }

  // Adds to `in_observed`, and sets only the entries of `in_weight` that have a weight.
  void cotangent(const T* observed, Field<const T> anomalies, Field<const T> gradient,
                 T* in_observed, T* in_weight, Field<T> in_anomalies) {
    if (neighbours_.empty()) return clear(in_anomalies);
    Moments<T>& M = other_;  // the gradient in G plus its transpose, and that in b
    Rows& in_u = v_;
    M.clear();
    std::fill(in_u.begin(), in_u.end(), V{});

    const Index terms = resolvents_.terms();
    for (Index row = 0; row < anomalies.rows; ++row) {
      enter(anomalies, row, x_, of_x_);
      const V in_shift = to_mean_ * enter(gradient, row, y_, of_y_);
      for (Index i = 0; i < m_; ++i) {
        in_u[i] += in_shift * x_[i];
        y_[i] = root_less_identity(y_, of_y_, i) + in_shift * u_[i];
        for (Index k = 0; k < terms; ++k) of_y_[i * terms + k] *= resolvents_.weight(k);
      }
      subtract_outer(M, of_x_.data(), of_y_.data(), terms);
      basis_.leave(y_.data());
      in_anomalies.write(row, y_, V{}, taken_);
    }
    resolvents_.invert(in_u.data(), M.b());
    subtract_outer(M, M.b(), u_.data(), 1);
    basis_.leave(M);
    neighbours_.spread_gradient(M, taken_, observed, in_observed, in_weight);
  }

 private:
  V dot(const Rows& a, const Rows& b) const { return inner(a.data(), b.data(), m_); }

  void clear(Field<T> field) const {
    for (Index row = 0; row < field.rows; ++row) field.write(row, x_, V{}, Mask<T>{});
  }

  // Reads a row into x, in the basis, and solves for every shift. Returns its sum as read.
  V enter(Field<const T> field, Index row, Rows& x, Rows& solutions) {
    field.read(row, x);
    V sum{};
    for (const V& member : x) sum += member;
    basis_.enter(x.data());
    resolvents_.solve_all(x.data(), solutions.data());
    return sum;
  }

  // Entry i of (I + G)^-½x − x, which is exactly zero where nothing was observed.
  V root_less_identity(const Rows& x, const Rows& solutions, Index i) const {
    return active_ ? resolvents_.weighted(solutions.data(), i) - x[i] : V{};
  }

  // Gz for `count` interleaved vectors z.
  void multiply(const Moments<T>& G, const V* z, Index count, V* __restrict Gz) const {
    for (Index k = 0; k < count; k += 4) {
      with_size<4>(count - k, [&](auto width) {
        for (Index i = 0; i < m_; ++i) {
          tile<width, 1>(
              m_, [=](Index j, int c) { return z[j * count + k + c]; },
              [&](Index j, int /*c*/) { return G.row(std::max(i, j))[std::min(i, j)]; },
              [=](int c, int /*j*/, V sum) { Gz[i * count + k + c] = sum; });
        }
      });
    }
  }

  // G loses abᵀ + baᵀ for each of `count` interleaved pairs of vectors.
  void subtract_outer(Moments<T>& G, const V* a, const V* b, Index count) const {
    for (Index k = 0; k < count; k += 4) {
      with_size<4>(count - k, [&](auto width) {
        for (Index i = 0; i < m_; ++i) {
          V ai[width], bi[width], *row = G.row(i);
          for (int c = 0; c < width; ++c)
            ai[c] = a[i * count + k + c], bi[c] = b[i * count + k + c];
          for (Index j = 0; j <= i; ++j) {
            V sum = row[j];
            for (int c = 0; c < width; ++c)
              sum = sum - ai[c] * b[j * count + k + c] - bi[c] * a[j * count + k + c];
            row[j] = sum;
          }
        }
      });
    }
  }

  Index m_;
  T to_mean_;
  Approximations<T> quadrature_;
  Neighbours<T> neighbours_;
  Basis<T> basis_;
  Resolvents<T> resolvents_;
  Moments<T> other_;
  Mask<T> taken_{}, active_{};
  Rows u_, x_, y_, v_;
  Rows of_x_, of_y_, moved_;  // a vector for each shift, interleaved
};

}  // namespace jaxsrf
