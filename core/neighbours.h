// The observations near a group of sites, one site in each lane.
//
// Adjacent sites share most of their observations, so one pass over the union of their
// lists serves them all. In it, an observation has no weight in the lanes that do not see
// it.

#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "tridiagonal.h"

namespace jaxsrf {

// Each site's observations and their weights, as rows of `length` entries.
template <class T>
struct Lists {
  const std::int32_t* index;
  const T* weight;
  Index sites, length;
};

// An observation is a row e = [S, s] of `members + 1` numbers, so that the moments G = SSᵀ
// and b = Ss at a site are the lower triangle of Σ weight·eeᵀ.
template <class T>
class Neighbours {
 public:
  using V = Vector<T>;

  Neighbours(Index observations, Index members)
      : columns_(members + 1), slot_(observations, -1) {}

  void gather(const Lists<T>& lists) {
    for (const std::int32_t observation : union_) slot_[observation] = -1;
    union_.clear();
    weights_.clear();
    in_range_ = ~Mask<T>{};
    for (Index lane = 0; lane < lists.sites; ++lane) {
      for (Index at = lane * lists.length; at < (lane + 1) * lists.length; ++at) {
        if (lists.weight[at] <= 0) continue;
        const std::int32_t observation = lists.index[at];
        if (static_cast<std::size_t>(observation) >= slot_.size()) {
          in_range_[lane] = 0;
          continue;
        }
        if (slot_[observation] < 0) {
          slot_[observation] = static_cast<std::int32_t>(union_.size());
          union_.push_back(observation);
          weights_.emplace_back();
        }
        lane_of(weights_[slot_[observation]], lane) += lists.weight[at];
      }
    }
    lists_ = lists;
  }

  bool empty() const { return union_.empty(); }
  Mask<T> in_range() const { return in_range_; }

  void sum(const T* observed, Moments<T>& moments) {
    point_at(observed, 0);
    sum_outer(moments, [&](Index k, Index a) { return weights_[k] * rows_[k][a]; });
  }

  // The change in that sum, for changes in the observations and in the lists' weights.
  void sum_change(const T* observed, const T* d_observed, const T* d_weight,
                  Moments<T>& change) {
    const Index count = size();
    by_slot_.assign(count, V{});
    for_each_entry(
        [&](Index lane, Index at, Index k) { lane_of(by_slot_[k], lane) += d_weight[at]; });
    point_at(observed, 0);
    point_at(d_observed, count);
    // (w de + dw e) eᵀ for each observation, and then (w e) deᵀ.
    sum_outer(change, [&](Index k, Index a) {
      if (k >= count) return weights_[k - count] * rows_[k - count][a];
      return weights_[k] * rows_[k + count][a] + by_slot_[k] * rows_[k][a];
    });
  }

  // Takes the gradient in the moments on to the observations, where it is added, and to the
  // lists' weights. The moments are given as the M for which the change is Σ d(weight eᵀMe)
  // / 2.
  void spread_gradient(const Moments<T>& M, Mask<T> counted, const T* observed,
                       T* in_observed, T* in_weight) {
    point_at(observed, 0);
    multiply_rows(M);
    by_slot_.resize(size());
    for (Index k = 0; k < size(); ++k) {
      const V *Me = &products_[k * columns_], weight = weights_[k];
      const Mask<T> sees = counted & (weight > 0);
      V twice{};
      for (Index a = 0; a < columns_; ++a) twice += Me[a] * rows_[k][a];
      by_slot_[k] = sees ? twice / 2 : V{};
      const auto term = [=](Index a) {
        if (a >= columns_) return V{};
        return sees ? weight * Me[a] : V{};
      };
      T* to = in_observed + union_[k] * columns_;
      for (Index a = 0; a < columns_; a += kLanes<T>)
        store(load(to + a, columns_ - a) + lane_sums<T>(term, a), to + a, columns_ - a);
    }
    for_each_entry(
        [&](Index lane, Index at, Index k) { in_weight[at] = lane_of(by_slot_[k], lane); });
  }

 private:
  static constexpr int kTile = kRegisters == 32 ? 4 : 3;

  static T& lane_of(V& vector, Index lane) { return reinterpret_cast<T*>(&vector)[lane]; }

  Index size() const { return static_cast<Index>(union_.size()); }

  // Calls visit(lane, position in the lists, slot in the union) for each entry with a
  // weight.
  template <class Visit>
  void for_each_entry(Visit visit) const {
    for (Index lane = 0; lane < lists_.sites; ++lane) {
      if (!in_range_[lane]) continue;
      for (Index at = lane * lists_.length; at < (lane + 1) * lists_.length; ++at)
        if (lists_.weight[at] > 0) visit(lane, at, slot_[lists_.index[at]]);
    }
  }

  // Makes the union's rows of a table the last of `rows_`, from `first` on.
  void point_at(const T* table, Index first) {
    rows_.resize(first + size());
    for (Index k = 0; k < size(); ++k) rows_[first + k] = table + union_[k] * columns_;
  }

  // Entry (a, b) of the moments becomes Σₖ left(k, a) rows_[k][b].
  template <class Left>
  void sum_outer(Moments<T>& moments, Left left) {
    const auto terms = static_cast<Index>(rows_.size());
    products_.resize(terms * kTile);
    V* lefts = products_.data();
    const T* const* rights = rows_.data();
    // Any short block of rows comes first, where the rows are shortest.
    const Index first = (columns_ - 1) % kTile + 1;
    for (Index a = 0, rows = first; a < columns_; a += rows, rows = kTile) {
      with_size<kTile>(rows, [&](auto height) {
        for (Index k = 0; k < terms; ++k)
          for (int i = 0; i < height; ++i) lefts[k * kTile + i] = left(k, a + i);
        const auto sum_tile = [&](Index b, auto breadth, auto is_kept) {
          tile<height, breadth>(
              terms, [=](Index k, int i) { return lefts[k * kTile + i]; },
              [=](Index k, int j) { return rights[k][b + j]; },
              [&](int i, int j, V sum) {
                if (is_kept(i, j)) moments.row(a + i)[b + j] = sum;
              });
        };
        for (Index b = 0, width = first; b < a; b += width, width = kTile) {
          with_size<kTile>(width, [&](auto breadth) {
            sum_tile(b, breadth, [](int /*i*/, int /*j*/) { return true; });
          });
        }
        sum_tile(a, height, std::greater_equal<>());
      });
    }
  }

  // Row k of `products_` becomes M times rows_[k].
  void multiply_rows(const Moments<T>& M) {
    products_.resize(size() * columns_);
    block_.resize(columns_ * kTile);
    V* block = block_.data();
    for (Index a = 0; a < columns_; a += kTile) {
      with_size<kTile>(columns_ - a, [&](auto height) {
        for (Index b = 0; b < columns_; ++b)
          for (int i = 0; i < height; ++i)
            block[b * kTile + i] = M.row(std::max(a + i, b))[std::min(a + i, b)];
        for (Index k = 0; k < size(); k += kTile) {
          const T* rows[kTile];  // past the last row, a tile repeats it
          for (int j = 0; j < kTile; ++j) rows[j] = rows_[std::min(k + j, size() - 1)];
          tile<height, kTile>(
              columns_, [=](Index b, int i) { return block[b * kTile + i]; },
              [&](Index b, int j) { return rows[j][b]; },
              [&](int i, int j, V sum) {
                if (k + j < size()) products_[(k + j) * columns_ + a + i] = sum;
              });
        }
      });
    }
  }

  Index columns_;
  Lists<T> lists_{};
  Mask<T> in_range_{};
  std::vector<std::int32_t> slot_;   // of each observation in the union, or −1
  std::vector<std::int32_t> union_;  // the observation in each slot
  std::vector<const T*> rows_;
  std::vector<V> weights_, by_slot_, products_, block_;
};

}  // namespace jaxsrf
